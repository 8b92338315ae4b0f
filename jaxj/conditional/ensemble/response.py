"""The response of each row: a point, a rounding cell or an interval, within its window."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.data.sample import Sample
from jaxj.recording.columns import Column

Index = Int[np.ndarray, " rows"]
Ends = Float[np.ndarray, "2 rows"]


class Response(NamedTuple):
    """The data as they were given, and the reading of their ties."""

    low: Any
    high: Any
    window: tuple[Any, Any] | None
    column: Column
    range: Float[np.ndarray, " 2"]  # of the finite ends

    @classmethod
    def of(cls, sample: Sample, column: Column) -> "Response":
        if sample.boxes is None:
            values = np.asarray(sample.rows.x)[:, 0]
            return cls(values, values, None, column, sample.box[:, 0])
        low, high, window, _ = sample.boxes
        window = window and (window[0][:, 0], window[1][:, 0])
        return cls(low[:, 0], high[:, 0], window, column, sample.box[:, 0])

    @property
    def is_censored(self) -> bool:
        return self.low is not self.high

    def ends(self, rows: Index) -> Ends:
        return np.array([self.low[rows], self.high[rows]], float)

    def windows(self, rows: Index) -> Ends:
        if self.window is None:
            return np.tile([[-np.inf], [np.inf]], len(rows))
        return np.array([end[rows] for end in self.window], float)

    def cells(
        self, rows: Index, rng: np.random.Generator
    ) -> tuple[Ends, Bool[np.ndarray, " rows"]]:
        """Each row's interval, and whether its value is taken to fill that evenly, as an atom's
        does. A value that was rounded in several ways gets one of them at random."""
        ends, column = self.ends(rows), self.column
        is_exact = ends[0] == ends[1]
        if column.is_exact:
            return ends, is_exact
        place = np.searchsorted((column.values[1:] + column.values[:-1]) / 2, ends[0])
        shares = np.cumsum([layer.shares[place] for layer in column.layers], 0)
        layer = (shares[:-1] < rng.random(len(rows))).sum(0)
        reach = np.array([each.reach[:, place] for each in column.layers])
        reach = np.take_along_axis(reach, layer[None, None], 0)[0]
        # The ties of a large sample are read from a part of it, which lacks some values.
        is_read = abs(ends[0] - column.values[place]) <= 1e-3 * reach.sum(0)
        reach = np.where(is_read, reach, column.unit / 2)
        cells = ends + is_exact * reach * np.array([[-1], [1]])
        is_tile = (layer > 0) | column.is_tile[place] | ~is_read
        return np.clip(cells, *self.windows(rows)), is_exact & ~is_tile

    def side_of_zero(self) -> tuple[float, float] | None:
        """The half line that holds every row with its cell, if they all have one sign."""
        first, last = self.column.ends if np.isfinite(self.column.values).all() else (0.0, 0.0)
        least, greatest = self.range
        if least >= 0:
            return min(first, 0.0), np.inf
        return (-np.inf, max(last, 0.0)) if greatest <= 0 else None
