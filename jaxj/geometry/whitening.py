"""Coordinates in which a cloud of points has mean zero and covariance I."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._arrays import AnyArray, matmul, namespace


class Ellipsoid(NamedTuple):
    """A centre and a covariance, `colouring.T @ colouring`."""

    centre: Float[Any, " d"]
    colouring: Float[Any, "d d"]

    @classmethod
    def of(
        cls, points: Float[AnyArray, "n d"], weights: Float[AnyArray, " n"] | None = None
    ) -> "Ellipsoid":
        """The mean and covariance. QR resolves a thin cloud that the covariance would lose."""
        xp = namespace(points)
        weights = xp.ones(len(points), points.dtype) if weights is None else weights
        shares = weights / weights.sum()
        centre = points[0] + matmul(shares, points - points[:1])
        factor = xp.linalg.qr((points - centre[None]) * xp.sqrt(shares)[:, None], mode="r")
        return cls(centre, factor * xp.sign(xp.diagonal(factor))[:, None])

    @classmethod
    def robust(
        cls, points: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"], size: float
    ) -> "Ellipsoid":
        """Huber's estimate, which a few far points cannot stretch."""
        plain = ellipsoid = cls.of(points, weights)
        cap = huber_cap(size, points.shape[1])
        for _ in range(60):
            trust = huber_weights(ellipsoid.squared_radii(points), cap)
            previous, ellipsoid = ellipsoid, cls.of(points, weights * trust)
            if (ellipsoid.colouring.diagonal() < 1e-11 * plain.colouring.diagonal()).any():
                break
            shrinkage = np.linalg.svd(ellipsoid.colouring @ previous.whitening, compute_uv=False)
            if shrinkage[-1] ** 2 > 0.95:
                return ellipsoid
        return plain  # nearly all points are tied, and the estimate was shrinking onto them

    @property
    def whitening(self) -> Float[Any, "d d"]:
        return namespace(self).linalg.inv(self.colouring)

    @property
    def log_scale(self) -> Float[Any, ""]:
        """The log of the volume of a whitened unit cube, if the colouring is triangular."""
        xp = namespace(self)
        return xp.log(xp.diagonal(self.colouring)).sum()

    def whiten(self, points: Float[AnyArray, "n d"]) -> Float[Any, "n d"]:
        return matmul(points - self.centre[None], self.whitening)

    def squared_radii(self, points: Float[AnyArray, "n d"]) -> Float[Any, " n"]:
        return (self.whiten(points) ** 2).sum(1)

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


def huber_cap(size: Any, dim: int) -> Any:
    """The squared radius past which a point of a sample of this size counts as far."""
    return namespace(size).clip(size / 5, 2 * dim + 2, 30)


def huber_weights(squared_radii: Float[AnyArray, " n"], cap: Any) -> Float[Any, " n"]:
    """Weights under which a point past the squared radius `cap` counts as if it were on it."""
    return 1 / namespace(squared_radii, cap).maximum(1, squared_radii / cap)
