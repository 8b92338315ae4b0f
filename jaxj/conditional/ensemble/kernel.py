"""Kernel regression of the warped response, on which half of the members are centred.

It is a Gaussian process: a line, plus a stationary part with a length for each covariate, which
the evidence chooses. The correlation at the distance r is (1 + 2r) / (1 + r)². That is a scale
mixture of Matérn's 3/2, and costs no exponential.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import lapack
from scipy.optimize import minimize

from jaxj.backend.arrays import matmul, namespace
from jaxj.backend.loops import map_blocks
from jaxj.backend.precision import in_float64
from jaxj.statistics.truncated import truncated_normal

# The most rows that it interpolates, and that choose its lengths. The cost is cubic in each.
ROWS = 1536
ROWS_FOR_LENGTHS = 512
# The mean and the deviation of the normal prior on the log of each inverse length.
PRIOR = -1.5, 2.0

_EVALUATIONS = 40  # of the evidence
_SWEEPS = 3  # of expectation propagation (Minka 2001), for censored rows
_LEAST_LOG_NOISE = -13  # below which the matrix is singular in float64
_BLOCK = 32  # rows, whose correlations stay in cache

Row = Float[np.ndarray, " n"]
Square = Float[np.ndarray, "n n"]


class Kernel(NamedTuple):
    """One regression for each fold, fitted to the rows outside it."""

    inverse_lengths: Float[Any, " plain"]
    points: Float[Any, "points plain"]  # the rows' features, over their lengths
    weights: Float[Any, "points folds"]
    slopes: Float[Any, "plain folds"]
    intercepts: Float[Any, " folds"]

    def __call__(self, features: Float[Any, "rows features"]) -> Float[Any, "rows folds"]:
        """Where the noise is slight, large weights cancel. So the sum is in float64."""
        plain = features[:, : len(self.inverse_lengths)]
        if namespace(self, features) is np:
            return _means(Kernel(*(np.asarray(each, float) for each in self)), plain)
        return in_float64(_means, features.dtype, self, plain)


def _means(kernel: Kernel, plain: Float[Any, "rows plain"]) -> Float[Any, "rows folds"]:
    others = _lifted(kernel.points)[1]

    def of_block(lifted: Any) -> Any:
        return matmul(_correlations(_nearness(lifted, others)), kernel.weights)

    curved = map_blocks(of_block, _lifted(plain * kernel.inverse_lengths[None])[0], _BLOCK)
    return curved + matmul(plain, kernel.slopes) + kernel.intercepts[None]


def _lifted(points: Float[Any, "n k"]) -> tuple[Float[Any, "n more"], Float[Any, "more n"]]:
    """Two tables whose product holds the squared distances. Its rounding cannot make one negative,
    or zero, where a square root has no derivative."""
    xp = namespace(points)
    squares = (1 + 1e-13) * (points**2).sum(1, keepdims=True) + 1e-16
    ones = xp.ones_like(squares)
    return xp.hstack([points, squares, ones]), xp.vstack([-2 * points.T, ones.T, squares.T])


def _nearness(rows: Float[Any, "n k"], others: Float[Any, "k m"]) -> Float[Any, "n m"]:
    """1 / (1 + r)."""
    return 1 / (1 + namespace(rows, others).sqrt(matmul(rows, others)))


def _correlations(nearness: Float[Any, "n m"]) -> Float[Any, "n m"]:
    return nearness * (2 - nearness)


class Regression(NamedTuple):
    """A kernel, and what its own rows say of it.

    Attributes:
        kernel: In float32, as it is saved.
        optimism: By how much each row pulls its own mean. Without that, the mean is as for a new row.
        residuals: Of each row, where it is held out. A censored row has its expected one.
        deviation: Of a new row about its mean.
    """

    kernel: Kernel
    optimism: Float[np.ndarray, "n folds"]
    residuals: Row
    deviation: float


class _Sites(NamedTuple):
    """Each row as an exact value, with a variance of its own beside the noise."""

    values: Row
    variances: Row

    @classmethod
    def of(cls, ends: Float[np.ndarray, "2 n"], means: Any, variances: Any) -> "_Sites":
        """Those that have the intervals' effect on this normal law."""
        _, values, spreads = truncated_normal(*ends, means, variances)
        kept = np.minimum(spreads / variances, 1 - 1e-6)
        return cls(means + (values - means) / (1 - kept), variances * kept / (1 - kept))


