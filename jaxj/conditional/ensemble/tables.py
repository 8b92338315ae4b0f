"""From the data to tables of a fixed size, so that time is linear in the rows and memory flat."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import cast
from jaxj.conditional.ensemble import features
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.descent import Table
from jaxj.conditional.ensemble.folds import Hand
from jaxj.conditional.ensemble.kernel import Regression
from jaxj.conditional.ensemble.likelihood import Targets
from jaxj.conditional.ensemble.model import centres_of_members
from jaxj.conditional.ensemble.response import Response
from jaxj.data.covariates import Design
from jaxj.mesh.chart import Chart

# A point drawn in a cell that is so wide widens the law by a seventh.
_NARROW_IN_DEVIATIONS = 2.0

Inputs = tuple[Float[np.ndarray, "rows features"], Float[np.ndarray, "members rows"]]


class Source(NamedTuple):
    """The data, and all that was settled before the members are fitted.

    Attributes:
        kernel_labels: The labels of the regression's own rows.
        narrow_cell: As for `Effort`.
        has_intervals: Whether rows may count by intervals. If not, each is a point in its cell.
    """

    design: Design
    response: Response
    chart: Chart
    axis: Axis
    regression: Regression
    kernel_labels: Int[np.ndarray, " points"]
    narrow_cell: float
    has_intervals: bool = True

    def settled(self, hand: Hand, rng: np.random.Generator) -> "Source":
        """With no intervals, if no row of this hand needs one."""
        is_needed = self.response.is_censored or not self.targets(hand, rng).is_point.all()
        return self._replace(has_intervals=is_needed)

    def inputs(self, hand: Hand) -> Inputs:
        """A row's centre owes nothing to its own response."""
        own = features.of(self.design.covariates, self.design.codes(hand.rows))
        centres = self.regression.kernel(own)
        order = np.argsort(self.kernel_labels)
        place = order[np.searchsorted(self.kernel_labels[order], hand.labels) % len(order)]
        is_kernels = self.kernel_labels[place] == hand.labels
        centres = centres - is_kernels[:, None] * self.regression.optimism[place]
        return own, centres_of_members(centres)

    def targets(self, hand: Hand, rng: np.random.Generator) -> Targets:
        response, rows = self.response, hand.rows
        cells, is_filled = response.cells(rows, rng)
        windows = None if response.window is None else self.chart.offsets(response.windows(rows), 0)
        is_recorded = np.equal(*response.ends(rows))
        cells = self.chart.offsets(cells, 0)
        narrow = _NARROW_IN_DEVIATIONS * self.regression.deviation, self.narrow_cell
        targets = Targets.of(self.axis, cells, is_filled, is_recorded, windows, narrow, rng)
        return targets if self.has_intervals else targets._replace(intervals=None)

    def table(self, hand: Hand, inputs: Inputs, size: int, rng: np.random.Generator) -> Table:
        """Its rows come round again until there are so many."""
        index = np.arange(size) % len(hand.rows)
        table = Table(inputs[0][index], inputs[1][:, index], self.targets(hand, rng).take(index))
        return jax.device_put(cast(table, np.dtype(np.float32)))


def batches(
    hand: Hand, shape: tuple[int, int, int], rng: np.random.Generator
) -> Int[np.ndarray, "members steps rows"]:
    """For each member, rows outside its fold, as often as their weights say."""
    members, steps, rows = shape
    picked = np.empty((members, steps * rows), np.int32)
    for member in range(members):
        order = rng.permutation(len(hand.rows))
        running = np.cumsum(np.where(hand.folds == member % (members // 2), 0, hand.weights)[order])
        marks = (rng.random() + rng.permutation(steps * rows)) / (steps * rows) * running[-1]
        picked[member] = order[np.searchsorted(running, marks)]
    return picked.reshape(shape)


def held_out(
    hand: Hand, folds: int, size: int
) -> tuple[Int[np.ndarray, "folds size"], Float[np.ndarray, "folds size"]]:
    """Each fold's rows and their weights, which are zero for padding."""
    rows, weights = np.zeros((folds, size), np.int32), np.zeros((folds, size))
    for fold in range(folds):
        own = np.flatnonzero(hand.folds == fold)[:size]
        rows[fold, : len(own)], weights[fold, : len(own)] = own, hand.weights[own]
    return rows, weights
