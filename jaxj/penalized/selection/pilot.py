"""A rough Gaussian mixture, which tells the mesh and the penalty each place's scale and shape.

EM starts with many components and drops the least useful in turn. BIC picks among the results.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxj._arrays import log_sum_exp

_MAX_POINTS = 2500
_MAX_COMPONENTS = 10
_BIC_SHARE = 0.55  # a pilot loses less by a spare component than by a missing one
_PRIOR_POINTS = 0.5  # per dimension, that draw a covariance toward the typical shape
_TAILS = 10  # Student's degrees of freedom
_STRAY_POINTS = 2.5
_STRAY_WIDTH = 0.2  # of a stray's distance from the nearest cluster
_FIRST_STEPS = 25
_LATER_STEPS = 8

Points = Float[np.ndarray, "n d"]


class Pilot(NamedTuple):
    shares: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k d"]
    covariances: Float[np.ndarray, "k d d"]

    @classmethod
    def of(cls, z: Points, weights: Float[np.ndarray, " n"], size: float) -> "Pilot":
        """The points are roughly whitened, and their weights sum to one."""
        z, weights = thin(z, weights, _MAX_POINTS)
        size = min(size, _MAX_POINTS)
        dim = z.shape[1]
        parameters = (dim + 1) * (dim + 2) / 2
        count = int(np.clip(round(size, 3) / (2 * parameters), 1, min(_MAX_COMPONENTS, len(z))))
        pilot = _improve(z, weights * size, _seed(z, weights, count), _FIRST_STEPS)
        candidates = []
        while True:
            joint = pilot.log_joint(z)
            memberships, log_density = _normalize(joint)
            cost = _BIC_SHARE * len(joint) * parameters * np.log(size) / 2
            candidates.append((size * weights @ log_density - cost, pilot))
            if len(joint) == 1:
                return _widen_strays(max(candidates, key=lambda candidate: candidate[0])[1], size)
            # Without a component, the rest are scaled up and lose its part of each point.
            losses = np.log1p(-pilot.shares) - np.log((1 - memberships).clip(1e-300)) @ weights
            memberships, _ = _normalize(np.delete(joint, losses.argmin(), 0))
            pilot = _improve(z, weights * size, memberships, _LATER_STEPS)

    def log_joint(self, z: Points) -> Float[np.ndarray, "k n"]:
        """Up to a constant."""
        factors = np.linalg.cholesky(self.covariances)
        white = np.linalg.inv(factors) @ (np.ascontiguousarray(z.T) - self.means[:, :, None])
        squares = np.einsum("kdn,kdn->kn", white, white)
        log_scales = np.log(factors.diagonal(axis1=1, axis2=2)).sum(1)
        return (np.log(self.shares) - log_scales)[:, None] - squares / 2

    def memberships(self, z: Points) -> Float[np.ndarray, "k n"]:
        """With Student's tails, under which a far point is shared rather than given to one."""
        return _normalize(self._with_heavy_tails(z))[0]

    def log_density(self, z: Points) -> Float[np.ndarray, " n"]:
        """Up to a constant, and with those tails, which make it a safe start."""
        return log_sum_exp(self._with_heavy_tails(z).T)

    def _with_heavy_tails(self, z: Points) -> Float[np.ndarray, "k n"]:
        peaks = (np.log(self.shares) - z.shape[1] * np.log(self.scales))[:, None]
        squares = 2 * (peaks - self.log_joint(z)).clip(0)
        return peaks - (_TAILS + z.shape[1]) / 2 * np.log1p(squares / _TAILS)

    @property
    def scales(self) -> Float[np.ndarray, " k"]:
        """Each component's geometric mean deviation."""
        return np.exp(np.linalg.slogdet(self.covariances)[1] / 2 / self.means.shape[1])

    def pooled(self) -> Float[np.ndarray, "d d"]:
        """The covariance of a typical component: the mean shape, at the geometric mean scale."""
        return _pooled(self.shares, self.covariances)

    def sample(self, count: int, widening: float) -> Points:
        rng = np.random.default_rng(0)
        noise = widening * rng.normal(size=(count, self.means.shape[1]))
        chosen = np.searchsorted(np.cumsum(self.shares), (np.arange(count) + 0.5) / count)
        factors = np.linalg.cholesky(self.covariances)
        return self.means[chosen] + np.einsum("nij,nj->ni", factors[chosen], noise)


