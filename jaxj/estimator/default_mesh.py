"""The mesh that `fit` builds: a grid in whitened coordinates, finest where the data are."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from jaxj._arrays import ArrayLike, is_traced, working_dtype
from jaxj.estimator import data
from jaxj.estimator.data import Ellipsoid
from jaxj.estimator.rows import Chunk, Rows, Tally, reduce_rows
from jaxj.mesh import Mesh, triangulate

# By dimension: the ideal vertices per axis for 2,000 points, and the counts on offer. There
# are few of those, so that samples of similar size share one compiled fit.
_RESOLUTION = {
    1: (110, (96, 160, 256)),
    2: (40, (24, 32, 40, 48, 56)),
    3: (15, (9, 12, 15, 18)),
    4: (8, (6, 7, 8, 9)),
}
_BINS = 2048
_REACH = 0.4  # the furthest that the grid goes past the sample, in asinh of whitened units
_TAIL_ROWS = 8  # the rows at each end whose spread sets that distance
_GRADING = 0.6  # vertices crowd as this power of the marginal density
_EVEN_SHARE = 0.25  # and this share of them is spread evenly in asinh


def default_mesh(
    x: Float[ArrayLike, "n d"],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    bounds: ArrayLike | None = None,
) -> Mesh:
    """The mesh that `fit` builds for these data, in one to four dimensions.

    Build it once to fit under `jit` or `vmap`, or to summarize a stream.

    Args:
        x: One point in each row.
        weights: As for `fit`.
        bounds: As for `fit`.
    """
    return build(data.as_rows(x, weights), bounds)


def build(rows: Rows, bounds: ArrayLike | None) -> Mesh:
    dim = rows.x.shape[1]
    if is_traced(rows):
        raise TypeError(
            "A mesh cannot be built from traced data. Build one outside jit, vmap and grad, "
            "with jaxj.default_mesh(x) for instance, and pass it as mesh."
        )
    if dim not in _RESOLUTION:
        raise ValueError(
            f"The default mesh serves up to {max(_RESOLUTION)} dimensions, and x has {dim}. "
            "Reduce the dimension, pass a coarse mesh of your own, or use fit_log_concave."
        )
    limits = as_limits(bounds, dim)
    box = data.survey(rows, limits)
    # Rounding a bound to the data's dtype may have let a row just past it.
    limits = np.array([np.minimum(limits[0], box.lower), np.maximum(limits[1], box.upper)])
    bounded = np.isfinite(limits)
    ellipsoid = _unshear(
        data.robust(rows, data.mean_and_covariance(rows, box), box.size), bounded.any(0)
    )

    parameters, outward = ellipsoid.parameters(rows), np.array([[-1], [1]])
    extremes = outward * np.arcsinh(reduce_rows(_extent, rows, parameters).maxima)
    histograms = reduce_rows(_histograms, rows, (parameters, extremes)).sums
    ends = extremes + outward * _reach(histograms, extremes, box.size)
    at_bounds = np.arcsinh((limits - ellipsoid.centre) / ellipsoid.colouring.diagonal())
    ends = np.where(bounded, at_bounds, ends)
    histograms = reduce_rows(_histograms, rows, (parameters, ends)).sums

    usual, counts = _RESOLUTION[dim]
    ideal = usual * (box.size / 2000) ** (1 / (4 + dim))
    count = min(counts, key=lambda offer: abs(offer - ideal))
    knots = [_knots(histograms[axis], ends[:, axis], count, box.size) for axis in range(dim)]
    grid = np.stack(np.meshgrid(*knots, indexing="ij"), -1)
    vertices = ellipsoid.centre + grid @ ellipsoid.colouring
    for side, axis in np.argwhere(bounded):
        np.moveaxis(vertices, axis, 0)[-side, ..., axis] = limits[side, axis]
    simplices = triangulate.kuhn([count] * dim)
    return Mesh._with_dtype(vertices.reshape(-1, dim), simplices, working_dtype(rows.x))


def as_limits(bounds: ArrayLike | None, dim: int) -> Float[np.ndarray, "2 d"]:
    """The lower and the upper limits, infinite where there is none."""
    try:
        pairs: list[Any] = [(None, None)] if bounds is None else list(bounds)
        if all(np.ndim(end) == 0 for end in pairs) and not (dim > 1 and pairs == [None] * dim):
            pairs = [pairs]
        table = np.array([(None, None) if pair is None else pair for pair in pairs], object)
        table = np.broadcast_to(table.reshape(len(table), 2), (dim, 2))
        limits = np.where(np.equal(table, np.array(None)), [-np.inf, np.inf], table).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be one (lower, upper) pair, or one for each of the {dim} axes, with None "
            f"where there is no limit. It is {bounds!r}."
        ) from error
    if not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError(f"Each (lower, upper) pair in bounds must increase, but got {bounds!r}.")
    return limits.T


def _unshear(ellipsoid: Ellipsoid, bounded: np.ndarray) -> Ellipsoid:
    """Coordinates in which each bounded column is one of the axes."""
    order, count = np.argsort(~bounded, kind="stable"), bounded.sum()
    factor = np.asarray(np.linalg.qr(ellipsoid.colouring[:, order], mode="r"))
    factor *= np.sign(factor.diagonal())[:, None]
    block = factor[:count, :count]
    factor[:count] = np.diag(np.linalg.norm(block, axis=0)) @ np.linalg.solve(block, factor[:count])
    factor[:count, :count] = np.diag(block.diagonal())
    back = np.argsort(order)
    return Ellipsoid(ellipsoid.centre, factor[np.ix_(back, back)])


def _extent(xp: Any, chunk: Chunk, parameters: Any) -> Tally:
    z = data.whiten(xp, chunk, parameters)
    return Tally((), xp.stack([-z.min(1), z.max(1)]))


def _histograms(xp: Any, chunk: Chunk, parameters: Any) -> Tally:
    """Linear binning, so that the mesh is continuous in the data."""
    lower, upper = parameters[1][..., None]
    position = (xp.arcsinh(data.whiten(xp, chunk, parameters[0])) - lower) / (upper - lower) * _BINS
    bins = xp.clip(position.astype(int), 0, _BINS - 1)
    ahead = (position - bins) * chunk.weights[None]
    length = {"minlength" if xp is np else "length": _BINS + 1}
    return Tally(
        [
            xp.bincount(index, chunk.weights - share, **length)
            + xp.bincount(index + 1, share, **length)
            for index, share in zip(bins, ahead, strict=True)
        ]
    )


def _reach(
    histograms: list[Float[np.ndarray, " bins"]], extremes: Float[np.ndarray, "2 d"], size: float
) -> Float[np.ndarray, "2 d"]:
    """How far to go past each end of the sample: the further, the sparser its last rows are.

    Where the data stop short, so does the mesh, and then ψ need not bend down to make a cliff.
    """
    spread = np.empty_like(extremes)
    for side, axis in np.ndindex(spread.shape):
        inward = histograms[axis][:: 1 - 2 * side]
        # The outermost bins are skipped, in case they hold a heap of ties.
        counts = np.cumsum(inward[2:]) / inward.sum() * size
        depth = (2 + np.interp(_TAIL_ROWS, counts, np.arange(len(counts)))) / _BINS
        spread[side, axis] = depth * np.ptp(extremes[:, axis])
    return np.minimum(spread * (1 + 10 * spread), _REACH)


def _knots(
    histogram: Float[np.ndarray, " bins"], ends: Float[np.ndarray, " 2"], count: int, size: float
) -> Float[np.ndarray, " count"]:
    """Where to cut one axis, from a histogram of asinh(z) between its ends."""
    u, step = np.linspace(ends[0], ends[1], _BINS + 1, retstep=True)
    blur = max(2 / count, 2 / size**0.5) / step
    density = gaussian_filter1d(histogram, min(blur, _BINS), truncate=6) / np.cosh(u)
    # The stretch is capped, or a lone far point would draw the knots to itself.
    crowding = (
        np.maximum(density, 0) ** _GRADING * np.cosh(u) / np.maximum(np.cosh(u) / 4, 1) ** 0.5
    )
    crowding = (1 - _EVEN_SHARE) * crowding / crowding.mean() + _EVEN_SHARE
    cumulative = np.append(0, np.cumsum(crowding[1:] + crowding[:-1]))
    return np.sinh(np.interp(np.linspace(0, cumulative[-1], count), cumulative, u))
