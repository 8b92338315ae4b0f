"""From the data to tables of a fixed size, so that time is linear in the rows and memory flat."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import cast
from jaxj.conditional.ensemble import features
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.descent import Table
from jaxj.conditional.ensemble.folds import FOLDS, Hand
from jaxj.conditional.ensemble.kernel import Regression
from jaxj.conditional.ensemble.likelihood import Targets
from jaxj.conditional.ensemble.model import centres_of_members
from jaxj.conditional.ensemble.response import Response
from jaxj.data.covariates import Design
from jaxj.mesh.chart import Chart

Inputs = tuple[Float[np.ndarray, "rows features"], Float[np.ndarray, "members rows"]]


class Source(NamedTuple):
    """The data, and all that was settled before the members are fitted.

    Attributes:
        kernel_labels: The labels of the regression's own rows.
        has_intervals: Whether rows may count by intervals. If not, each is a point in its cell.
    """

    design: Design
    response: Response
    chart: Chart
    axis: Axis
    regression: Regression
    kernel_labels: Int[np.ndarray, " points"]
    has_intervals: bool = True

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
        targets = Targets.of(self.axis, cells, is_filled, is_recorded, windows, rng)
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
        running = np.cumsum(np.where(hand.folds == member % FOLDS, 0, hand.weights)[order])
        marks = (rng.random() + rng.permutation(steps * rows)) / (steps * rows) * running[-1]
        picked[member] = order[np.searchsorted(running, marks)]
    return picked.reshape(shape)


def held_out(
    hand: Hand, size: int
) -> tuple[Int[np.ndarray, "folds size"], Float[np.ndarray, "folds size"]]:
    """Each fold's rows and their weights, which are zero for padding."""
    rows, weights = np.zeros((FOLDS, size), np.int32), np.zeros((FOLDS, size))
    for fold in range(FOLDS):
        own = np.flatnonzero(hand.folds == fold)[:size]
        rows[fold, : len(own)], weights[fold, : len(own)] = own, hand.weights[own]
    return rows, weights
