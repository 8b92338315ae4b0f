"""Checking the data and the weights, with sums over rows and nothing else."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxj._arrays import ArrayLike, as_real, is_traced
from jaxj.estimator.rows import Chunk, Rows, Tally, reduce_rows
from jaxj.mesh import checks

FAULTS = (
    "x has NaN or inf in {}. Drop or fill those rows.",
    "weights is negative, NaN or inf in {}. Make every weight finite and at least zero.",
)


class WeightSums(NamedTuple):
    """What the weights say about the size of the sample. These add across chunks."""

    total: Float[Any, ""]
    squares: Float[Any, ""]
    fractional: Float[Any, ""]

    @classmethod
    def of(cls, xp: Any, weights: Float[Any, " n"]) -> "WeightSums":
        # A float too large to have a fraction is no sign of a count.
        is_count = (weights == xp.round(weights)) & (weights < 2.0**53)
        return cls(weights.sum(), (weights**2).sum(), (~is_count).sum().astype(weights.dtype))

    def sample_size(self, xp: Any = np) -> Float[Any, ""]:
        """Whole weights count repeats. Others are worth Kish's effective sample size."""
        return xp.where(self.fractional > 0, self.total * (self.total / self.squares), self.total)


class Survey(NamedTuple):
    """The sample size, and the box around the rows of positive weight."""

    size: float
    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]


def as_rows(x: ArrayLike, weights: ArrayLike | None, dim: int | None = None) -> Rows:
    """The data as a table, on the host unless it is traced or lies on several devices."""
    x = as_real(x, "x")
    x = x[:, None] if x.ndim == 1 else x
    if dim is None or x.ndim != 2:
        checks.check_orientation(x.shape, "x")
    elif x.shape[1] != dim:
        advice = "Pass the transpose, x.T." if len(x) == dim else "Give one point in each row."
        raise ValueError(f"The mesh is {dim}-dimensional, but x has shape {x.shape}. {advice}")
    if x.dtype.itemsize < 4:
        x = x.astype(np.float32)
    if weights is not None:
        weights = as_real(weights, "weights")
        if weights.shape != x.shape[:1]:
            raise ValueError(
                f"weights must have one entry per row of x, shape {x.shape[:1]}, but has shape "
                f"{weights.shape}."
            )
    if is_traced(x, weights) or (isinstance(x, Array) and len(x.devices()) > 1):
        return Rows(x, weights)
    return Rows(np.asarray(x), None if weights is None else np.asarray(weights))


def find_faults(xp: Any, chunk: Chunk, *more: Bool[Any, " rows"]) -> Tally:
    """How many rows have each of `FAULTS` and of `more`, and minus the index of the first."""
    bad_weight = ~(xp.isfinite(chunk.weights) & (chunk.weights >= 0))
    masks = xp.stack([~xp.isfinite(chunk.x).all(1), bad_weight, *more])
    masks &= (chunk.weights != 0)[None]
    last = np.iinfo(np.int32).max
    return Tally(masks.sum(1), xp.where(masks, -chunk.index[None], -last).max(1, initial=-last))


def raise_faults(counts: np.ndarray, negated_firsts: np.ndarray, n: int, *more: str) -> None:
    messages: Sequence[str] = (*FAULTS, *more)
    for count, first, message in zip(counts, -negated_firsts, messages, strict=True):
        if count:
            raise ValueError(message.format(f"{count:.0f} of {n} rows, first at row {first:.0f}"))


def _survey(xp: Any, chunk: Chunk, bounds: Float[Any, "2 d"]) -> Tally:
    columns, counted = _columns(xp, chunk.x), (chunk.weights > 0)[None]
    outside = ((columns < bounds[0][:, None]) | (columns > bounds[1][:, None])).any(0)
    counts, firsts = find_faults(xp, chunk, outside)
    ends = [xp.where(counted, side, -np.inf).max(1) for side in (-columns, columns)]
    return Tally((counts, WeightSums.of(xp, chunk.weights)), (firsts, *ends))


def _columns(xp: Any, x: Float[Any, "rows d"]) -> Float[Any, "d rows"]:
    """NumPy reduces a long last axis far faster than a short one."""
    return np.ascontiguousarray(x.T) if xp is np else x.T


