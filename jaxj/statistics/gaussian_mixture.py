"""Gaussian mixtures, fitted by EM (Dempster, Laird and Rubin 1977) to roughly whitened groups.

All the observations in a group share their responsibilities (Verbeek, Nunnink and Vlassis 2006),
so its mean and covariance are enough. Under JAX the number of components is fixed, and one that
has been dropped keeps a share of zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import (
    by_columns,
    columns_of,
    is_first_least,
    log_sum_exp,
    matmul,
    namespace,
)
from jaxj.linalg import dense
from jaxj.statistics.groups import Groups

# The pilot only has to tell scales apart. More components cost time.
MAX_COMPONENTS = 10
# The most groups that EM sees, for the mesh and for the penalty. They bound its time.
PILOT_GROUPS = 833, 2500
# At first, and after each component is dropped. Fewer leave the clusters too wide.
EM_STEPS = 24, 8
# EM stops once a step gains less log-likelihood than this, which is noise.
EM_GAIN = 0.2
# Of BIC's price. A pilot loses less by a spare component than by a missing one.
BIC_SHARE = 0.55
# Points for each dimension that draw a covariance toward the pooled shape.
COVARIANCE_PRIOR = 1.5
# Times a cluster's own variance in a direction, that it may take from the pooled shape.
MOST_BORROWED = 10.0
# Points, below which there is no such limit, since a few can lie in a plane by chance.
SURE_CLUSTER = 60
# Of the tails under which clusters share a far point. With normal tails one cluster takes it.
STUDENT_DEGREES = 10

_TINY = 1e-300

Points = Float[Any, "n d"]
ByComponent = Float[Any, "k n"]


class GaussianMixture(NamedTuple):
    """Each whitening is the inverse of the lower Cholesky factor of its covariance."""

    shares: Float[Any, " k"]
    means: Float[Any, "k d"]
    covariances: Float[Any, "k d d"]
    whitenings: Float[Any, "k d d"]

    @classmethod
    def of(cls, shares: Any, means: Any, covariances: Any) -> "GaussianMixture":
        xp = namespace(covariances)
        return cls(shares, means, covariances, dense.inverse(xp.linalg.cholesky(covariances)))

    @property
    def log_scales(self) -> Float[Any, " k"]:
        """The log of each component's geometric mean deviation."""
        diagonals = self.whitenings.diagonal(axis1=1, axis2=2)
        return namespace(diagonals).log(diagonals).sum(1) / -diagonals.shape[1]

    def pooled_covariance(self) -> Float[Any, "d d"]:
        return _pooled(self.shares, self.covariances)

    def whiten(self, z: Points) -> Float[Any, "k d n"]:
        """The points in each component's own coordinates."""
        centred = columns_of(z)[None] - self.means[:, :, None]
        # NumPy's products of matrices are slow at one row and column.
        return self.whitenings * centred if z.shape[1] == 1 else matmul(self.whitenings, centred)

    def squared_radii(self, z: Points) -> ByComponent:
        white = self.whiten(z)
        return (white * white).sum(1)

    def log_joint(self, groups: Groups) -> ByComponent:
        """The mean log of share × density over each group, up to a constant."""
        squares = self.squared_radii(groups.means)
        if groups.covariances is not None:
            precisions = matmul(self.whitenings.mT, self.whitenings).reshape(len(squares), -1)
            squares += matmul(precisions, groups.covariances.reshape(len(groups.shares), -1).T)
        return self._log_peaks() - squares / 2

    def responsibilities(self, z: Points) -> ByComponent:
        """With Student's tails, under which a far point is shared rather than given to one."""
        return _posterior(self._student_log_joint(z))[0]

    def student_log_density(self, z: Points) -> Float[Any, " n"]:
        """Up to a constant. Its tails make it a safe start for a fit."""
        return log_sum_exp(self._student_log_joint(z).T)

    def _log_peaks(self) -> Float[Any, "k 1"]:
        xp = namespace(self.shares)
        log_peaks = xp.log(self.shares + _TINY) - self.means.shape[1] * self.log_scales
        return xp.where(self.shares > 0, log_peaks, -1 / _TINY)[:, None]

    def _student_log_joint(self, z: Points) -> ByComponent:
        degrees = STUDENT_DEGREES
        falls = namespace(self, z).log1p(self.squared_radii(z) / degrees)
        return self._log_peaks() - (degrees + z.shape[1]) / 2 * falls


class Estimate(NamedTuple):
    mixture: GaussianMixture
    log_joint: ByComponent
    responsibilities: ByComponent
    log_likelihood: Float[Any, ""]  # summed over the sample, up to a constant


