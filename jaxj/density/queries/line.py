"""The distribution function and the quantiles of a one-dimensional density."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._arrays import AnyArray, namespace
from jaxj.mesh.integrals import Values
from jaxj.mesh.mapping import Mapping
from jaxj.special.integrals import J, first_derivatives

Row = Float[Any, " n"]


class Segments(NamedTuple):
    """The simplices from left to right, as offsets from the mesh's origin."""

    ends: Float[Any, "segments 2"]
    values: Float[Any, "segments 2"]

    @classmethod
    def of(cls, mapping: Mapping, values: Values) -> "Segments":
        xp = namespace(values)
        offsets = mapping.vertex_offsets()[:, 0]
        pairs = mapping.simplices
        pairs = xp.where(offsets[pairs[:, :1]] < offsets[pairs[:, 1:]], pairs, pairs[:, ::-1])
        pairs = pairs[xp.argsort(offsets[pairs[:, 0]])]
        return cls(offsets[pairs], values[pairs])

    def mirrored(self) -> "Segments":
        return Segments(-self.ends[::-1, ::-1], self.values[::-1, ::-1])

    def masses(self) -> Float[Any, " segments"]:
        return (self.ends[:, 1] - self.ends[:, 0]) * J(self.values)

    def moments(self) -> Float[Any, " segments"]:
        """∫ (right − x) exp ψ(x) dx over each."""
        return (self.ends[:, 1] - self.ends[:, 0]) ** 2 * first_derivatives(self.values)[:, 0]

    def cut_at(self, t: Row) -> tuple[Any, "Segments"]:
        """The segment at or before each point, and its part to the left of the point."""
        xp = namespace(self, t)
        index = xp.maximum(xp.searchsorted(self.ends[:, 0], t, side="right") - 1, 0)
        left, right = self.ends[index].T
        first, last = self.values[index].T
        end = xp.where(t < left, left, xp.where(t > right, right, t))
        reached = first + (last - first) * ((end - left) / (right - left))
        return index, Segments(xp.stack([left, end], 1), xp.stack([first, reached], 1))

    def lower_tail(self, t: Row) -> Row:
        index, part = self.cut_at(t)
        return sums_before(self.masses())[index] + part.masses()

    def lower_quantile(self, p: Row) -> Row:
        xp = namespace(self, p)
        masses = self.masses()
        before = sums_before(masses)
        index = xp.maximum(xp.searchsorted(before, p) - 1, 0)
        left, right = self.ends[index].T
        first, last = self.values[index].T
        share = xp.where(p > 0, (p - before[index]) / xp.where(p > 0, masses[index], 1), 0)
        return left + _place_of_share(share, last - first) * (right - left)


def sums_before(amounts: Float[AnyArray, " segments"]) -> Float[Any, " segments"]:
    xp = namespace(amounts)
    return xp.pad(xp.cumsum(amounts)[:-1], (1, 0))


def _place_of_share(share: Row, rise: Row) -> Row:
    """The u in [0, 1] with expm1(u · rise) = share · expm1(rise)."""
    xp = namespace(share, rise)
    info = np.finfo(rise.dtype)
    is_level = abs(rise) < info.eps**0.5
    is_steep = rise > 30
    # Each branch gets harmless input where it is not chosen.
    gentle = xp.where(is_level | is_steep, 1, rise)
    u = xp.log1p(xp.maximum(share * xp.expm1(gentle), info.eps - 1)) / gentle
    u = xp.where(is_level, share * (1 + (1 - share) * rise / 2), u)
    sharp = xp.where(is_steep, rise, 30)
    log_share = xp.log(xp.maximum(share, info.tiny)) + xp.log1p(-xp.exp(-sharp))
    u = xp.where(is_steep & (share > 0), xp.logaddexp(log_share + sharp, 0) / sharp, u)
    return xp.where(u > 1, 1, u)


def require(dim: int, name: str) -> None:
    if dim != 1:
        raise ValueError(
            f"{name} needs one dimension, and this density has {dim}. Use marginal(axis) for the "
            "law of one coordinate."
        )


def cdf(mapping: Mapping, values: Values, offsets: Row) -> Row:
    """Each half is summed from its own end, so the result reaches 0 and 1 exactly."""
    segments = Segments.of(mapping, values)
    below = segments.lower_tail(offsets)
    above = segments.mirrored().lower_tail(-offsets)
    return below / (below + above)


def integrated_cdf(mapping: Mapping, values: Values, offsets: Row) -> Row:
    """∫ F up to each point t, which is the mean of max(t − X, 0)."""
    xp = namespace(values, offsets)
    segments = Segments.of(mapping, values)
    masses = segments.masses()
    before = sums_before(masses)
    # Carried from each segment's left end to the next one's, so that nothing cancels.
    lefts, rights = segments.ends.T
    nexts = xp.append(lefts[1:], rights[-1])
    gains = before * (nexts - lefts) + segments.moments() + masses * (nexts - rights)
    index, part = segments.cut_at(offsets)
    since_left = xp.maximum(offsets - part.ends[:, 0], 0)
    since_right = xp.maximum(offsets - part.ends[:, 1], 0)
    within = before[index] * since_left + part.moments() + part.masses() * since_right
    return sums_before(gains)[index] + within


def icdf(mapping: Mapping, values: Values, p: Row) -> Row:
    xp = namespace(values, p)
    segments = Segments.of(mapping, values)
    tail = xp.where(p <= 0.5, p, 1 - p)
    from_left = segments.lower_quantile(tail)
    from_right = -segments.mirrored().lower_quantile(tail)
    x = xp.where(p <= 0.5, from_left, from_right) + mapping.frame.origin[0]
    return xp.where(tail >= 0, mapping.clip(x[:, None])[:, 0], np.nan)
