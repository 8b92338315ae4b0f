"""Reference log-densities. The adapted penalty's prior mean is a combination of their bends.

They are one normal law for all the data, each cluster's own normal law, and powers of the
distance to each end of each column. Beta and gamma laws fall as such powers, and so do most
positive quantities. Their curvature has no bound at the end, so parabolas alone round it off.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj import _tuning as tuning
from jaxj._arrays import matmul, namespace
from jaxj.geometry.facets import Stencils
from jaxj.mesh.mapping import Mapping
from jaxj.statistics import gaussian_mixture
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.gaussian_mixture import GaussianMixture
from jaxj.statistics.groups import Groups, weighted_quantiles

NORMAL_SHAPES = 2  # which come first

Functions = Float[Any, "k vertices"]
Bends = Float[Any, "k hinges"]
Shares = Float[Any, "clusters hinges"]


class Reference(NamedTuple):
    """Estimated from the data's moments on each simplex, so a summary gives the same.

    Attributes:
        ellipsoid: The whitened coordinates, in the mesh's local ones.
        overall: The mean and covariance of all the data, in whitened coordinates.
        mixture: The pilot mixture, likewise.
        ends: The first and the last observation along each column, in standard scores.
        tails: From each end to a few observations in.
    """

    ellipsoid: Ellipsoid
    overall: Ellipsoid
    mixture: GaussianMixture
    ends: Float[Any, "2 d"]
    tails: Float[Any, "2 d"]

    @classmethod
    def of(cls, mapping: Mapping, ellipsoid: Ellipsoid, groups: Groups, size: Any) -> "Reference":
        """The groups are in local coordinates."""
        white = ellipsoid.whiten_groups(groups)
        unit = Ellipsoid.unit(white.means)
        overall = unit.refined(unit.moments(white))
        ends, tails = _ends(white, mapping.to_scores(ellipsoid), size)
        return cls(
            ellipsoid,
            overall,
            gaussian_mixture.pilot(white, size, tuning.PILOT_GROUPS[1]),
            ends,
            tails,
        )

    def vertices(self, mapping: Mapping) -> Float[Any, "vertices d"]:
        """In whitened coordinates."""
        return self.ellipsoid.whiten(mapping.local())

    def responsibilities(self, mapping: Mapping) -> Shares:
        """Each cluster's share in each hinge. One on a periodic seam belongs to both its sides."""
        centres = self.vertices(mapping)[mapping.simplices].mean(1)
        by_simplex = self.mixture.responsibilities(centres)
        first, second = (mapping.topology.hinges // (mapping.dim + 1)).T
        return (by_simplex[:, first] + by_simplex[:, second]) / 2

    def shapes(self, mapping: Mapping, stencils: Stencils, responsibilities: Shares) -> Bends:
        """The bends of each reference log-density."""
        xp = namespace(self)
        z = self.vertices(mapping)
        one_normal = stencils.bends(-self.overall.squared_radii(z) / 2)
        by_cluster = stencils.bends_of_each(-self.mixture.squared_radii(z) / 2)
        normals = xp.stack([one_normal, (responsibilities * by_cluster).sum(0)])
        normals *= float(not any(mapping.topology.periodic))  # no normal law wraps
        return xp.vstack([normals, stencils.bends_of_each(self._powers(mapping))])

    def alternatives(self, mapping: Mapping, stencils: Stencils, coefficients: Any) -> Bends:
        """The bends by which the prior mean could as well have differed, each worth a priori about
        one standard deviation. Bands allow for them.

        They are the shapes themselves, each entry of each normal law's whitened precision, a skew
        in each column, and a first harmonic along each periodic axis.
        """
        xp = namespace(self)
        z = self.vertices(mapping)
        responsibilities = self.responsibilities(mapping)
        shapes = self.shapes(mapping, stencils, responsibilities)
        is_power = np.arange(len(shapes)) >= NORMAL_SHAPES
        uses_powers = (xp.where(is_power, coefficients, 0) > 0).any()
        parts = [shapes * uses_powers.astype(shapes.dtype)]
        parts.append(stencils.bends_of_each(self._skews_and_harmonics(mapping)))
        if not any(mapping.topology.periodic):
            parts.append(stencils.bends_of_each(_quadratics(self.overall.whiten(z).T)))
            for share, own in zip(responsibilities, self.mixture.whiten(z), strict=True):
                parts.append(
                    coefficients[1] * share[None] * stencils.bends_of_each(_quadratics(own))
                )
        return xp.vstack(parts)

    def _scores(self, mapping: Mapping) -> Float[Any, "d vertices"]:
        return matmul(self.vertices(mapping), mapping.to_scores(self.ellipsoid)).T

    def _powers(self, mapping: Mapping) -> Functions:
        """The log of the distance to a margin past each end. Near the margin, it is the tangent."""
        xp = namespace(self)
        free = np.flatnonzero(np.logical_not(mapping.topology.periodic))
        depths = (self._scores(mapping)[None] - self.ends[..., None]) / self.tails[..., None]
        distances = 1 + depths[None, :, free] / np.reshape(tuning.END_MARGINS, (-1, 1, 1, 1))
        kept = xp.maximum(distances, 0.5)
        return (xp.log(kept) + (distances - kept) / kept).reshape(-1, depths.shape[-1])

    def _skews_and_harmonics(self, mapping: Mapping) -> Functions:
        xp = namespace(self)
        functions = []
        for scores, wraps in zip(self._scores(mapping), mapping.topology.periodic, strict=True):
            if wraps:
                angles = 2 * np.pi * scores / xp.ptp(scores)
                functions += [xp.cos(angles), xp.sin(angles)]
            else:
                functions.append((2 * xp.arcsinh(scores / 2)) ** 3 / 6)  # flatter in the tails
        return xp.stack(functions)


def is_normal(count: int) -> Bool[np.ndarray, " shapes"]:
    return np.arange(count) < NORMAL_SHAPES


def most_alternatives(dim: int) -> int:
    """A bound on the length of `Reference.alternatives`."""
    quadratics = (tuning.MAX_COMPONENTS + 1) * dim * (dim + 1) // 2
    return NORMAL_SHAPES + 2 * dim * (len(tuning.END_MARGINS) + 1) + quadratics


def _ends(
    white: Groups, to_scores: Float[Any, "d d"], size: Any
) -> tuple[Float[Any, "2 d"], Float[Any, "2 d"]]:
    """Each group stands in as the two points of Gauss's rule for a uniform law."""
    xp = namespace(white)
    means = matmul(white.means, to_scores)
    deviations = xp.maximum(white.variances_along(to_scores), 0) ** 0.5
    is_occupied = (white.shares > 0)[:, None]
    first = xp.where(is_occupied, means - deviations, np.inf).min(0)
    last = xp.where(is_occupied, means + deviations, -np.inf).max(0)
    ends = xp.stack([first, last])

    points = xp.vstack([means - deviations, means + deviations]).T
    weights = xp.concatenate([white.shares, white.shares])
    tail = xp.minimum(tuning.TAIL_ROWS / size, 0.5)
    order = xp.argsort(points, axis=1)
    ordered = xp.take_along_axis(points, order, 1)
    inner = weighted_quantiles(ordered, weights[order], xp.stack([tail, 1 - tail])).T
    inward = np.array([[1.0], [-1.0]])
    return ends, inward * xp.maximum(inward * (inner - ends), 1e-12)


def _quadratics(z: Float[Any, "d n"]) -> Float[Any, "entries n"]:
    first, second = np.triu_indices(len(z))
    return z[first] * z[second] / 2
