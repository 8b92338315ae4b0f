"""The shape of a highest-density region: its intervals on a line, and its polygons in the plane.

Their number depends on the values, so all this is in NumPy, and in float64.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq, elementwise

from jaxj._extras import requires
from jaxj.backend.arrays import ArrayLike, is_traced
from jaxj.density.law import Law, require_one
from jaxj.density.mesh_law import MeshLaw, parts_in_float64, tail_of
from jaxj.density.queries import pointwise, regions
from jaxj.density.queries.projection import Projection
from jaxj.density.queries.regions import as_masses
from jaxj.density.tail import Column
from jaxj.geometry import cuts
from jaxj.geometry.triangulate import kuhn
from jaxj.mesh import integrals
from jaxj.special.integrals import J

_ROUNDING = 1e-12  # in a log-density. Within it, a plateau is at its level and so inside
_RESOLUTION = 1e-14  # of a marginal's ends, as a share of its support
_CORRECTIONS = 2  # of where an edge crosses a level. Each gains a digit or more
_PROBES = 256  # about how many points are searched for a marginal's peaks, beside its vertices
_PROBE_WORK = 2**23  # the probes times the simplices, up to which every vertex gets its own
_TAIL_SHARES = 1 / (1 + np.exp(-np.sinh(np.linspace(-4, 4, 129))))  # from 1e-12 to 1 − 1e-12

Row = Float[np.ndarray, " _"]
Intervals = Float[np.ndarray, "pieces 2"]


def checked_mass(law: Law, mass: ArrayLike, name: str) -> float:
    if is_traced(law, mass):
        raise TypeError(
            f"{name} cannot be traced, since its number of pieces depends on the values. Call it "
            "outside jit, vmap and grad, or compare prob with hdr_level."
        )
    require_one(law, name)
    shares = as_masses(mass)
    if shares.ndim:
        raise ValueError(f"{name} takes one mass, such as 0.9, and not {mass}. Ask for each apart.")
    return float(shares)


def intervals(law: MeshLaw, axis: int, mass: float) -> Intervals:
    """Of one coordinate."""
    if law.mesh.dim > 1 or tail_of(law) is not None:
        return intervals_of_marginal([law], [1.0], axis, mass)
    ends = np.sort(_pieces_inside(law, mass)[..., 0], 1)
    ends = ends[ends[:, 0] < ends[:, 1]]
    left, right = ends[ends[:, 0].argsort()].T
    is_gap = left[1:] > right[:-1]
    firsts = np.append(left[:1], left[1:][is_gap])
    lasts = np.append(right[:-1][is_gap], right[-1:])
    return np.column_stack([firsts, lasts])


def polygons(law: MeshLaw, mass: float) -> Any:
    with requires("spatial", "hdr_polygons"):
        import shapely

    tail = tail_of(law)
    if mass == 1 and tail is not None and np.isinf(tail.limits).any():
        raise ValueError("All the mass of this density fills no polygon. Ask for less, as 0.999.")
    triangles = shapely.polygons(_pieces_inside(law, mass))
    region = shapely.union_all(triangles[shapely.area(triangles) > 0])
    return shapely.MultiPolygon(list(shapely.get_parts(region)))


def _pieces_inside(law: MeshLaw, mass: float) -> Float[np.ndarray, "pieces corners d"]:
    """Simplices that cover the region. Neighbours agree to the last digit on where it ends."""
    chart, values, tail = parts_in_float64(law)
    with np.errstate(all="ignore"):
        level = -regions.depths(chart, values, tail).icdf(np.array([mass]))[0]
        logs = np.asarray(pointwise.at_vertices(chart, values, tail))
        cut = _part_above(logs[chart.simplices], level)
        if tail is None:
            return _corners(cut, chart.vertices()[chart.simplices])
        # With a tail the log-density is not quite linear, so the ends move along their edges.
        offsets = chart.vertex_offsets()[chart.simplices]
        first, last = (logs[chart.simplices].ravel()[end] for end in (cut.low, cut.high))
        is_crossing = (cut.along > 0) & (cut.along < 1)
        for _ in range(_CORRECTIONS):
            of_tail = tail.log_prob(_corners(cut, offsets))
            misses = tail.log_mixed(cut.carry(values[chart.simplices]), of_tail) - level
            moved = (cut.along - misses / (last - first)).clip(0, 1)
            cut = cut._replace(along=np.where(is_crossing, moved, cut.along))
        pieces = _corners(cut, chart.vertices()[chart.simplices])
        # Past the mesh the tail is alone, and within it the whole is higher than the tail.
        sides = [np.unique(column.icdf(_TAIL_SHARES)) for column in tail.columns]
        grid = np.stack(np.meshgrid(*sides, indexing="ij"), -1).reshape(-1, len(sides))
        logs = tail.log_shares[1] + tail.log_prob(grid)
        cells = kuhn([*map(len, sides)])
        beyond = _corners(_part_above(logs[cells], level), chart.frame.origin + grid[cells])
    return np.concatenate([pieces, beyond])


def _part_above(logs: Float[np.ndarray, "simplices corners"], level: float) -> cuts.Cut:
    gaps = level - logs
    gaps[abs(gaps) <= _ROUNDING * (1 + abs(level))] = 0
    return cuts.part_below(gaps)


def _corners(
    cut: cuts.Cut, places: Float[np.ndarray, "simplices corners d"]
) -> Float[np.ndarray, "pieces corners d"]:
    return np.stack([cut.carry(column) for column in np.moveaxis(places, -1, 0)], -1)


class _Coordinate(NamedTuple):
    """Under a mixture of laws: all their meshes as one, and each one's tail, with their shares."""

    body: Projection
    body_share: float
    tails: list[tuple[float, Column]]

    @classmethod
    def of(
        cls, parts: Sequence[MeshLaw], shares: Sequence[float] | Row, axis: int, origin: float
    ) -> "_Coordinate":
        heights, places, log_shares, tails = [], [], [], []
        for part, share in zip(parts, np.divide(shares, sum(shares)), strict=True):
            chart, values, product = parts_in_float64(part)
            log_shares.append(np.log(share) + (0 if product is None else product.log_shares[0]))
            heights.append(integrals.corner_heights(chart, values) + log_shares[-1])
            places.append(chart.vertices()[chart.simplices, axis] - origin)
            if (tail := tail_of(part)) is not None:
                column = tail.shifted(np.full(chart.dim, -origin)).on().columns[axis]
                tails.append((share * part.tail_weight, column))
        total = np.logaddexp.reduce(log_shares)
        body = Projection(np.concatenate(heights) - total, (np.concatenate(places),))
        return cls(body, np.exp(total), tails)

    def prob(self, t: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        of_body = np.exp(self.body.log_prob(t.reshape(-1, 1))).reshape(t.shape)
        of_tails = sum(share * np.exp(column.log_prob(t)) for share, column in self.tails)
        return self.body_share * of_body + of_tails

    def cdf(self, t: Row) -> Row:
        of_tails = sum(share * column.lower_tail(t) for share, column in self.tails)
        return self.body_share * self.body.cdf(t) + of_tails


def intervals_of_marginal(
    parts: Sequence[MeshLaw], shares: Sequence[float] | Row, axis: int, mass: float
) -> Intervals:
    """Of one coordinate under a mixture of laws.

    Its density is smooth between the vertices, but not monotone. So its turning points are found
    first. Each crossing of a level then has a bracket, and so has the level that holds the mass.
    """
    origin = float(parts[0].mesh.chart.frame.origin[axis])
    law = _Coordinate.of(parts, shares, axis, origin)
    if mass == 1 and law.tails:
        ends = np.array([column.ends for _, column in law.tails])
        return origin + np.array([[ends.min(), ends.max()]])

    with np.errstate(all="ignore"):
        probes = _probes(law.body)
        resolution = _RESOLUTION * np.ptp(probes)
        before_jumps = _jumps(law.body, probes) - resolution / 2
        if law.tails:
            further = np.concatenate([column.icdf(_TAIL_SHARES) for _, column in law.tails])
            probes = np.union1d(probes, further)
        heights = law.prob(probes)
        more = np.append(_turning_points(law.prob, probes, heights), before_jumps)
        t, kept = np.unique(np.append(probes, more), return_index=True)
        heights = np.append(heights, law.prob(more))[kept]

        def excess(level: float) -> float:
            ends = _above(law.prob, t, heights, level, resolution)
            return np.diff(law.cdf(ends.ravel()).reshape(ends.shape)).sum() - mass

        lowest = np.finfo(float).tiny
        highest = heights.max() * (1 + _ROUNDING)
        level = lowest
        if excess(lowest) > _ROUNDING:
            level = brentq(excess, lowest, highest, xtol=lowest, rtol=_ROUNDING / 10, maxiter=2000)
        return origin + _above(law.prob, t, heights, level * (1 - _ROUNDING), resolution)


def _probes(law: Projection) -> Row:
    """At the vertices, at even steps of mass and of length, and halfway between all those."""
    (places,) = law.fields
    knots = np.unique(places)
    count = min(len(knots), max(_PROBES // 8, _PROBE_WORK // len(places)))
    chosen = knots[np.linspace(0, len(knots) - 1, count).round().astype(int)]
    steps = np.linspace(0, 1, _PROBES // 4)
    by_mass = np.quantile(places.mean(1), steps, weights=J(law.heights), method="inverted_cdf")
    by_length = np.linspace(knots[0], knots[-1], _PROBES // 4)
    t = np.unique(np.concatenate([chosen, by_mass, by_length]))
    # Between two probes that all but coincide, the density would seem flat.
    t = t[np.diff(t, append=np.inf) > _ROUNDING * np.ptp(t)]
    return np.union1d(t, (t[1:] + t[:-1]) / 2)


def _turning_points(density: Callable[[Row], Row], t: Row, heights: Row) -> Row:
    """The peaks and troughs that the heights at the points t reveal."""
    rises = np.diff(heights)
    rises[abs(rises) <= _ROUNDING * heights[1:]] = 0
    (sloping,) = np.nonzero(rises)
    signs = np.sign(rises[sloping])
    (turns,) = np.nonzero(signs[:-1] != signs[1:])
    if len(turns) == 0:
        return np.empty(0)
    before, after = sloping[turns], sloping[turns + 1]
    bracket = t[before], t[before + 1], t[after + 1]
    found = elementwise.find_minimum(
        lambda t, sign: sign * density(t), bracket, args=(signs[turns + 1],)
    )
    return found.x[np.isfinite(found.x)]


def _jumps(law: Projection, probes: Row) -> Row:
    """The density can jump where a facet lies across the axis. A point just before each of these
    probes spares a bisection."""
    corners = np.sort(law.fields[0], 1)
    starts = corners[corners[:, 0] == corners[:, -2], 0]
    ends = corners[corners[:, 1] == corners[:, -1], -1]
    return np.intersect1d(probes[1:], np.append(starts, ends))


def _above(
    density: Callable[[Row], Row], t: Row, heights: Row, level: float, resolution: float
) -> Intervals:
    """Where the density is at least the level, given that it is monotone between the points t."""
    is_inside = heights >= level
    (before,) = np.nonzero(is_inside[:-1] != is_inside[1:])
    crossings = np.empty(0)
    if len(before):
        bracket = t[before], t[before + 1]
        # The bracket has to close in, since the density may jump, or be flat beside the level.
        limits = {"xatol": resolution, "fatol": 0}
        roots = elementwise.find_root(lambda t: density(t) - level, bracket, tolerances=limits)
        crossings = np.where(np.isnan(roots.x), bracket[0], roots.x)
    ends = np.concatenate([t[:1][is_inside[:1]], crossings, t[-1:][is_inside[-1:]]]).reshape(-1, 2)
    return ends[ends[:, 0] < ends[:, 1]]