class _Rows(NamedTuple):
    features: Float[np.ndarray, "n plain"]
    ends: Float[np.ndarray, "2 n"]
    weights: Row
    length_of: Int[np.ndarray, " plain"]

    def first(self, count: int) -> "_Rows":
        return _Rows(self.features[:count], self.ends[:, :count], self.weights[:count], self[3])

    @property
    def lengths(self) -> int:
        return int(self.length_of.max(initial=0)) + 1

    def parts(self, logs: Float[np.ndarray, " k"]) -> tuple[Any, Square, Square, Square, Row]:
        """The points, their nearness, and the three parts of the covariance. `logs` are those of
        the inverse lengths, and then of the parts' variances."""
        points = self.features * np.exp(logs[self.length_of])
        nearness = _nearness(*_lifted(points))
        curved, straight, noise = np.exp(logs[-3:])
        line = self.features * (straight / self.lengths) @ self.features.T
        return points, nearness, curved * _correlations(nearness), line, noise / self.weights

    def loss(self, logs: Float[np.ndarray, " k"], sites: _Sites) -> tuple[float, Any]:
        """Minus the log posterior, and its gradient."""
        points, nearness, curved, line, noise = self.parts(logs)
        precision, log_determinant = _inverse(curved + line, noise + sites.variances)
        pulls = precision @ sites.values
        slopes = (precision - np.outer(pulls, pulls)) / 2
        by_square = slopes * (nearness * nearness * nearness)
        by_feature = ((by_square @ points) * points).sum(0) - by_square.sum(1) @ points**2
        scores = (logs[:-3] - PRIOR[0]) / PRIOR[1]
        of_lengths = 4 * np.exp(logs[-3]) * np.bincount(self.length_of, by_feature, self.lengths)
        of_parts = np.vdot(slopes, curved), np.vdot(slopes, line), slopes.diagonal() @ noise
        value = (log_determinant + sites.values @ pulls + scores @ scores) / 2
        return value, np.append(of_lengths + scores / PRIOR[1], of_parts)

    def swept(self, logs: Float[np.ndarray, " k"], sweeps: int) -> tuple[_Sites, Square, Any]:
        """The sites after so many sweeps, the precision under them, and the points."""
        points, _, curved, line, noise = self.parts(logs)
        sites = _Sites.of(self.ends, 0.0, 1.0)
        precision, _ = _inverse(curved + line, noise + sites.variances)
        for _ in range(sweeps if sites.variances.any() else 0):
            spreads = 1 / precision.diagonal()
            means = sites.values - spreads * (precision @ sites.values)
            sites = _Sites.of(self.ends, means, np.maximum(spreads - sites.variances, noise))
            precision, _ = _inverse(curved + line, noise + sites.variances)
        return sites, precision, points


def _inverse(covariance: Square, diagonal: Row) -> tuple[Square, float]:
    """With a constant and this diagonal added, and the log of the determinant."""
    covariance += 1
    covariance[np.diag_indices(len(diagonal))] += diagonal
    factor, _ = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    whole = lower + lower.T
    whole[np.diag_indices(len(diagonal))] /= 2
    return whole, float(log_determinant)


def _likeliest(rows: _Rows) -> Float[np.ndarray, " k"]:
    logs = np.append(np.full(rows.lengths, -np.log(rows.lengths) / 2), [-0.7, -1.5, -1.5])
    bounds = [(-7, 5)] * rows.lengths + [(-8, 4), (-8, 4), (_LEAST_LOG_NOISE, 1)]
    is_exact = (rows.ends[0] == rows.ends[1]).all()
    for _ in range(1 if is_exact else _SWEEPS):
        sites = rows.swept(logs, _SWEEPS)[0]
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-4}
        logs = minimize(rows.loss, logs, (sites,), jac=True, bounds=bounds, options=options).x
    return logs


def regress(
    features: Float[np.ndarray, "n plain"],
    length_of: Int[np.ndarray, " plain"],
    ends: Float[np.ndarray, "2 n"],
    weights: Row,
    folds: Int[np.ndarray, " n"],
    fold_count: int,
) -> Regression:
    """For rows in a random order, each known to lie between its ends."""
    # One row with a huge weight would make the matrix singular.
    rows = _Rows(features, ends, np.clip(weights / weights.mean(), 1e-6, 30), length_of)
    logs = _likeliest(rows.first(ROWS_FOR_LENGTHS))
    sites, precision, points = rows.swept(logs, _SWEEPS)
    pulls = np.zeros((len(folds), fold_count))
    optimism = np.zeros_like(pulls)
    means = np.empty(len(folds))
    whole = precision @ sites.values
    curved, straight, noise = np.exp(logs[-3:])
    for fold in range(fold_count):
        # The precision of the other rows is a Schur complement of that of all.
        is_out = folds == fold
        across = precision[is_out]
        solved = np.linalg.inv(across[:, is_out]) @ across
        errors = solved @ sites.values
        means[is_out] = sites.values[is_out] - errors
        own = (whole - across.T @ errors)[~is_out]
        spreads = 1 / (precision.diagonal() - np.einsum("ij,ij->j", across, solved))[~is_out]
        pulls[~is_out, fold] = own
        optimism[~is_out, fold] = own * (spreads - (noise / rows.weights + sites.variances)[~is_out])
    slopes = straight / rows.lengths * features.T @ pulls
    parts = np.exp(logs[length_of]), points, curved * pulls, slopes, pulls.sum(0)
    _, values, spreads = truncated_normal(*ends, means, noise)
    variance = np.average((values - means) ** 2 + spreads, weights=weights)
    kernel = Kernel(*(each.astype(np.float32) for each in parts))
    return Regression(kernel, optimism, values - means, max(float(variance), 1e-8) ** 0.5)
