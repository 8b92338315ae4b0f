"""Rounded rows, spread over the cells that they stand for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.data.bounds import Bounds
from jaxj.data.ties import Ties

_BUDGET = 2**15  # points in all, unless there are more distinct rows than half of it
_PER_OBSERVATION = 4
_IRRATIONALS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1


class Scatter(NamedTuple):
    """Weighted points. Those of one group fill one cell evenly."""

    points: Float[np.ndarray, "k d"]
    weights: Float[np.ndarray, " k"]  # which sum to one
    groups: Int[np.ndarray, " k"]

    @classmethod
    def of(cls, ties: Ties, bounds: Bounds) -> "Scatter":
        sketch = ties.sketch
        count, dim = sketch.points.shape
        shares = sketch.weights / sketch.weights.sum()
        if ties.are_exact:
            return cls(sketch.points, shares, np.arange(count))
        wanted = min(_PER_OBSERVATION * ties.size, _BUDGET)
        pairs = np.ceil(wanted * (0.9 * shares + 0.1 / count) / 2 - 1e-6).astype(int)
        owner = np.repeat(np.arange(count), pairs)
        rank = np.arange(len(owner)) - (np.cumsum(pairs) - pairs)[owner]
        starts = np.random.default_rng(0).random((count, 2 * dim))
        even = (starts[owner] + rank[:, None] * _IRRATIONALS[: 2 * dim]) % 1

        offsets = np.empty((len(owner), dim))
        groups = owner
        for axis, column in enumerate(ties.columns):
            value = column.of_point[owner]
            is_heaped = even[:, dim + axis] < column.heaped[value]
            widths = np.where(is_heaped, column.heap_width, column.widths[value])
            offsets[:, axis] = widths * (even[:, axis] - 0.5)
            groups = 2 * groups + is_heaped
        points = np.vstack([sketch.points[owner] + offsets, sketch.points[owner] - offsets])
        weights = (shares / pairs / 2)[owner]
        groups = np.unique(groups, return_inverse=True)[1]
        return cls(_reflect(bounds.wrap(points), bounds), np.tile(weights, 2), np.tile(groups, 2))

    def following(self, log_density: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The weights, with each cell's shared out as a density would have it."""
        tops = np.full(self.groups.max() + 1, -np.inf)
        np.maximum.at(tops, self.groups, log_density)
        odds = np.exp(log_density - tops[self.groups])
        scales = np.bincount(self.groups, self.weights) / np.bincount(self.groups, odds)
        return odds * scales[self.groups]


def _reflect(points: Float[np.ndarray, "k d"], bounds: Bounds) -> Float[np.ndarray, "k d"]:
    inside = points.clip(*bounds.limits)
    return (2 * inside - points).clip(*bounds.limits)