def pilot(groups: Groups, size: Any, most: int) -> GaussianMixture:
    """A rough mixture, which tells each place's scale and shape. It sees at `most` so many groups.

    EM starts with many components and drops the least useful in turn, and BIC picks among the
    results (after Figueiredo and Jain 2002). A run ends once it leads by half a component's price,
    since the next will probably replace it. A last run finishes the one that stayed in the lead.
    """
    xp = namespace(groups, size)
    groups = groups.thinned(most)
    groups = groups._replace(means=by_columns(groups.means))
    size = xp.minimum(size, most)
    dim = groups.means.shape[1]
    parameters = (dim + 1) * (dim + 2) / 2
    price = BIC_SHARE * parameters * xp.log(size) / 2

    def step(state: _Pruning) -> _Pruning:
        estimate = em(groups, size, state.start, state.steps, EM_GAIN, state.enough)
        count = (estimate.mixture.shares > 0).sum().astype(price.dtype)
        score = estimate.log_likelihood - price * count
        best = loops.select(xp, score > state.score, estimate, state.best)
        score = xp.fmax(score, state.score)
        # A smaller mixture would be no more likely than this, and pay for one component at least.
        can_drop = (count > 1) & (estimate.log_likelihood - price > score)
        fewer = _without_the_least_useful(groups, estimate)
        return _Pruning(
            start=loops.select(xp, can_drop, fewer, best.responsibilities),
            steps=xp.int32(EM_STEPS[1]),
            enough=xp.where(can_drop, score + price * (count - 0.5), np.inf),
            best=best,
            score=score,
            is_last=~can_drop,
            is_over=state.is_last,
        )

    # The 0.01 keeps rounding in the size from deciding the count.
    count = xp.maximum(size / (2 * parameters) + 0.01, 1)
    start = seeded(groups, MAX_COMPONENTS, count)
    infinity, no = xp.full_like(price, np.inf), xp.asarray(False)
    steps = xp.int32(EM_STEPS[0])
    first = _Pruning(start, steps, infinity, _blank(groups, start), -infinity, no, no)
    return loops.while_loop(xp, lambda state: ~state.is_over, step, first).best.mixture


class _Pruning(NamedTuple):
    """The arguments of the next run of EM, and the best estimate so far."""

    start: ByComponent
    steps: Int[Any, ""]
    enough: Float[Any, ""]
    best: Estimate
    score: Float[Any, ""]
    is_last: Bool[Any, ""]
    is_over: Bool[Any, ""]


def seeded(groups: Groups, slots: int, count: Any, seed: int = 0) -> ByComponent:
    """Each group goes to the nearest of `count` ≤ `slots` centres, which are spread by k-means++
    (Arthur and Vassilvitskii 2007)."""
    xp = namespace(groups, count)
    columns = xp.arcsinh(columns_of(groups.means))  # or far points would take every centre

    def add_centre(nearest: Any, row: tuple[Any, Any]) -> tuple[Any, tuple[Any]]:
        chance, number = row
        odds = xp.cumsum(groups.shares * xp.where(number > 1, nearest, 1))
        centre = columns[:, (odds < chance * odds[-1]).sum()]
        distances = ((columns - centre[:, None]) ** 2).sum(0) ** 0.5
        distances = xp.where(number <= count, distances, 1 / _TINY)
        return xp.minimum(nearest, distances), (distances,)

    draws = np.random.default_rng(seed).random(slots), np.arange(1.0, slots + 1)
    (distances,) = loops.scan(xp, add_centre, xp.full_like(groups.shares, 1 / _TINY), draws)
    return is_first_least(xp.asarray(distances)).astype(float)


def em(
    groups: Groups, size: Any, start: ByComponent, max_steps: Any, tol: float, enough: Any = np.inf
) -> Estimate:
    """From the responsibilities `start`, until a step gains less log-likelihood than `tol`, or
    that is `enough`."""
    xp = namespace(groups, size, start)
    counts = size * groups.shares

    def step(state: tuple[Estimate, Any, Any]) -> tuple[Estimate, Any, Any]:
        last, _, steps = state
        mixture = _maximize(groups, last.responsibilities * counts[None])
        log_joint = mixture.log_joint(groups)
        responsibilities, log_densities = _posterior(log_joint)
        estimate = Estimate(mixture, log_joint, responsibilities, matmul(counts, log_densities))
        return estimate, estimate.log_likelihood - last.log_likelihood, steps + 1

    def unfinished(state: tuple[Estimate, Any, Any]) -> Any:
        last, gain, steps = state
        return (abs(gain) > tol) & (steps < max_steps) & (last.log_likelihood < enough)

    first = _blank(groups, start), xp.asarray(1 / _TINY), xp.int32(0)
    return loops.while_loop(xp, unfinished, step, first)[0]


