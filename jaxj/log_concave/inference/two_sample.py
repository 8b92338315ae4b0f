"""A two-sample test on the distance between log-concave fits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import check_count
from jaxj.backend.arrays import ArrayLike
from jaxj.log_concave.inference import resampling
from jaxj.log_concave.inference.resampling import Fits

_GRID = 48  # points evenly spaced, and as many at quantiles, where smoothed fits are first compared
_ZOOMS = 6
_SAME = 1e-9  # gaps closer than this differ only by rounding


class TwoSampleResult(NamedTuple):
    """What `two_sample_test` returns.

    Attributes:
        statistic: √(nm / (n + m)) times the largest gap between the fitted distribution functions.
        pvalue: The share of the splits, the observed one included, whose statistic is as large.
    """

    statistic: float
    pvalue: float


def two_sample_test(
    x: Float[ArrayLike, " n"],
    y: Float[ArrayLike, " m"],
    key: PRNGKeyArray,
    *,
    permutations: int = 999,
    smooth: bool = False,
) -> TwoSampleResult:
    """Test whether two samples come from one law, by the gap between their log-concave fits.

    It is a permutation test, so its level holds whether or not the law is log-concave.

    Args:
        x: One sample, as a flat array or one column.
        y: The other.
        key: A JAX random key, for the permutations.
        permutations: How many random splits of the pooled sample to fit.
        smooth: Compare the smoothed fits.

    Returns:
        A `TwoSampleResult`, with the `statistic` and its `pvalue`.

    Examples:
        >>> import jax
        >>> same = two_sample_test([0, 1, 3, 4], [0, 1, 3, 4], jax.random.key(0), permutations=19)
        >>> print(same.statistic, same.pvalue)
        0.0 1.0
    """
    check_count(permutations, "permutations", 1)
    first, second = resampling.as_column(x, "x"), resampling.as_column(y, "y")
    rng = resampling.generator(key)
    values, rows = resampling.pool(first, second)
    n, m = len(first), len(second)

    def gaps(splits: np.ndarray) -> Float[np.ndarray, " splits"]:
        parts = splits[:, :n], splits[:, n:]
        f, g = (Fits.of(values, resampling.count(part, len(values))) for part in parts)
        return _largest_smoothed_gaps(f, g, values) if smooth else _largest_gaps(f, g)

    (observed,) = gaps(rows[None])
    as_large = 0
    for size in resampling.batches(permutations, n + m):
        splits = rng.permuted(np.tile(rows, (size, 1)), axis=1)
        as_large += int((gaps(splits) >= observed - _SAME).sum())
    statistic = float(np.sqrt(n * m / (n + m)) * observed)
    return TwoSampleResult(statistic, (1 + as_large) / (1 + permutations))


def _largest_gaps(f: Fits, g: Fits) -> Float[np.ndarray, " fits"]:
    """The gap peaks at a knot or where the densities cross, which they do once between knots."""
    rows = f.in_a_row(), g.in_a_row()
    knots = np.union1d(rows[0].ends, rows[1].ends)
    first, second = (np.interp(knots, row.ends.ravel(), row.values.ravel()) for row in rows)
    lead = first - second
    crosses = np.flatnonzero((lead[1:] * lead[:-1] < 0) & (np.diff(knots) < 2))
    along = lead[crosses] / (lead[crosses] - lead[crosses + 1])
    t = np.sort(np.append(knots, knots[crosses] + along * np.diff(knots)[crosses]))
    gaps = abs(f.cdf_in_a_row(t) - g.cdf_in_a_row(t))
    return np.maximum.reduceat(gaps, np.searchsorted(t, f.shifts - 1))


def _largest_smoothed_gaps(
    f: Fits, g: Fits, values: Float[np.ndarray, " values"]
) -> Float[np.ndarray, " fits"]:
    """The best point of a grid for each sign of the gap, and then ever finer grids around it."""
    grid = np.union1d(np.linspace(-0.2, 1.2, _GRID), np.quantile(values, np.linspace(0, 1, _GRID)))
    fits = np.arange(len(f.variances))
    coarse = np.broadcast_to(grid[:, None], (len(grid), len(fits)))
    on_grid = f.smoothed_cdf(coarse) - g.smoothed_cdf(coarse)
    largest = []
    for sign in 1, -1:
        t = coarse
        gaps = sign * on_grid
        for _ in range(_ZOOMS):
            best = gaps.argmax(0).clip(1, len(t) - 2)
            t = np.linspace(t[best - 1, fits], t[best + 1, fits], 7)
            gaps = sign * (f.smoothed_cdf(t) - g.smoothed_cdf(t))
        largest.append(gaps.max(0))
    return abs(np.maximum(*largest))
