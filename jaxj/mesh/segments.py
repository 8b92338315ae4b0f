"""Integrals of exp ψ over intervals of a line. Each limit costs one lookup."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, log_cumsum_exp, namespace, pick, stop_gradient, with_rank
from jaxj.linalg.range_sums import range_sums
from jaxj.mesh.chart import Chart
from jaxj.mesh.integrals import Values
from jaxj.special.integrals import J, first_derivatives, log_J

Row = Float[Any, "..."]  # n points, or as many for each member of a batch


class Segments(NamedTuple):
    """The simplices from left to right, as offsets from the mesh's origin. The values may be a
    batch, which shares the ends."""

    ends: Float[Any, "... segments 2"]
    values: Float[Any, "... segments 2"]

    @classmethod
    def of(cls, chart: Chart, values: Values) -> "Segments":
        xp = namespace(values)
        offsets = chart.vertex_offsets()[:, 0]
        pairs = chart.simplices
        pairs = xp.where(offsets[pairs[:, :1]] < offsets[pairs[:, 1:]], pairs, pairs[:, ::-1])
        pairs = pairs[xp.argsort(offsets[pairs[:, 0]])]
        return cls(offsets[pairs], values[..., pairs])

    def mirrored(self) -> "Segments":
        return Segments(-self.ends[::-1, ::-1], self.values[..., ::-1, ::-1])

    def lengths(self) -> Float[Any, "... segments"]:
        return with_rank(self.ends[..., 1] - self.ends[..., 0], self.values.ndim - 1)

    def masses(self) -> Float[Any, "... segments"]:
        return self.lengths() * J(self.values)

    def moments(self) -> Float[Any, "... segments"]:
        """∫ (right − x) exp ψ(x) dx over each."""
        return self.lengths() ** 2 * first_derivatives(self.values)[..., 0]

    def cut_at(self, t: Row) -> tuple[Any, "Segments"]:
        """The segment at or before each point, and its part to the left of the point."""
        index = self._index_of(t)
        return index, self._part(index, None, t)

    def holds(self, t: Row, part: "Segments", dtype: np.dtype) -> Any:
        """Whether each point is on a segment, to within rounding, from the part cut at it."""
        margin = float(np.finfo(dtype).eps) * abs(self.ends).max()
        return ~(abs(t - part.ends[..., 1]) > margin)

    def lower_tail(self, t: Row) -> Row:
        index, part = self.cut_at(t)
        return pick(sums_before(self.masses()), index) + part.masses()

    def log_lower_tail(self, t: Row) -> Row:
        """It stays finite where the tail underflows."""
        xp = namespace(self, t)
        index, part = self.cut_at(t)
        totals = log_cumsum_exp(xp.log(self.lengths()) + log_J(self.values))
        before = xp.where(index > 0, pick(totals, xp.maximum(index - 1, 0)), -np.inf)
        # The part's length is not logged, so that its derivative holds on a vertex too.
        lengths, log_means = part.lengths(), log_J(part.values)
        least = float(np.finfo(lengths.dtype).tiny)
        top = stop_gradient(xp.maximum(before, log_means + xp.log(xp.maximum(lengths, least))))
        total = xp.exp(before - top) + lengths * xp.exp(log_means - top)
        return xp.where(total == 0, -np.inf, top + xp.log(xp.where(total == 0, 1, total)))

    def mass_between(self, lower: Row, upper: Row) -> Row:
        """Nothing is subtracted, so a narrow interval or a deep valley keeps its digits."""
        xp = namespace(self, lower, upper)
        upper = xp.where(upper < lower, lower, upper)
        first, last = self._index_of(lower), self._index_of(upper)
        is_long = last > first
        head = self._part(first, lower, xp.where(is_long, np.inf, upper))
        tail = self._part(last, None, upper)
        middle = range_sums(self.masses(), first + 1, last)
        total = head.masses() + xp.where(is_long, middle + tail.masses(), 0)
        return xp.where(xp.isnan(upper), np.nan, total)

    def _index_of(self, t: Row) -> Int[Any, "..."]:
        xp = namespace(self, t)
        return xp.maximum(xp.searchsorted(self.ends[:, 0], t, side="right") - 1, 0)

    def _part(self, index: Int[Any, "..."], lower: Row | None, upper: Row) -> "Segments":
        """Of each of these segments, between two limits. None is its left end."""
        xp = namespace(self, upper)
        left, right = self.ends[:, 0][index], self.ends[:, 1][index]
        first, last = pick(self.values[..., 0], index), pick(self.values[..., 1], index)

        def nearest(t: Row) -> tuple[Row, Row]:
            place = xp.where(t < left, left, xp.where(t > right, right, t))
            return place, first + (last - first) * ((place - left) / (right - left))

        start = (left, first) if lower is None else nearest(lower)
        return Segments(*(xp.stack(pair, -1) for pair in zip(start, nearest(upper), strict=True)))


def sums_before(amounts: Float[AnyArray, "*batch segments"]) -> Float[Any, "*batch segments"]:
    xp = namespace(amounts)
    return xp.concatenate([xp.zeros_like(amounts[..., :1]), xp.cumsum(amounts, -1)[..., :-1]], -1)