def thin(
    points: Points, weights: Float[np.ndarray, " n"], most: int
) -> tuple[Points, Float[np.ndarray, " k"]]:
    """At most `most` points, picked at even steps of weight."""
    if len(points) <= most:
        return points, weights
    picked = np.searchsorted(np.cumsum(weights), (np.arange(most) + 2**-0.5) / most)
    picked, counts = np.unique(picked, return_counts=True)
    return points[picked], counts / most


def _widen_strays(pilot: Pilot, size: float) -> Pilot:
    """A point or two far from all else say nothing of a scale, except their distance."""
    is_stray = pilot.shares * size < _STRAY_POINTS
    if is_stray.all():
        return pilot
    distances = cdist(pilot.means, pilot.means[~is_stray]).min(1)
    extra = (_STRAY_WIDTH * distances)[:, None, None] ** 2 * np.eye(pilot.means.shape[1])
    return pilot._replace(covariances=pilot.covariances + extra)


def _normalize(joint: Float[np.ndarray, "k n"]) -> tuple[np.ndarray, Float[np.ndarray, " n"]]:
    top = joint.max(0)
    odds = np.exp((joint - top).clip(-100))
    total = odds.sum(0)
    return odds / total, top + np.log(total)


def _pooled(shares: Float[np.ndarray, " k"], covariances: np.ndarray) -> Float[np.ndarray, "d d"]:
    variances = np.trace(covariances, axis1=1, axis2=2)
    shape = np.einsum("k,kij->ij", shares / variances, covariances)
    return shape * np.exp(shares @ np.log(variances))


def _seed(z: Points, weights: Float[np.ndarray, " n"], count: int) -> Float[np.ndarray, "k n"]:
    """Each point goes to the nearest of some centres, spread as k-means++ spreads them."""
    stretched = np.arcsinh(z)
    distances = np.full((count, len(z)), np.inf)
    for k, chance in enumerate(np.random.default_rng(0).random(count)):
        odds = np.cumsum(weights * (distances.min(0) if k else 1))
        centre = stretched[np.searchsorted(odds, chance * odds[-1])]
        distances[k] = np.linalg.norm(stretched - centre, axis=1)
    return (distances.argmin(0) == np.arange(count)[:, None]).astype(float)


def _improve(
    z: Points, counts: Float[np.ndarray, " n"], memberships: Float[np.ndarray, "k n"], steps: int
) -> Pilot:
    pilot = _maximize(z, memberships * counts)
    for _ in range(steps if len(pilot.shares) > 1 else 0):
        pilot = _maximize(z, _normalize(pilot.log_joint(z))[0] * counts)
    return pilot


def _maximize(z: Points, masses: Float[np.ndarray, "k n"]) -> Pilot:
    """A prior draws each covariance toward the typical shape, and keeps it off single points."""
    dim = z.shape[1]
    masses = masses[masses.sum(1) > min(0.1, masses.sum() / len(masses) / 2)]
    totals = masses.sum(1)
    shares = totals / totals.sum()
    means = masses @ z / totals[:, None]
    centred = np.ascontiguousarray(z.T) - means[:, :, None]
    scatters = (centred * masses[:, None]) @ centred.mT / totals[:, None, None]
    scatters += 1e-14 * (np.trace(scatters, axis1=1, axis2=2) + 1e-14)[:, None, None] * np.eye(dim)
    typical = _pooled(shares, scatters)
    sizes = np.einsum("ij,kij->k", np.linalg.inv(typical), scatters) / dim
    trust = (totals / (totals + _PRIOR_POINTS * dim))[:, None, None]
    floor = (4 / totals**2).clip(max=1)
    prior = sizes[:, None, None] * typical
    return Pilot(
        shares, means, trust * scatters + (1 - trust) * prior + floor[:, None, None] * typical
    )
