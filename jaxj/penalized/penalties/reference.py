"""Reference log-densities. The adapted penalty's prior mean is a combination of their bends.

They are one normal law for all the data, each cluster's own normal law, and powers of the
distance to each end of each column. Beta and gamma laws fall as such powers, and so do most
positive quantities. Their curvature has no bound at the end, so parabolas alone round it off.

A column that is uniform across the mesh has no powers, and its own margin is taken out of each
normal law. Otherwise the other columns' curvature would bend it too.

A polygon has only the first, since its clusters may lie across walls and its columns have no ends.
Censored rows on a line trade the clusters and the powers for a lognormal law.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend.arrays import matmul, namespace
from jaxj.geometry.facets import Stencils
from jaxj.mesh.chart import Chart
from jaxj.mesh.projection import corrections, simplex_means
from jaxj.penalized.penalties.log_scale import LogScale, skew
from jaxj.statistics import gaussian_mixture
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.gaussian_mixture import MAX_COMPONENTS, PILOT_GROUPS, GaussianMixture
from jaxj.statistics.groups import Groups, weighted_quantiles
from jaxj.statistics.uniformity import is_uniform

# The rows at each end whose spread is the tail's scale. Fewer are noisy, and more are no tail.
TAIL_ROWS = 8
# Where a density may vanish as a power, past the last row, in the tail's scale. The higher the
# power, the further out that is, and a combination of these stands for any place between.
END_MARGINS = 0.3, 2.0

NORMAL_SHAPES = 2  # which come first

Functions = Float[Any, "k vertices"]
Bends = Float[Any, "k hinges"]
Shares = Float[Any, "clusters simplices"]
Points = Float[Any, "n d"]


class Reference(NamedTuple):
    """Estimated from the data's moments on each simplex, so a summary gives the same.

    Attributes:
        ellipsoid: The whitened coordinates, in the mesh's local ones.
        overall: The mean and covariance of all the data, in whitened coordinates.
        mixture: The pilot mixture, likewise.
        ends: The first and the last observation along each column, in standard scores.
        tails: From each end to a few observations in.
        is_uniform: Whether each column is uniform across the mesh.
        log_scale: That of censored rows on a line, or None.
    """

    ellipsoid: Ellipsoid
    overall: Ellipsoid
    mixture: GaussianMixture
    ends: Float[Any, "2 d"]
    tails: Float[Any, "2 d"]
    is_uniform: Bool[Any, " d"]
    log_scale: LogScale | None

    @classmethod
    def of(
        cls, chart: Chart, ellipsoid: Ellipsoid, groups: Groups, size: Any, scale: LogScale | None
    ) -> "Reference":
        """The groups are in local coordinates."""
        white = ellipsoid.whiten_groups(groups)
        unit = Ellipsoid.unit(white.means)
        overall = unit.refined(unit.moments(white))
        to_scores = chart.to_scores(ellipsoid)
        points, shares = _by_column(white, to_scores)
        ends = _ends(points, shares, size)
        if chart.is_intrinsic:
            covariance = matmul(overall.colouring.T, overall.colouring)
            one = GaussianMixture.of(
                shares.sum(keepdims=True), overall.centre[None], covariance[None]
            )
            return cls(ellipsoid, overall, one, *ends, np.zeros(chart.dim, bool), scale)
        mixture = gaussian_mixture.pilot(white, size, PILOT_GROUPS[1])
        vertices = matmul(ellipsoid.whiten(chart.local()), to_scores).T
        lower, upper = vertices.min(1, keepdims=True), vertices.max(1, keepdims=True)
        is_flat = is_uniform((2 * points - lower - upper) / (upper - lower), shares, size)
        if scale is not None:
            is_flat &= scale.strength < 0.5
        return cls(ellipsoid, overall, mixture, *ends, is_flat, scale)

    @property
    def detail(self) -> Any:
        """How far the rows can be trusted to show clusters and ends, from 0 to 1."""
        return 1.0 if self.log_scale is None else 1 - self.log_scale.strength

    def vertices(self, chart: Chart) -> Float[Any, "vertices d"]:
        """In whitened coordinates."""
        return self.ellipsoid.whiten(chart.local())

    def responsibilities(self, chart: Chart) -> Shares:
        """Each cluster's share in each simplex."""
        return self.mixture.responsibilities(self._centres(chart))

    def shapes(self, chart: Chart, stencils: Stencils, responsibilities: Shares) -> Bends:
        """The bends of each reference log-density."""
        xp = namespace(self)
        normals = self._normal_shapes(chart, stencils, responsibilities)
        if chart.is_intrinsic:
            return normals[:1]
        normals *= float(not any(chart.topology.periodic))  # no normal law wraps
        powers = stencils.bends_of_each(self._powers(chart))
        if (scale := self.log_scale) is not None:
            lognormal, _ = scale.shape_and_skew(stencils)
            normals = xp.stack([normals[0], normals[1] + scale.strength * (lognormal - normals[1])])
        return xp.hstack([normals.T, self.detail * powers.T]).T  # as sparse products take it

    def _normal_shapes(self, chart: Chart, stencils: Stencils, responsibilities: Shares) -> Bends:
        """Of each law as the mesh can best represent it.

        Its interpolant would put more mass where the mesh is finer. A default mesh is finer where
        the sample happens to be denser, so the prior mean would follow the noise.
        """
        xp = namespace(self)
        centres = self._centres(chart)
        at_vertices = self._normals(chart, self.vertices(chart))
        sags = self._normals(chart, centres) - simplex_means(chart, at_vertices)
        sags = xp.stack([sags[0], (responsibilities * sags[1:]).sum(0)])
        log_masses = self.mixture.student_log_density(centres) + chart.log_volumes()
        lifts = corrections(chart, sags, log_masses)
        bends = stencils.bends_of_each(at_vertices)
        by_cluster = (at_hinges(chart, responsibilities) * bends[1:]).sum(0)
        return xp.stack([bends[0], by_cluster]) + stencils.bends_of_each(lifts)

    def alternatives(self, chart: Chart, stencils: Stencils, coefficients: Any) -> Bends:
        """The bends by which the prior mean could as well have differed, each worth a priori about
        one standard deviation. Bands allow for them.

        They are the shapes themselves, each entry of each normal law's whitened precision, a skew
        in each column, and a first harmonic along each periodic axis.
        """
        xp = namespace(self)
        z = self.vertices(chart)
        skews = stencils.bends_of_each(self._skews_and_harmonics(chart))
        quadratics = stencils.bends_of_each(_quadratics(self.overall.whiten(z).T))
        if chart.is_intrinsic:
            return xp.where(coefficients[0] > 0, xp.vstack([skews, quadratics]), 0)
        responsibilities = self.responsibilities(chart)
        shapes = self.shapes(chart, stencils, responsibilities)
        is_power = np.arange(len(shapes)) >= NORMAL_SHAPES
        uses_powers = (xp.where(is_power, coefficients, 0) > 0).any()
        parts = [xp.where(uses_powers, self.detail * shapes, 0), self.detail * skews]
        if (scale := self.log_scale) is not None:
            parts.append(scale.strength * scale.shape_and_skew(stencils))
        if not any(chart.topology.periodic):
            parts.append(quadratics)
            shares = self.detail * at_hinges(chart, responsibilities)
            for share, own in zip(shares, self.mixture.whiten(z), strict=True):
                parts.append(
                    coefficients[1] * share[None] * stencils.bends_of_each(_quadratics(own))
                )
        return xp.vstack(parts)

    def _centres(self, chart: Chart) -> Points:
        return simplex_means(chart, self.vertices(chart).T).T

    def _scores(self, chart: Chart, z: Points) -> Float[Any, "d n"]:
        return matmul(chart.to_scores(self.ellipsoid).T, z.T)

    def _normals(self, chart: Chart, z: Points) -> Float[Any, "laws n"]:
        """The overall normal law and each cluster's, without their margins in uniform columns."""
        xp = namespace(self)
        overall = matmul(self.overall.colouring.T, self.overall.colouring)
        covariances = xp.concatenate([overall[None], self.mixture.covariances])
        to_scores = chart.to_scores(self.ellipsoid)
        variances = (matmul(covariances, to_scores[None]) * to_scores[None]).sum(1)
        precisions = xp.where(self.is_uniform[None], 1 / variances, 0)
        margins = matmul(precisions, self._scores(chart, z) ** 2)  # up to an affine function
        squared_radii = xp.vstack([self.overall.squared_radii(z), self.mixture.squared_radii(z)])
        return (margins - squared_radii) / 2

    def _powers(self, chart: Chart) -> Functions:
        """The log of the distance to a margin past each end. Near the margin, it is the tangent."""
        xp = namespace(self)
        free = np.flatnonzero(np.logical_not(chart.topology.periodic))
        scores = self._scores(chart, self.vertices(chart))
        depths = (scores[None] - self.ends[..., None]) / self.tails[..., None]
        distances = 1 + depths[None, :, free] / np.reshape(END_MARGINS, (-1, 1, 1, 1))
        kept = xp.maximum(distances, 0.5)
        powers = xp.log(kept) + (distances - kept) / kept
        powers = xp.where(self.is_uniform[None, None, free, None], 0, powers)
        return powers.reshape(-1, depths.shape[-1])

    def _skews_and_harmonics(self, chart: Chart) -> Functions:
        xp = namespace(self)
        functions = []
        by_column = self._scores(chart, self.vertices(chart))
        for scores, wraps in zip(by_column, chart.topology.periodic, strict=True):
            if wraps:
                angles = 2 * np.pi * scores / xp.ptp(scores)
                functions += [xp.cos(angles), xp.sin(angles)]
            else:
                functions.append(skew(scores))
        return xp.stack(functions)


