"""Weighted points, each of which may stand for a group of observations."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import matmul, namespace


class Groups(NamedTuple):
    """Each group's share of the sample, its mean, and the covariance within it, if it has any."""

    shares: Float[Any, " n"]
    means: Float[Any, "n d"]
    covariances: Float[Any, "n d d"] | None = None

    def variances_along(self, axes: Float[Any, "d k"]) -> Float[Any, "n k"]:
        """Within each group, of its inner product with each of the axes."""
        assert self.covariances is not None
        return (matmul(self.covariances, axes) * axes[None]).sum(1)

    def thinned(self, most: int) -> "Groups":
        """At most `most` groups, by systematic sampling (Madow 1949).

        A group with a share of 1/`most` or more is sure to be kept, and keeps its share. NumPy
        also drops the groups that are empty or were picked twice.
        """
        xp = namespace(self)
        shares = self.shares
        picked = xp.flatnonzero(shares) if xp is np else xp.arange(len(shares))
        if len(shares) > most:
            is_needed = (shares > 0).sum() > most
            chances = xp.where(is_needed, xp.minimum(most * shares, 1), xp.sign(shares))
            # An irrational phase keeps the picks off the ends of equal shares.
            places = xp.arange(most, dtype=shares.dtype) + 2**-0.5
            picked = xp.searchsorted(xp.cumsum(chances), places)
            shares = xp.append(shares / xp.where(shares > 0, chances, 1), 0)
        shares = shares[picked]
        if xp is np:
            picked, shares = picked[shares > 0], shares[shares > 0]
        picked = xp.minimum(picked, len(self.shares) - 1)
        within = None if self.covariances is None else self.covariances[picked]
        return Groups(shares / shares.sum(), self.means[picked], within)


def weighted_quantiles(
    ordered: Float[Any, "*batch k"], weights: Float[Any, "*batch k"], p: Float[Any, " q"]
) -> Float[Any, "*batch q"]:
    """Linear between the middles of the steps, and so continuous in the data."""
    xp = namespace(ordered, weights, p)
    if ordered.ndim > 1 and xp is not np:
        return jax.vmap(weighted_quantiles, (0, 0, None))(ordered, weights, p)
    if ordered.ndim > 1:
        return np.stack([weighted_quantiles(*row, p) for row in zip(ordered, weights, strict=True)])
    totals = xp.cumsum(weights)
    return xp.interp(p * totals[-1], totals - weights / 2, ordered)
