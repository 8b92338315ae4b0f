"""The mean and covariance of the data, found from a summary's moments."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxj import _loops
from jaxj._arrays import AnyArray, combine, matmul, namespace
from jaxj.geometry.whitening import Ellipsoid, huber_cap, huber_weights
from jaxj.linalg import dense
from jaxj.mesh.mapping import Mapping

_OUTLYING = 100  # the squared radius past which a simplex's data are pulled in
_REWEIGHTINGS = 20


def ellipsoid_of(
    mapping: Mapping, moments: Float[AnyArray, "simplices d+1 d+1"], size: Any
) -> tuple[Ellipsoid, Bool[Any, ""]]:
    """The sample's ellipsoid in local coordinates, which far outliers cannot stretch, and whether
    it has full rank."""
    xp = namespace(mapping, moments)
    dim = mapping.dim
    corners = mapping.local()[mapping.simplices]
    centres = corners.mean(1)
    arms = corners - centres[:, None]
    shares = moments.sum((1, 2))
    first = combine(moments.sum(2), arms)
    second = matmul(arms.mT, matmul(moments, arms))
    cells = shares[:, None, None] * matmul(arms.mT, arms) / (dim + 1) / (dim + 2)

    def average(trust: Float[Any, " simplices"], terms: Float[Any, "simplices ..."]) -> Any:
        flat = matmul(trust, terms.reshape(len(terms), -1)) / matmul(trust, shares)
        return flat.reshape(terms.shape[1:])

    def scatter(trust: Float[Any, " simplices"]) -> tuple[Any, Float[Any, "simplices d d"]]:
        """The mean, and each simplex's scatter about it."""
        mean = average(trust, shares[:, None] * centres + first)
        offsets = centres - mean[None]
        cross = offsets[..., None] * (first + shares[:, None] * offsets / 2)[:, None]
        return mean, second + cross + cross.mT

    def reweigh(squared_radii: Float[Any, " simplices"]) -> Float[Any, " simplices"]:
        trust = huber_weights(squared_radii, huber_cap(size, dim))
        _, scatters = scatter(trust)
        # The cells' own size keeps the metric from shrinking onto a heap of ties.
        precision = dense.inverse_of_square(dense.cholesky(average(trust, scatters + cells)))
        occupied = shares > 1e-15
        totals = matmul(scatters.reshape(len(shares), -1), precision.ravel())
        return xp.where(occupied, totals / xp.where(occupied, shares, 1), 0)

    squared_radii = _loops.repeat(xp, _REWEIGHTINGS, reweigh, xp.zeros_like(shares))
    trust = huber_weights(squared_radii, _OUTLYING)
    mean, scatters = scatter(trust)
    covariance = average(trust, scatters)
    factor = dense.cholesky((covariance + covariance.T) / 2)
    noise = 32 * np.finfo(factor.dtype).eps * xp.diagonal(covariance + average(trust, cells))
    return Ellipsoid(mean, factor.T), (xp.diagonal(factor) ** 2 > noise).all()
