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
from jaxj.backend.compile import on_padded_rows
from jaxj.backend.loops import map_blocks
from jaxj.backend.precision import in_float64
from jaxj.conditional.ensemble.effort import Effort
from jaxj.conditional.ensemble.folds import FOLDS
from jaxj.statistics.truncated import truncated_normal

# A covariate whose inverse length or whose slope's deviation is s costs this many nats for each
# factor of e by which s passes `SLIGHT`. With no cost, the evidence finds some use for noise.
COSTS = 1.0, 0.3
SLIGHT = 0.03

_EVALUATIONS = 60  # of the evidence
_SWEEPS = 3  # of expectation propagation, for censored rows
_LEAST_LOG_NOISE = -13  # below which the matrix is singular in float64
_BLOCK = 64  # rows, whose correlations stay in cache
_PADDING = 512  # of the points and of the rows, so that fits share their compiled programs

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
        if namespace(self, features) is not np:
            return in_float64(_means, features.dtype, self, plain)
        spare = [(0, -len(self.points) % _PADDING), (0, 0)]
        kernel = self._replace(
            points=np.pad(self.points, spare), weights=np.pad(self.weights, spare)
        )
        return on_padded_rows(_means, kernel, plain, _PADDING, np.dtype(float))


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
        optimism: How far each row pulls its own mean. Less that, the mean is as for a new row.
        errors: The size of each row's residual where it is held out, or what is expected of it.
        deviation: Of a new row about its mean.
    """

    kernel: Kernel
    optimism: Float[np.ndarray, "n folds"]
    errors: Row
    deviation: float


class _Sites(NamedTuple):
    """Each row as an exact value, with a variance of its own beside the noise."""

    values: Row
    variances: Row

    @classmethod
    def of(cls, ends: Float[np.ndarray, "2 n"], means: Any, variances: Any) -> "_Sites":
        """Those that have the intervals' effect on this normal law."""
        _, values, spreads = truncated_normal(ends, means, variances)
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

    def slope_variances(self, logs: Float[np.ndarray, " k"]) -> Float[np.ndarray, " plain"]:
        return np.exp(2 * logs[self.lengths + self.length_of])

    def parts(self, logs: Float[np.ndarray, " k"]) -> tuple[Any, Square, Square, Square, Row]:
        """The points, their nearness, and the three parts of the covariance. `logs` are those of
        the inverse lengths, the slopes' deviations, and the other two parts' variances."""
        points = self.features * np.exp(logs[self.length_of])
        nearness = _nearness(*_lifted(points))
        curved, noise = np.exp(logs[-2:])
        line = self.features * self.slope_variances(logs) @ self.features.T
        return points, nearness, curved * _correlations(nearness), line, noise / self.weights

    def loss(self, logs: Float[np.ndarray, " k"], sites: _Sites) -> tuple[float, Any]:
        """Minus the log posterior, and its gradient. They are for one row, or the search's first
        step would leap to where every covariate is idle, and stay there."""
        points, nearness, curved, line, noise = self.parts(logs)
        precision, log_determinant = _inverse(curved + line, noise + sites.variances)
        pulls = precision @ sites.values
        slopes = (precision - np.outer(pulls, pulls)) / 2
        by_square = slopes * (nearness * nearness * nearness)
        by_feature = ((by_square @ points) * points).sum(0) - by_square.sum(1) @ points**2
        of_lines = (
            2 * self.slope_variances(logs) * ((slopes @ self.features) * self.features).sum(0)
        )
        of_covariates = [
            np.bincount(self.length_of, each, self.lengths)
            for each in (4 * np.exp(logs[-2]) * by_feature, of_lines)
        ]
        squares, costs = (np.exp(logs[:-2]) / SLIGHT) ** 2, np.repeat(COSTS, self.lengths)
        value = (log_determinant + sites.values @ pulls + costs @ np.log1p(squares)) / 2
        of_parts = np.vdot(slopes, curved), slopes.diagonal() @ noise
        gradient = np.append(np.ravel(of_covariates) + costs * squares / (1 + squares), of_parts)
        return value / len(points), gradient / len(points)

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
    logs = np.append(np.repeat([0, -0.7], rows.lengths) - np.log(rows.lengths) / 2, [-0.7, -1.5])
    bounds = [(-7, 5)] * rows.lengths + [(-7, 2)] * rows.lengths + [(-8, 4), (_LEAST_LOG_NOISE, 1)]
    is_exact = (rows.ends[0] == rows.ends[1]).all()
    for _ in range(1 if is_exact else _SWEEPS):
        sites = rows.swept(logs, _SWEEPS)[0]
        options = {"maxfun": _EVALUATIONS, "ftol": 0.01 / len(rows.weights)}
        logs = minimize(rows.loss, logs, (sites,), jac=True, bounds=bounds, options=options).x
    return logs


def regress(
    features: Float[np.ndarray, "n plain"],
    length_of: Int[np.ndarray, " plain"],
    ends: Float[np.ndarray, "2 n"],
    weights: Row,
    folds: Int[np.ndarray, " n"],
    effort: Effort,
) -> Regression:
    """For rows in a random order, each known to lie between its ends."""
    # One row with a huge weight would make the matrix singular.
    rows = _Rows(features, ends, np.clip(weights / weights.mean(), 1e-6, 30), length_of)
    logs = _likeliest(rows.first(effort.length_rows))
    sites, precision, points = rows.swept(logs, _SWEEPS)
    pulls = np.zeros((len(folds), FOLDS))
    optimism = np.zeros_like(pulls)
    means = np.empty(len(folds))
    whole = precision @ sites.values
    curved, noise = np.exp(logs[-2:])
    for fold in range(FOLDS):
        # The precision of the other rows is a Schur complement of that of all.
        is_out = folds == fold
        across = precision[is_out]
        solved = np.linalg.inv(across[:, is_out]) @ across
        errors = solved @ sites.values
        means[is_out] = sites.values[is_out] - errors
        own = (whole - across.T @ errors)[~is_out]
        spreads = 1 / (precision.diagonal() - np.einsum("ij,ij->j", across, solved))[~is_out]
        pulls[~is_out, fold] = own
        optimism[~is_out, fold] = own * (
            spreads - (noise / rows.weights + sites.variances)[~is_out]
        )
    pulls, optimism = pulls[:, : effort.folds], optimism[:, : effort.folds]
    slopes = rows.slope_variances(logs)[:, None] * features.T @ pulls
    parts = np.exp(logs[length_of]), points, curved * pulls, slopes, pulls.sum(0)
    _, values, spreads = truncated_normal(ends, means, noise)
    squares = (values - means) ** 2 + spreads
    variance = np.average(squares, weights=weights)
    kernel = Kernel(*(each.astype(np.float32) for each in parts))
    return Regression(kernel, optimism, squares**0.5, max(float(variance), 1e-8) ** 0.5)
