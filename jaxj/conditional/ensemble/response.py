"""The response of each row: a point, a rounding cell or an interval, within its window."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.data.sample import Sample
from jaxj.recording.columns import Column

Index = Int[np.ndarray, " rows"]
Ends = Float[np.ndarray, "2 rows"]
Cells = tuple[Ends, Bool[np.ndarray, " rows"]]

_EVERYWHERE = -np.inf, np.inf


class Response(NamedTuple):
    """The data as they were given.

    Attributes:
        cells_of: `cells`, from the rows' `ends` and with no regard to their windows.
        has_one_sign: Whether no two rows are on different sides of zero.
        limits: Past which the moving densities have no mass.
    """

    low: Any
    high: Any
    window: tuple[Any, Any] | None
    cells_of: Callable[[Ends, np.random.Generator], Cells]
    has_one_sign: bool
    limits: tuple[float, float]

    @classmethod
    def of(cls, sample: Sample, column: Column, may_change_sign: bool) -> "Response":
        """With the reading of their ties."""
        outermost = column.ends if np.isfinite(column.values).all() else np.zeros(2)
        side = side_of_zero(sample.box[:, 0], outermost)
        limits = _EVERYWHERE if may_change_sign else side
        reading = functools.partial(_cells, column), side != _EVERYWHERE, limits
        if sample.boxes is None:
            values = np.asarray(sample.rows.x)[:, 0]
            return cls(values, values, None, *reading)
        low, high, window, _ = sample.boxes
        window = window and (window[0][:, 0], window[1][:, 0])
        return cls(low[:, 0], high[:, 0], window, *reading)

    @property
    def is_censored(self) -> bool:
        return self.low is not self.high

    def ends(self, rows: Index) -> Ends:
        return np.array([self.low[rows], self.high[rows]], float)

    def windows(self, rows: Index) -> Ends:
        if self.window is None:
            return np.tile([[-np.inf], [np.inf]], len(rows))
        return np.array([end[rows] for end in self.window], float)

    def cells(self, rows: Index, rng: np.random.Generator) -> Cells:
        """Each row's interval, and whether its value is taken to fill that evenly, as an atom's
        does."""
        cells, is_filled = self.cells_of(self.ends(rows), rng)
        return np.clip(cells, *self.windows(rows)), is_filled


def side_of_zero(
    extremes: Float[np.ndarray, " 2"], outermost: Float[np.ndarray, " 2"]
) -> tuple[float, float]:
    """The half line that holds the outermost cells, if the extreme values have one sign."""
    if extremes[0] >= 0:
        return min(float(outermost[0]), 0.0), np.inf
    return (-np.inf, max(float(outermost[1]), 0.0)) if extremes[1] <= 0 else _EVERYWHERE


def _cells(column: Column, ends: Ends, rng: np.random.Generator) -> Cells:
    """A value that was rounded in several ways gets one of them at random."""
    is_exact = ends[0] == ends[1]
    if column.is_exact:
        return ends, is_exact
    place = np.searchsorted((column.values[1:] + column.values[:-1]) / 2, ends[0])
    shares = np.cumsum([layer.shares[place] for layer in column.layers], 0)
    layer = (shares[:-1] < rng.random(len(place))).sum(0)
    reach = np.array([each.reach[:, place] for each in column.layers])
    reach = np.take_along_axis(reach, layer[None, None], 0)[0]
    # The ties of a large sample are read from a part of it, which lacks some values.
    is_read = abs(ends[0] - column.values[place]) <= 1e-3 * reach.sum(0)
    reach = np.where(is_read, reach, column.unit / 2)
    is_tile = (layer > 0) | column.is_tile[place] | ~is_read
    return ends + is_exact * reach * np.array([[-1], [1]]), is_exact & ~is_tile
