"""The curvature penalty, with weights and a prior mean that were adapted to a sample."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Float

from jaxj.mesh.mapping import Mapping
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.hinges import PerHinge
from jaxj.penalized.penalties.interface import Vector
from jaxj.penalized.penalties.reference import Bends, Reference


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdaptedCurvature(Curvature):
    """½ Σ weight · (bend − prior mean)².

    Attributes:
        prior_mean: The bend that costs nothing.
        reference: The log-densities whose bends it combines.
        coefficients: That combination.
    """

    prior_mean: PerHinge
    reference: Reference
    coefficients: Float[Any, " shapes"]

    def residuals(self, values: Vector) -> PerHinge:
        return self.stencils.bends(values) - self.prior_mean

    def alternative_means(self, mapping: Mapping) -> Bends:
        return self.reference.alternatives(mapping, self.stencils, self.coefficients)
