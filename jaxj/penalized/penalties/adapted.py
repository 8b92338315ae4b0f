"""The curvature penalty, with weights, a prior mean and a tension that were adapted to a sample."""

import dataclasses
from typing import Any, Self

import jax
from jaxtyping import Float

from jaxj.backend.arrays import add_up
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Stiffness, Vector
from jaxj.penalized.penalties.reference import Bends, Reference
from jaxj.penalized.penalties.tension import Tension

# Over n, the prior variance of the slope's change in one deviation that a band always allows for.
# It costs about one degree of freedom, so the data cannot rule it out. Without it, a logistic
# sample that passes for normal gets the narrow bands of a normal fit.
UNSEEN_BENDING = 60
# The same for the slope itself, where there is tension. Without it, a gentle trend that passes for
# uniform gets a band of no width.
UNSEEN_SLOPE = 4
# On a line, bands multiply the prior's variance by this. There few degrees of freedom stand behind
# each local weight, and taking it as known leaves sharp peaks uncovered.
LINE_ALLOWANCE = 1.8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdaptedCurvature(Curvature):
    """½ Σ weight · (bend − prior mean)², plus any tension.

    Attributes:
        prior_mean: The bend that costs nothing.
        plain_weights: Those of the penalty that was adapted.
        reference: The log-densities whose bends it combines, if there are any.
        coefficients: That combination.
        tension: The term on the slopes, or None.
    """

    prior_mean: PerHinge
    plain_weights: PerHinge
    reference: Reference | None
    coefficients: Float[Any, " shapes"]
    tension: Tension | None

    @property
    def is_warped(self) -> bool:
        """Whether its bends are measured on a log scale."""
        return self.reference is not None and self.reference.log_scale is not None

    @property
    def frees_affine_functions(self) -> bool:
        return self.tension is None and not self.is_warped

    def residuals(self, values: Vector) -> PerHinge:
        return self.stencils.bends(values) - self.prior_mean

    def value(self, values: Vector) -> Scalar:
        bending = super().value(values)
        return (
            bending if self.tension is None else bending + self.tension.energies(values).sum() / 2
        )

    def gradient(self, values: Vector) -> Vector:
        bending = super().gradient(values)
        return bending if self.tension is None else bending + self.tension.gradient(values)

    def hessian(self, values: Vector, duals: Any = None) -> Stiffness:
        bending, tension = super().hessian(values), self.tension
        if tension is None:
            return bending
        terms = tension.terms()

        def diagonal() -> Vector:
            own = terms.diagonal(axis1=1, axis2=2)
            return bending.diagonal() + add_up(own, tension.simplices, len(values))

        return bending._replace(
            times=lambda vector: bending.times(vector) + tension.gradient(vector),
            diagonal=diagonal,
            on_simplices=terms,
        )

    def scaled(self, factor: Scalar) -> Self:
        tension = self.tension and self.tension.scaled(factor)
        return dataclasses.replace(self, weights=factor * self.weights, tension=tension)

    def capped(self, most: Vector) -> Self:
        tension = self.tension and self.tension.capped(most)
        return dataclasses.replace(super().capped(most), tension=tension)

    def widened(self, smoothing: Scalar) -> Self:
        is_line = self.stencils.vertices.shape[1] == 3
        variances = (LINE_ALLOWANCE if is_line else 1) / self.weights
        weights = 1 / (variances + UNSEEN_BENDING * smoothing / self.plain_weights)
        tension = self.tension and self.tension.scaled(
            1 / (1 + UNSEEN_SLOPE * smoothing * self.tension.weights)
        )
        return dataclasses.replace(self, weights=weights, tension=tension)

    def alternative_means(self, chart: Chart) -> Bends:
        if self.reference is None:
            return super().alternative_means(chart)
        return self.reference.alternatives(chart, self.stencils, self.coefficients)