def at_hinges(chart: Chart, shares: Shares) -> Float[Any, "clusters hinges"]:
    """A hinge on a periodic seam belongs to both its sides."""
    first, second = (chart.topology.hinges // (chart.dim + 1)).T
    return (shares.take(first, 1) + shares.take(second, 1)) / 2


def is_normal(count: int) -> Bool[np.ndarray, " shapes"]:
    return np.arange(count) < NORMAL_SHAPES


def most_alternatives(dim: int) -> int:
    """A bound on the length of `Reference.alternatives`."""
    quadratics = (MAX_COMPONENTS + 1) * dim * (dim + 1) // 2
    return 2 * NORMAL_SHAPES + 2 * dim * (len(END_MARGINS) + 1) + quadratics


def _by_column(
    white: Groups, to_scores: Float[Any, "d d"]
) -> tuple[Float[Any, "d n"], Float[Any, " n"]]:
    """Each column's standard scores, and their shares. A group stands in as the two points of
    Gauss's rule for a uniform law."""
    xp = namespace(white)
    means = matmul(white.means, to_scores)
    deviations = xp.maximum(white.variances_along(to_scores), 0) ** 0.5
    points = xp.vstack([means - deviations, means + deviations]).T
    return points, xp.concatenate([white.shares, white.shares]) / 2


def _ends(
    points: Float[Any, "d n"], weights: Float[Any, " n"], size: Any
) -> tuple[Float[Any, "2 d"], Float[Any, "2 d"]]:
    xp = namespace(points)
    first = xp.where(weights[None] > 0, points, np.inf).min(1)
    last = xp.where(weights[None] > 0, points, -np.inf).max(1)
    ends = xp.stack([first, last])
    tail = xp.minimum(TAIL_ROWS / size, 0.5)
    # A compiled program has the empty simplices too, and a quantile must not pass through them.
    points = xp.where(weights[None] > 0, points, last[:, None])
    order = xp.argsort(points, axis=1)
    ordered = xp.take_along_axis(points, order, 1)
    inner = weighted_quantiles(ordered, weights[order], xp.stack([tail, 1 - tail])).T
    inward = np.array([[1.0], [-1.0]])
    return ends, inward * xp.maximum(inward * (inner - ends), 1e-12)


def _quadratics(z: Float[Any, "d n"]) -> Float[Any, "entries n"]:
    first, second = np.triu_indices(len(z))
    return z[first] * z[second] / 2
