"""A mean and a covariance, and the coordinates in which they are 0 and I."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, dot, matmul, namespace
from jaxj.linalg import dense
from jaxj.statistics.groups import Groups

_PASSES = 4  # each resolves a direction that is thinner by the square root of the precision
_REWEIGHTINGS = 30  # enough to shake off a point 1e9 deviations out, among a hundred


class Moments(NamedTuple):
    """E z and E z zᵀ in some whitened coordinates, and the precision of their sums."""

    first: Float[Any, " d"]
    second: Float[Any, "d d"]
    eps: float


class Ellipsoid(NamedTuple):
    """A centre and a covariance, `colouring.T @ colouring`.

    The colouring is upper triangular, except in a frame that was `aligned` on the host.
    """

    centre: Float[Any, " d"]
    colouring: Float[Any, "d d"]

    @classmethod
    def unit(cls, points: Float[AnyArray, "n d"]) -> "Ellipsoid":
        """The one that leaves these points' coordinates as they are."""
        xp = namespace(points)
        return cls(xp.zeros_like(points[0]), xp.eye(points.shape[1], dtype=points.dtype))

    @classmethod
    def from_moments(
        cls,
        moments: Callable[["Ellipsoid"], Moments],
        lower: Float[AnyArray, " d"],
        upper: Float[AnyArray, " d"],
    ) -> "Ellipsoid":
        """The mean and covariance of data in a box, from sums alone.

        Each pass whitens with the last result, and so resolves a thin cloud that one covariance
        matrix would lose. That is iterated Cholesky QR (Fukaya et al. 2020).
        """
        xp = namespace(lower)

        def is_resolved(before: Ellipsoid, after: Ellipsoid) -> bool:
            return bool((after.colouring.diagonal() > before.colouring.diagonal() / 30).all())

        box = cls(lower + (upper - lower) / 2, xp.diag(xp.where(upper > lower, upper - lower, 1)))
        return loops.repeat(xp, _PASSES, lambda last: last.refined(moments(last)), box, is_resolved)

    @classmethod
    def of(
        cls, points: Float[AnyArray, "n d"], weights: Float[AnyArray, " n"] | None = None
    ) -> "Ellipsoid":
        """The mean and covariance."""
        weights = namespace(points).ones(len(points), points.dtype) if weights is None else weights
        groups = Groups(weights, points)
        return cls.from_moments(lambda last: last.moments(groups), points.min(0), points.max(0))

    @classmethod
    def robust(cls, groups: Groups, size: Any) -> "Ellipsoid":
        """Huber's M-estimate, which a few far points cannot stretch (Maronna 1976)."""
        xp = namespace(groups, size)
        dim = groups.means.shape[1]
        cap = xp.clip(size / 5, 2 * dim + 2, 30)  # squared, and under the share of a few points

        def reweigh(state: tuple[Ellipsoid, Any]) -> tuple[Ellipsoid, Any]:
            last, its_cap = state
            return last.refined(last.moments(last.capped(groups, its_cap))), cap

        def is_same(before: tuple[Any, Any], after: tuple[Any, Any], tol: float = 1e-6) -> Any:
            ratios = after[0].colouring.diagonal() / before[0].colouring.diagonal()
            return (abs(ratios - 1) < tol).all() & (before[1] == after[1])

        uncapped = cls.unit(groups.means), xp.full_like(cap, np.inf)
        last = loops.repeat(xp, 1 + _REWEIGHTINGS, reweigh, uncapped, is_same)
        if groups.covariances is not None:
            return last[0]
        # Where nearly all points are tied, the estimate shrinks onto them without end.
        return loops.select(xp, is_same(last, reweigh(last), 0.05), last, reweigh(uncapped))[0]

    def moments(self, groups: Groups) -> Moments:
        """Of groups whose shares need not sum to one, in this ellipsoid's coordinates."""
        shares = groups.shares / groups.shares.sum()
        whitening = self.whitening
        z = matmul(groups.means - self.centre[None], whitening)
        second = matmul(z.T, shares[:, None] * z)
        if groups.covariances is not None:
            within = matmul(shares, groups.covariances.reshape(len(shares), -1))
            second += matmul(whitening.T, matmul(within.reshape(second.shape), whitening))
        return Moments(matmul(shares, z), second, float(np.finfo(z.dtype).eps))

    def refined(self, moments: Moments) -> "Ellipsoid":
        """The ellipsoid of data that have these moments in this one's coordinates."""
        xp = namespace(self, moments)
        mean, second, eps = moments
        rounding = 64 * eps * xp.diag(second.diagonal() + eps)
        factor = dense.cholesky(second - xp.outer(mean, mean) + rounding)
        centre = self.centre + matmul(mean, self.colouring)
        return Ellipsoid(centre, matmul(factor.T, self.colouring))

    def capped(self, groups: Groups, cap: Any) -> Groups:
        """The groups, with those past the squared radius `cap` counting as if they were on it."""
        squared_radii = self.squared_radii(groups.means)
        if groups.covariances is not None:
            precision = matmul(self.whitening, self.whitening.T)
            flat = groups.covariances.reshape(len(squared_radii), -1)
            squared_radii += matmul(flat, precision.ravel())
        excess = namespace(groups, cap).maximum(1, squared_radii / cap)
        return groups._replace(shares=groups.shares / excess)

    @property
    def whitening(self) -> Float[Any, "d d"]:
        return dense.inverse(self.colouring.T).T

    @property
    def deviations(self) -> Float[Any, " d"]:
        """The standard deviation along each axis."""
        units = abs(self.colouring).max(0)  # kept apart, since their squares may underflow
        return units * ((self.colouring / units[None]) ** 2).sum(0) ** 0.5

    @property
    def log_scale(self) -> Float[Any, ""]:
        """The log of the volume of a whitened unit cube, if the colouring is triangular."""
        xp = namespace(self)
        return xp.log(xp.diagonal(self.colouring)).sum()

    def whiten(self, points: Float[AnyArray, "n d"]) -> Float[Any, "n d"]:
        return matmul(points - self.centre[None], self.whitening)

    def whiten_groups(self, groups: Groups) -> Groups:
        whitening = self.whitening[None]
        within = groups.covariances
        within = None if within is None else matmul(whitening.mT, matmul(within, whitening))
        return Groups(groups.shares, self.whiten(groups.means), within)

    def squared_radii(self, points: Float[AnyArray, "n d"]) -> Float[Any, " n"]:
        z = self.whiten(points)
        return dot(z, z)

    def aligned(self, columns: np.ndarray) -> "Ellipsoid":
        """Nearly the same, in coordinates that have each of the masked columns as an axis."""
        order = np.argsort(~columns, kind="stable")
        count = columns.sum()
        factor = np.asarray(np.linalg.qr(self.colouring[:, order], mode="r"))
        factor *= np.sign(factor.diagonal())[:, None]
        block = factor[:count, :count]
        deviations = np.diag(np.linalg.norm(block, axis=0))
        factor[:count] = deviations @ np.linalg.solve(block, factor[:count])
        factor[:count, :count] = deviations
        back = np.argsort(order)
        return Ellipsoid(self.centre, factor[np.ix_(back, back)])
