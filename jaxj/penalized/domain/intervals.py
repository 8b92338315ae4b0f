"""The default mesh for censored rows: the usual first one, for points that fill their boxes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from jaxj.data.bounds import Bounds
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Rows
from jaxj.data.sample import Sample
from jaxj.density.tail import Tail
from jaxj.mesh import Mesh
from jaxj.penalized.domain import box
from jaxj.penalized.domain.plan import check_dim, limit_of
from jaxj.penalized.domain.statistics import GUIDES, SampleStatistics
from jaxj.penalized.domain.tail import tail_for
from jaxj.recording.recording import Recording
from jaxj.recording.sketch import SKETCH_ROWS
from jaxj.statistics.groups import Groups

# How far the mesh goes past the last finite end where rows are open, over the range of those ends
# or the rows' likely overshoot: on a line, and above it. In less room ψ must bend to hold them.
OPEN_REACH = 4.0, 0.5
# Of one segment over the last, in that room. Slower growth only costs time.
END_GROWTH = 1.4
# The most that a mesh above one dimension aims at. Its Hessian is dense, and censored rows hold
# less detail than exact ones.
DENSE_VERTICES = 600

_SWEEPS = 5  # of Gibbs's sampler, which only has to find the shape of the cloud


def mesh_for(
    boxes: Boxes, size: float, bounds: Bounds, max_vertices: Any, dtype: np.dtype
) -> tuple[Mesh, Tail | None, bool]:
    """For boxes within the bounds. Also gives its tail, and whether `max_vertices` cut it short."""
    check_dim(boxes.dim)
    limit = limit_of(max_vertices, boxes.dim, int(box.fewest_knots(bounds.periodic).prod()))
    extent = _Extent.of(boxes, bounds)
    points, shares = _filled(boxes, extent.limits)
    filled = Groups(shares / shares.sum(), points), size, Bounds(extent.stated, bounds.periodic)
    limits = extent.limits
    if boxes.dim == 1:  # the room past the last ends gets knots of its own
        limits = np.where(extent.is_open, extent.observed, limits)
        is_inside = ((limits[0] <= points) & (points <= limits[1]))[:, 0]
        points = np.vstack([points[is_inside], extent.observed])
        shares = np.append(shares[is_inside], [1 / size] * 2)
        size = min(size * shares.sum(), size, len(points))  # or quantiles would coincide
    sample = Sample.of(Rows(points, shares), Bounds(limits, bounds.periodic))
    recording = Recording.of(sample, np.zeros(boxes.dim))
    statistics = SampleStatistics(sample, recording, size, Groups(shares / shares.sum(), points))
    adaptive = box.first_mesh(statistics, limit, dtype, DENSE_VERTICES)
    mesh, is_cut = adaptive.mesh(), adaptive.is_cut
    if boxes.dim == 1:
        wanted = _with_room(np.sort(mesh.chart.vertices()[:, 0]), extent)
        (knots,) = box.thinned([wanted], bounds.periodic, limit)
        segments = np.lib.stride_tricks.sliding_window_view(np.arange(len(knots)), 2)
        mesh, is_cut = Mesh(knots, segments, dtype=dtype), is_cut or len(knots) < len(wanted)
    return mesh, tail_for(*filled, mesh, [None] * boxes.dim), is_cut


class _Extent(NamedTuple):
    """How far the mesh goes.

    Attributes:
        observed: The first and the last finite end of any row.
        is_open: Whether some row goes on past those.
        limits: Where the mesh ends, or infinite where that is left to the usual rule.
        stated: Where the law ends, by its bounds or its windows, or infinite.
    """

    observed: Float[np.ndarray, "2 d"]
    is_open: Bool[np.ndarray, "2 d"]
    limits: Float[np.ndarray, "2 d"]
    stated: Float[np.ndarray, "2 d"]

    @classmethod
    def of(cls, boxes: Boxes, bounds: Bounds) -> "_Extent":
        """Nothing could be seen outside the windows, so the likelihood would let any share of the
        mass escape to there. They are limits, as bounds are."""
        lower, upper = bounds.limits
        if boxes.window is not None:
            lower = np.maximum(lower, boxes.window[0].min(0))
            upper = np.minimum(upper, boxes.window[1].max(0))
        limits = np.array([lower, upper])
        observed = boxes.finite_range()
        scales = np.maximum(np.ptp(observed, axis=0), boxes.overshoots())
        widened = observed + np.array([[-1], [1]]) * scales * OPEN_REACH[boxes.dim > 1]
        is_open = np.isfinite(boxes.observed_range())
        return cls(observed, is_open, np.where(is_open, widened, limits), limits)


def _with_room(knots: Float[np.ndarray, " k"], extent: _Extent) -> Float[np.ndarray, " more"]:
    """Ever longer segments fill the room for open rows."""
    growth = END_GROWTH

    def past(end: float, neighbour: float, limit: float) -> Float[np.ndarray, " _"]:
        origin = end - (end - neighbour) / (growth - 1)
        count = np.ceil(np.log((limit - origin) / (end - origin)) / np.log(growth))
        return origin + np.geomspace(end - origin, limit - origin, 1 + int(count))[1:]

    lower, upper = extent.limits[:, 0]
    below = past(knots[0], knots[1], lower)[::-1] if extent.is_open[0, 0] else knots[:0]
    above = past(knots[-1], knots[-2], upper) if extent.is_open[1, 0] else knots[:0]
    return np.concatenate([below, knots, above])


def _filled(
    boxes: Boxes, limits: Float[np.ndarray, "2 d"]
) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"]]:
    """Points in the boxes and their shares, by stochastic EM for a normal law."""
    numbered = Groups(boxes.weights / boxes.weights.sum(), np.arange(len(boxes.low))[:, None])
    shares, rows, _ = numbered.thinned(SKETCH_ROWS[0])
    extremes = [*boxes.low.argmax(0), *boxes.high.argmin(0)]  # which thinning must not lose
    shares, rows = np.append(shares, numbered.shares[extremes] / 1e3), np.append(rows, extremes)
    copies = np.ceil(GUIDES * shares - 1e-6).astype(int).clip(1)
    row = np.repeat(rows, copies)
    shares = np.repeat(shares / copies / shares.sum(), copies)
    centre, spread = boxes.centre_and_spread()
    low, high = ((end[row].clip(*limits) - centre) / spread for end in (boxes.low, boxes.high))

    rng = np.random.default_rng(0)
    z = np.zeros_like(low).clip(low, high)
    mean, precision = np.zeros(boxes.dim), np.eye(boxes.dim)
    for _ in range(_SWEEPS):
        for axis, weights in enumerate(precision):
            deviation = weights[axis] ** -0.5
            middle = z[:, axis] - (z - mean) @ weights / weights[axis]
            ends = (low[:, axis] - middle) / deviation, (high[:, axis] - middle) / deviation
            z[:, axis] = middle + deviation * _normal_quantiles(*ends, rng.random(len(row)))
        mean = shares @ z
        covariance = (z - mean).T @ (shares[:, None] * (z - mean))
        precision = np.linalg.inv(covariance + 1e-9 * np.eye(boxes.dim))
    return (centre + spread * z).clip(*limits), shares


def _normal_quantiles(
    low: Float[np.ndarray, " k"], high: Float[np.ndarray, " k"], levels: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    """Of a standard normal law within these ends. So far out that it underflows, the nearer end."""
    signs = np.where(low > 0, -1, 1)
    first, last = ndtr(signs * low), ndtr(signs * high)
    quantiles = signs * ndtri(first + levels * (last - first))
    return np.where(np.isfinite(quantiles), quantiles, 0).clip(low, high)