def _blank(groups: Groups, start: ByComponent) -> Estimate:
    """Arrays of the right shapes, for a compiled loop to start with."""
    xp = namespace(groups, start)
    count, dim = len(start), groups.means.shape[1]
    squares = xp.full((count, dim, dim), np.nan)
    mixture = GaussianMixture(squares[:, 0, 0], squares[:, 0], squares, squares)
    return Estimate(mixture, start, start, xp.asarray(-1 / _TINY))


def _posterior(log_joint: ByComponent) -> tuple[ByComponent, Float[Any, " n"]]:
    """The responsibilities, and the log-density."""
    xp = namespace(log_joint)
    top = log_joint.max(0, keepdims=True)
    odds = xp.exp(xp.maximum(log_joint - top, -100))  # subnormal numbers are slow
    total = odds.sum(0, keepdims=True)
    return odds / total, (top + xp.log(total))[0]


def _maximize(groups: Groups, counts: ByComponent) -> GaussianMixture:
    """The M-step. A prior draws each covariance toward the pooled shape and keeps it off single
    points (as in Fraley and Raftery 2007)."""
    xp = namespace(counts)
    dim = groups.means.shape[1]
    totals = counts.sum(1)
    is_kept = totals > 1e-3 * xp.minimum(1, totals.max())
    if xp is np and not is_kept.all():
        return _maximize(groups, counts[is_kept])
    shares = xp.where(is_kept, totals, 0)
    shares /= shares.sum()
    totals = xp.where(is_kept, totals, 1)
    weights = counts / totals[:, None]

    means = matmul(weights, groups.means)
    centred = columns_of(groups.means)[None] - means[:, :, None]
    scatters = matmul(centred * weights[:, None], centred.mT)
    if groups.covariances is not None:
        flat = groups.covariances.reshape(len(groups.shares), -1)
        scatters += matmul(weights, flat).reshape(scatters.shape)
    rounding = 1e-14 * (scatters.trace(axis1=1, axis2=2) + 1e-14)
    scatters += rounding[:, None, None] * np.eye(dim)[None]

    pooled = _pooled(shares, scatters)
    precision = dense.inverse_of_square(dense.cholesky(pooled))
    sizes = matmul(scatters.reshape(len(shares), -1), precision.ravel()) / dim
    own = totals / (totals + COVARIANCE_PRIOR * dim)
    floor = xp.minimum(4 / totals**2, 1)  # the squared gap between neighbours among so many points
    borrowed = (1 - own) * sizes + floor
    loans = _limited(borrowed[:, None, None] * pooled[None], scatters, totals)
    return GaussianMixture.of(shares, means, own[:, None, None] * scatters + loans)


def _limited(
    loans: Float[Any, "k d d"], scatters: Float[Any, "k d d"], totals: Float[Any, " k"]
) -> Float[Any, "k d d"]:
    """In no direction does a large cluster borrow much more than its own variance.

    Where a column spans many orders of magnitude, the pooled shape would swamp the narrow clusters.
    The limit is a harmonic mean of the two matrices.
    """
    if scatters.shape[1] == 1:
        return loans
    xp = namespace(loans)
    most = MOST_BORROWED * scatters
    ratios = xp.linalg.solve(loans + most, most)
    limited = matmul(loans, ratios)
    # The determinant is small only if the loan exceeds its limit in some direction.
    is_swamped = (totals > SURE_CLUSTER) & (xp.linalg.det(ratios) < 0.5)
    return xp.where(is_swamped[:, None, None], (limited + limited.mT) / 2, loans)


def _pooled(shares: Float[Any, " k"], covariances: Float[Any, "k d d"]) -> Float[Any, "d d"]:
    """The covariance of a typical component: the mean shape, at the geometric mean scale."""
    xp = namespace(covariances)
    variances = covariances.trace(axis1=1, axis2=2)
    shape = ((shares / variances)[:, None, None] * covariances).sum(0)
    return shape * xp.exp(matmul(shares, xp.log(variances)))


def _without_the_least_useful(groups: Groups, estimate: Estimate) -> ByComponent:
    """Without a component, the others are scaled up and lose its part of each group."""
    xp = namespace(estimate)
    shares = estimate.mixture.shares
    responsibilities = estimate.responsibilities
    losses = xp.log(xp.maximum(1 - shares, _TINY))
    losses -= matmul(xp.log(xp.maximum(1 - responsibilities, _TINY)), groups.shares)
    is_dropped = is_first_least(xp.where(shares > 0, losses, np.inf))
    return _posterior(xp.where(is_dropped[:, None], -1 / _TINY, estimate.log_joint))[0]