def survey(rows: Rows, bounds: Float[np.ndarray, "2 d"] | None = None) -> Survey:
    """Raise an error if any row is unusable."""
    checks.check_orientation(rows.x.shape, "x")
    if bounds is None:
        bounds = np.outer([-np.inf, np.inf], np.ones(rows.x.shape[1]))
    tally = reduce_rows(_survey, rows, bounds.astype(rows.x.dtype))
    (counts, weights), (firsts, negated_lower, upper) = tally
    outside = "x is outside bounds in {}. Drop those rows, or widen the bounds."
    raise_faults(counts, firsts, len(rows.x), outside)
    if weights.total == 0:
        raise ValueError("Every weight is zero, so there is no data. Give some rows weight.")
    if not 0 < weights.squares < np.inf:
        raise ValueError(
            "The weights are too small or large to square. Divide them by their maximum."
        )
    return Survey(float(weights.sample_size()), -negated_lower, upper)


class Ellipsoid(NamedTuple):
    """A centre and a covariance, `colouring.T @ colouring`. The factor is triangular."""

    centre: Float[np.ndarray, " d"]
    colouring: Float[np.ndarray, "d d"]

    def parameters(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `whiten` needs. On a device, the centre is split to spare its digits."""
        high = self.centre if isinstance(rows.x, np.ndarray) else self.centre.astype(rows.x.dtype)
        return high, self.centre - high, np.linalg.inv(self.colouring)


def whiten(xp: Any, chunk: Chunk, parameters: Any) -> Float[Any, "d rows"]:
    """The rows as columns in an ellipsoid's coordinates, with zeros for those of no weight."""
    high, low, whitening = parameters
    centred = _columns(xp, chunk.x) - high[:, None] - low[:, None]
    centred = xp.where((chunk.weights > 0)[None], centred, 0)
    return sum(row[:, None] * part[None] for row, part in zip(whitening, centred, strict=True))


def _moments(xp: Any, chunk: Chunk, parameters: Any) -> Tally:
    z, cap = whiten(xp, chunk, parameters[0]), parameters[1]
    weights = chunk.weights / xp.maximum(1, (z * z).sum(0) / cap)
    weighted = z * weights[None]
    return Tally((weights.sum(), weighted.sum(1), (weighted[:, None] * z[None]).sum(2)))


def improve(rows: Rows, guess: Ellipsoid, cap: float = np.inf) -> tuple[Ellipsoid, float]:
    """The mean and covariance, with rows past the squared radius `cap` pulled in to it.

    Also returns the smallest new variance in the units of the guess.
    """
    total, first, second = reduce_rows(_moments, rows, (guess.parameters(rows), cap)).sums
    mean, eps = (
        first / total,
        np.finfo(float if isinstance(rows.x, np.ndarray) else rows.x.dtype).eps,
    )
    floor = 64 * eps * np.diag(second.diagonal() / total + eps)
    covariance = second / total - np.outer(mean, mean) + floor
    factor = np.linalg.cholesky(covariance).T
    better = Ellipsoid(guess.centre + mean @ guess.colouring, factor @ guess.colouring)
    return better, np.linalg.eigvalsh(covariance)[0]


def mean_and_covariance(rows: Rows, box: Survey) -> Ellipsoid:
    """The sample's ellipsoid. Raises an error if the sample lies in a hyperplane."""
    widths = box.upper - box.lower
    checks.check_full_rank(np.diag(widths), np.zeros_like(widths), "x")
    ellipsoid = Ellipsoid(box.lower + widths / 2, np.diag(widths))
    # Each pass whitens with the last result, and so resolves a thinner direction.
    for _ in range(4):
        ellipsoid, least_variance = improve(rows, ellipsoid)
        if least_variance > 1e-3:
            break
    rounding = checks.rounding_of(ellipsoid.centre, ellipsoid.colouring, rows.x.dtype)
    checks.check_full_rank(ellipsoid.colouring, rounding, "x")
    return ellipsoid


def robust(rows: Rows, plain: Ellipsoid, size: float) -> Ellipsoid:
    """Huber's estimate, which a few far rows cannot stretch."""
    cap, ellipsoid = np.clip(size / 5, 2 * len(plain.centre) + 2, 30), plain
    for _ in range(60):
        ellipsoid, least_variance = improve(rows, ellipsoid, cap)
        if (ellipsoid.colouring.diagonal() < 1e-11 * plain.colouring.diagonal()).any():
            break
        if least_variance > 0.95:
            return ellipsoid
    return plain  # nearly all rows are tied, and the estimate was shrinking onto them
