"""Points that stand for censored rows while a mesh is made, and how far that mesh must reach."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxj.data.bounds import Bounds
from jaxj.data.boxes import EVERYWHERE, Boxes
from jaxj.data.sample import Sample
from jaxj.recording.sketch import SKETCH_ROWS, distinct_boxes
from jaxj.statistics.groups import Groups

# Points that steer the bisection: a few for each vertex.
GUIDES = 4000
# How far the mesh goes past the last finite end where rows are open, over the range of those ends
# or the rows' likely overshoot: on a line, and above it. In less room ψ must bend to hold them.
OPEN_REACH = 4.0, 0.5

_SWEEPS = 5  # of Gibbs's sampler, which only has to find the shape of the cloud

Limits = Float[np.ndarray, "2 d"]


def within_windows(bounds: Bounds, boxes: Boxes) -> Bounds:
    """Nothing could be seen outside the windows, so the likelihood would let any share of the mass
    escape to there. They are limits, as bounds are."""
    window = boxes.counted().window
    if window is None:
        return bounds
    hull = np.clip([window[0].min(0), window[1].max(0)], *bounds.limits)
    return bounds._replace(limits=np.where(bounds.periodic, bounds.limits, hull))


def ending_at_zero(bounds: Bounds, boxes: Boxes) -> Bounds:
    """Where rows are open toward zero and none is past it, the law is taken to end there."""
    signs = np.array([[1], [-1]])
    is_open = boxes.is_half_open()
    is_clear = signs[..., None] * np.stack([boxes.high, boxes.low]) > 0
    keeps_sign = (signs * boxes.finite_range() >= 0) & (is_clear | ~is_open).all(1)
    is_near = signs * _furthest(boxes) <= 0
    is_free = np.isinf(bounds.limits) & is_open.any(1)
    return bounds._replace(limits=np.where(is_free & keeps_sign & is_near, 0, bounds.limits))


def _furthest(boxes: Boxes) -> Limits:
    observed = boxes.finite_range()
    scales = np.maximum(np.ptp(observed, axis=0), boxes.overshoots())
    return observed + np.array([[-1], [1]]) * scales * OPEN_REACH[boxes.dim > 1]


class Imputation(NamedTuple):
    """Points that fill the boxes as a normal law would.

    Attributes:
        points: With their shares of the whole sample.
        widths: Those of their boxes.
        room: How far the mesh must go on each side where they pass the last finite end. It is
            infinite on the others.
    """

    points: Groups
    widths: Float[np.ndarray, "k d"]
    room: Limits

    @classmethod
    def of(cls, sample: Sample, boxes: Boxes, others: Groups, size: float) -> "Imputation":
        """For some boxes of a sample, beside the `others`, which are points."""
        assert sample.boxes is not None
        limits = sample.bounds.open_limits
        furthest = np.where(np.isinf(limits), _furthest(sample.boxes), limits)
        rows, levels = _copies(distinct_boxes(boxes)[0], sample.weight_sums.total)
        is_missing = np.isinf(rows.low) & np.isinf(rows.high)
        low, high = (
            np.where(is_missing, own, np.where(sample.bounds.periodic, end, end.clip(*furthest)))
            for end, own in zip((rows.low, rows.high), sample.box, strict=True)
        )
        centre, spread = sample.ellipsoid.centre, sample.ellipsoid.deviations
        scores = others._replace(means=(others.means - centre) / spread)
        z = _filled(rows.weights, levels, (low - centre) / spread, (high - centre) / spread, scores)
        x = sample.bounds.wrap((centre + spread * z).clip(low, high))
        past = size * rows.weights @ np.stack([x < sample.box[0], x > sample.box[1]])
        room = np.where(np.isinf(limits) & (past > 0.5), furthest, EVERYWHERE)
        return cls(Groups(rows.weights, x), high - low, room)


def _copies(boxes: Boxes, total: float) -> tuple[Boxes, Float[np.ndarray, " k"]]:
    """Enough of some of the rows to fill their boxes, with their shares as weights, and an evenly
    spaced level for each copy of a row."""
    share = boxes.weights.sum() / total
    numbered = Groups(boxes.weights / boxes.weights.sum(), np.arange(len(boxes.low))[:, None])
    shares, rows, _ = numbered.thinned(SKETCH_ROWS[0])
    extremes = np.setdiff1d([*boxes.low.argmax(0), *boxes.high.argmin(0)], rows)  # never lost
    shares, rows = np.append(shares, numbered.shares[extremes] / 1e3), np.append(rows, extremes)
    counts = np.ceil(GUIDES * share * shares - 1e-6).astype(int).clip(1)
    weights = np.repeat(share * shares / shares.sum() / counts, counts)
    places = np.arange(len(weights)) - np.repeat(counts.cumsum() - counts, counts)
    levels = (places + 0.5) / np.repeat(counts, counts)
    return boxes.take(np.repeat(rows, counts))._replace(weights=weights), levels


def _filled(
    shares: Float[np.ndarray, " k"],
    even: Float[np.ndarray, " k"],
    low: Float[np.ndarray, "k d"],
    high: Float[np.ndarray, "k d"],
    others: Groups,
) -> Float[np.ndarray, "k d"]:
    """A point between each row's standardized ends, by stochastic EM.

    On a line the levels are the even ones, so that mirrored rows get mirrored points.
    """
    count, dim = low.shape
    rng = np.random.default_rng(0)
    z = np.zeros_like(low).clip(low, high)
    mean, precision = np.zeros(dim), np.eye(dim)
    shares = np.append(others.shares, shares)
    for _ in range(_SWEEPS):
        for axis, weights in enumerate(precision):
            deviation = weights[axis] ** -0.5
            middle = z[:, axis] - (z - mean) @ weights / weights[axis]
            ends = (low[:, axis] - middle) / deviation, (high[:, axis] - middle) / deviation
            levels: Any = even if dim == 1 else rng.random(count)
            z[:, axis] = middle + deviation * _normal_quantiles(*ends, levels)
        every = np.vstack([others.means, z])
        mean = shares @ every
        covariance = (every - mean).T @ (shares[:, None] * (every - mean))
        precision = np.linalg.inv(covariance + 1e-9 * np.eye(dim))
    return z


def _normal_quantiles(
    low: Float[np.ndarray, " k"], high: Float[np.ndarray, " k"], levels: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    """Of a standard normal law within these ends. So far out that it underflows, the nearer end."""
    signs = np.where(low > 0, -1, 1)
    first, last = ndtr(signs * low), ndtr(signs * high)
    quantiles = signs * ndtri(first + levels * (last - first))
    return np.where(np.isfinite(quantiles), quantiles, 0).clip(low, high)
