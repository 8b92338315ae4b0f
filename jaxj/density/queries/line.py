"""The distribution function and the quantiles of exp ψ in one dimension."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._inputs import as_points
from jaxj.backend.arrays import ArrayLike, namespace
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.mesh.integrals import Values
from jaxj.mesh.segments import Row, Segments, sums_before

Measure = Callable[[Any, Row], Row]


def as_offsets(mesh: Mesh, x: ArrayLike) -> Float[Any, "..."]:
    chart = mesh.chart
    return chart.offsets(chart.wrap(as_points(mesh.space.read(x, 1), 1)[..., 0], 0), 0)


def from_both_ends(
    question: str, law: Any, t: Row, lower_tail: Measure, log_lower_tail: Measure
) -> Row:
    """The answer to `RealLaw._cumulative`. Each side is summed from its own end, so both keep their
    digits, and they reach 0 and 1 exactly."""
    xp = namespace(law, t)
    measure = log_lower_tail if question.startswith("log") else lower_tail
    wanted, other = measure(law, t), measure(law.mirrored(), -t)
    if question.endswith("sf"):
        wanted, other = other, wanted
    if question.startswith("log"):
        return -xp.logaddexp(0, other - wanted)
    return wanted / (wanted + other)


def log_density(segments: Segments, t: Row, dtype: np.dtype) -> Row:
    _, part = segments.cut_at(t)
    is_held = segments.holds(t, part, dtype)
    return namespace(segments, t).where(is_held, part.values[..., 1], -np.inf)


def lower_quantile(segments: Segments, p: Row) -> Row:
    xp = namespace(segments, p)
    masses = segments.masses()
    before = sums_before(masses)
    index = xp.maximum(xp.searchsorted(before, p) - 1, 0)
    left, right = segments.ends[index].T
    first, last = segments.values[index].T
    share = xp.where(p > 0, (p - before[index]) / xp.where(p > 0, masses[index], 1), 0)
    return left + place_of_share(share, last - first) * (right - left)


def place_of_share(share: Row, rise: Row) -> Row:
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


def integrated_cdf(segments: Segments, offsets: Row) -> Row:
    """∫ F up to each point t, which is the mean of max(t − X, 0)."""
    xp = namespace(segments, offsets)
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


def icdf(chart: Chart, values: Values, p: Row) -> Row:
    xp = namespace(values, p)
    segments = Segments.of(chart, values)
    beyond = xp.where(p <= 0.5, p, 1 - p)
    from_left = lower_quantile(segments, beyond)
    from_right = -lower_quantile(segments.mirrored(), beyond)
    x = xp.where(p <= 0.5, from_left, from_right) + chart.frame.origin[0]
    return xp.where(beyond >= 0, chart.clip(x[:, None])[:, 0], np.nan)
