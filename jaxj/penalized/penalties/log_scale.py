"""A log scale for the curvature penalty, for censored rows on a line.

Censored rows hold too little to teach a penalty how its weight should vary. Times and
concentrations are smooth in u = log |x − origin|, so the weights start from that, and powers of the
distance are free. As fewer rows are censored the origin recedes, and u becomes x itself.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import by_columns, log_sum_exp, matmul, namespace
from jaxj.geometry.facets import Stencils
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.statistics.groups import Groups, weighted_quantiles

# The least and the most by which a log scale's origin lies below the mesh, over the median's
# distance from there. A nearer one gains nothing. A further one oversmooths the rise from zero.
SHIFTS = 0.01, 0.3
# The most rows that the choice of that origin takes the imputed ones to be worth.
SHIFT_ROWS = 100
# The share of censored rows at which the scale has its full strength. With a few, the fit is to be
# that of exact rows, and a trial with a quarter censored already gains from it.
FULLY_CENSORED = 0.25

_TRIALS = 16  # of the origin, evenly on a log scale


class LogScale(NamedTuple):
    """The standard score of u at the vertices, and from 0 to 1 how far it stands in for x."""

    scores: Vector
    strength: Scalar

    @classmethod
    def of(cls, chart: Chart, groups: Groups, size: Scalar, censored: Scalar) -> "LogScale":
        """For this share of `censored` rows. The origin lies past the end of the mesh that is
        nearer to the median. At full strength it makes u about normal (Box and Cox 1964)."""
        xp = namespace(chart, groups)
        places = chart.local()[:, 0]
        spreads = groups.variances_along(xp.ones((1, 1), places.dtype))[:, 0] ** 0.5
        points = xp.concatenate([groups.means[:, 0] - spreads, groups.means[:, 0] + spreads])
        shares = xp.tile(groups.shares, 2) / (2 * groups.shares.sum())
        order = xp.argsort(points)
        (median,) = weighted_quantiles(points[order], shares[order], xp.asarray([0.5]))
        end = xp.where(2 * median < places.min() + places.max(), places.min(), places.max())
        depths, at_vertices = (((x - end) / (median - end)).clip(0) for x in (points, places))

        def moments(u: Float[Any, "... n"]) -> tuple[Any, Any]:
            mean = matmul(u, shares)
            return mean, matmul((u - mean[..., None]) ** 2, shares) ** 0.5

        log_shifts = np.log(np.geomspace(*SHIFTS, _TRIALS))
        means, deviations = moments(xp.log(depths[None] + np.exp(log_shifts)[:, None]))
        fits = -xp.minimum(size, SHIFT_ROWS) * (means + xp.log(deviations))
        strength = xp.clip(censored / FULLY_CENSORED, 1e-9, 1)
        shift = xp.exp(matmul(xp.exp(fits - log_sum_exp(fits)), log_shifts)) / strength**2
        mean, deviation = moments(xp.log1p(depths / shift))
        return cls((xp.log1p(at_vertices / shift) - mean) / deviation, strength)

    def plain(self, stencils: Stencils) -> tuple[Stencils, PerHinge]:
        """The stencils and weights of ¼ ∫ ψ″² over the score, on the hinges of these stencils."""
        xp = namespace(self)
        first, second, apex = self.scores[stencils.vertices].T
        # The vertex that a hinge's two segments share is the nearer to the apex.
        reach = xp.minimum(abs(apex - first), abs(apex - second))
        span = xp.maximum(abs(apex - first), abs(apex - second))
        along = (apex - first) / (second - first)
        weights = xp.column_stack([along - 1, -along, xp.ones_like(along)])
        return Stencils(stencils.vertices, by_columns(weights)), 1 / (reach**2 * span)

    def shape_and_skew(self, stencils: Stencils) -> Float[Any, "2 hinges"]:
        """The bends of the lognormal law, and of a skew in u."""
        functions = namespace(self).stack([-(self.scores**2) / 2, skew(self.scores)])
        return stencils.bends_of_each(functions)


def skew(scores: Vector) -> Vector:
    """A cubic that is flatter in the tails."""
    return (2 * namespace(scores).arcsinh(scores / 2)) ** 3 / 6
