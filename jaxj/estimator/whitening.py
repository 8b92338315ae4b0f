"""The coordinates in which penalties are measured, found from a summary's moments."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxj._arrays import matmul
from jaxj.mesh import Mesh

_OUTLYING = 100  # the squared radius past which a simplex's data are pulled in


class Whitening(NamedTuple):
    """The data's mean and covariance, `factor @ factor.T`, in the mesh's local coordinates."""

    mean: Float[Array, " d"]
    factor: Float[Array, "d d"]
    full_rank: Bool[Array, ""]

    def squared_radii(self, local: Float[Array, "n d"]) -> Float[Array, " n"]:
        return (matmul(local - self.mean[None], jnp.linalg.inv(self.factor).T) ** 2).sum(1)

    @property
    def log_scale(self) -> Float[Array, ""]:
        """The log of the local volume of a whitened unit cube."""
        return jnp.log(jnp.diagonal(self.factor)).sum()


def whitening_of(mesh: Mesh, moments: Float[Array, "simplices d+1 d+1"], size: Array) -> Whitening:
    """The sample mean and covariance, except that far outliers cannot stretch them."""
    corners = mesh._local()[mesh.simplices]
    centres = corners.mean(1)
    arms = corners - centres[:, None]
    shares = moments.sum((1, 2))
    first = (moments.sum(2)[..., None] * arms).sum(1)
    second = matmul(arms.mT, matmul(moments, arms))
    cells = shares[:, None, None] * matmul(arms.mT, arms) / (mesh.dim + 1) / (mesh.dim + 2)

    def scatter(trust: Float[Array, " simplices"]) -> tuple[Array, Array, Array]:
        """The mean, each simplex's scatter about it, and the trust scaled to a total of one."""
        trust = trust / matmul(trust, shares)
        mean = matmul(trust, shares[:, None] * centres + first)
        offsets = centres - mean[None]
        cross = offsets[..., None] * (first + shares[:, None] * offsets / 2)[:, None]
        return mean, second + cross + cross.mT, trust[:, None, None]

    def reweigh(radii: Float[Array, " simplices"], unused: None) -> tuple[Array, None]:
        cap = jnp.clip(size / 5, 2 * mesh.dim + 2, 30)
        _, scatters, trust = scatter(1 / jnp.maximum(1, radii / cap))
        # The cells' own size keeps the metric from shrinking onto a heap of ties.
        precision = jnp.linalg.inv((trust * (scatters + cells)).sum(0))
        occupied = shares > 1e-15
        radii = (scatters * precision[None]).sum((1, 2)) / jnp.where(occupied, shares, 1)
        return jnp.where(occupied, radii, 0), None

    radii = lax.scan(reweigh, jnp.zeros_like(shares), length=20)[0]
    mean, scatters, trust = scatter(1 / jnp.maximum(1, radii / _OUTLYING))
    covariance = (trust * scatters).sum(0)
    factor = jnp.linalg.cholesky(covariance)
    noise = 32 * jnp.finfo(factor.dtype).eps * jnp.diagonal(covariance + (trust * cells).sum(0))
    return Whitening(mean, factor, (jnp.diagonal(factor) ** 2 > noise).all())
