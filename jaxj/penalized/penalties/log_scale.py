"""The curvature penalty in u = log(x − origin), for censored rows on a line.

Censored rows hold too little to teach a penalty how its weight should vary. Times and
concentrations are smooth on a log scale, so the weights start from that. Powers of x − origin are
then free, and the prior mean combines a lognormal law and a normal one.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import by_columns, log_sum_exp, matmul, namespace
from jaxj.geometry.facets import Stencils
from jaxj.mesh.chart import Chart
from jaxj.penalized.penalties.adapted import AdaptedCurvature
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.reference import Bends
from jaxj.statistics.groups import Groups, weighted_quantiles

# The least and the most by which a log scale's origin lies below the mesh, over the median's
# distance from there. A nearer one gains nothing. A further one oversmooths the rise from zero.
SHIFTS = 0.01, 0.3
# The most rows that the choice of that origin takes the imputed ones to be worth.
SHIFT_ROWS = 100

_TRIALS = 16  # of the origin, evenly on a log scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogCurvature(AdaptedCurvature):
    """Its bends are measured in u, so a slope in x has a cost."""

    frees_affine_functions: ClassVar[bool] = False


class LogScale(NamedTuple):
    """Standard scores at the vertices, by the data's mean and deviation on each scale.

    Attributes:
        linear: Those of x.
        logarithmic: Those of u.
        deviation: That of u.
    """

    linear: Vector
    logarithmic: Vector
    deviation: Scalar

    @classmethod
    def of(cls, chart: Chart, groups: Groups, size: Scalar) -> "LogScale":
        """The origin lies below the mesh, where it makes u about normal (Box and Cox 1964)."""
        xp = namespace(chart, groups)
        places = chart.local()[:, 0]
        spreads = groups.variances_along(xp.ones((1, 1), places.dtype))[:, 0] ** 0.5
        points = xp.concatenate([groups.means[:, 0] - spreads, groups.means[:, 0] + spreads])
        shares = xp.tile(groups.shares, 2) / (2 * groups.shares.sum())
        depths = (points - places.min()).clip(0)
        order = xp.argsort(depths)
        (median,) = weighted_quantiles(depths[order], shares[order], xp.asarray([0.5]))

        def moments(x: Float[Any, "... n"]) -> tuple[Any, Any]:
            mean = matmul(x, shares)
            return mean, matmul((x - mean[..., None]) ** 2, shares) ** 0.5

        log_shifts = np.log(np.geomspace(*SHIFTS, _TRIALS))
        means, deviations = moments(xp.log(depths[None] / median + np.exp(log_shifts)[:, None]))
        fits = -xp.minimum(size, SHIFT_ROWS) * (means + xp.log(deviations))
        shift = median * xp.exp(matmul(xp.exp(fits - log_sum_exp(fits)), log_shifts))

        mean, deviation = moments(depths)
        log_mean, log_deviation = moments(xp.log(depths + shift))
        at_vertices = places - places.min()
        logarithmic = (xp.log(at_vertices + shift) - log_mean) / log_deviation
        return cls((at_vertices - mean) / deviation, logarithmic, log_deviation)

    def plain(self, stencils: Stencils) -> Curvature:
        """¼ ∫ ψ″² over the standard score of u, on the hinges of these stencils."""
        xp = namespace(self)
        first, second, apex = self.logarithmic[stencils.vertices].T
        # The vertex that a hinge's two segments share is the nearer to the apex.
        reach = xp.minimum(abs(apex - first), abs(apex - second))
        span = xp.maximum(abs(apex - first), abs(apex - second))
        along = (apex - first) / (second - first)
        weights = xp.column_stack([along - 1, -along, xp.ones_like(along)])
        return Curvature(Stencils(stencils.vertices, by_columns(weights)), 1 / (reach**2 * span))

    def shapes(self, stencils: Stencils) -> Bends:
        """The bends of the lognormal law and of the normal one."""
        scores = namespace(self).stack([self.logarithmic, self.linear])
        return stencils.bends_of_each(-(scores**2) / 2)

    def start(self) -> Vector:
        """Student's t in u."""
        u = self.logarithmic
        return -3 * namespace(u).log1p(u**2 / 5) - self.deviation * u

    def alternatives(self, chart: Chart, stencils: Stencils, coefficients: Any) -> Bends:
        """As `Reference.alternatives`: the shapes themselves, and a skew."""
        xp = namespace(self)
        skew = (2 * xp.arcsinh(self.logarithmic / 2)) ** 3 / 6
        return xp.vstack([self.shapes(stencils), stencils.bends(skew)[None]])
