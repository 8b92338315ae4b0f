"""The curvature penalty, with weights and a prior mean that were adapted to a sample."""

import dataclasses
from typing import Any, Protocol, Self

import jax
from jaxtyping import Float

from jaxj.geometry.facets import Stencils
from jaxj.mesh.capacity import Capacity, padded
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.reference import Bends

# Over n, the prior variance of the slope's change in one deviation that a band always allows for.
# It costs about one degree of freedom, so the data cannot rule it out. Without it, a logistic
# sample that passes for normal gets the narrow bands of a normal fit.
UNSEEN_BENDING = 60
# On a line, bands multiply the prior's variance by this. There few degrees of freedom stand behind
# each local weight, and taking it as known leaves sharp peaks uncovered.
LINE_ALLOWANCE = 1.8


class Shapes(Protocol):
    """A pytree of reference log-densities."""

    def alternatives(self, chart: Chart, stencils: Stencils, coefficients: Any) -> Bends: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdaptedCurvature(Curvature):
    """½ Σ weight · (bend − prior mean)².

    Attributes:
        prior_mean: The bend that costs nothing.
        plain_weights: Those of the penalty that was adapted.
        reference: The log-densities whose bends it combines.
        coefficients: That combination.
    """

    prior_mean: PerHinge
    plain_weights: PerHinge
    reference: Shapes | None
    coefficients: Float[Any, " shapes"]

    def residuals(self, values: Vector) -> PerHinge:
        return self.stencils.bends(values) - self.prior_mean

    def padded(self, capacity: Capacity) -> Self:
        """A solver does not need the reference, whose size varies."""
        return dataclasses.replace(
            super().padded(capacity),
            prior_mean=padded(self.prior_mean, capacity.hinges),
            plain_weights=padded(self.plain_weights, capacity.hinges),
            reference=None,
        )

    def widened(self, smoothing: Scalar) -> "AdaptedCurvature":
        weights = widened_weights(self, self.plain_weights, smoothing)
        return dataclasses.replace(self, weights=weights)

    def alternative_means(self, chart: Chart) -> Bends:
        assert self.reference is not None
        return self.reference.alternatives(chart, self.stencils, self.coefficients)


def widened_weights(penalty: Curvature, plain_weights: PerHinge, smoothing: Scalar) -> PerHinge:
    is_line = penalty.stencils.vertices.shape[1] == 3
    variances = (LINE_ALLOWANCE if is_line else 1) / penalty.weights
    return 1 / (variances + UNSEEN_BENDING * smoothing / plain_weights)
