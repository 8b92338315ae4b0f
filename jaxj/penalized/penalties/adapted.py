"""The curvature penalty, as the automatic fit adapts it to a sample."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Float

from jaxj._arrays import dot
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.hinges import PerHinge
from jaxj.penalized.penalties.interface import Scalar, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdaptedCurvature(Curvature):
    """½ Σ weight · (bend − rest)² + tilt · φ.

    Attributes:
        rest: The bend that costs nothing.
        tilt: What moves the weight of rounded rows from their recorded values into their cells.
            It is zero on affine functions.
        smoothing: The smoothing that it was adapted for.
        solution: ψ for the sample that it was adapted to, from which a solver can start.
        doubts: How ψ moves under one standard error of each number behind the rest.
    """

    rest: PerHinge
    tilt: Vector
    smoothing: Scalar
    solution: Vector
    doubts: Float[Any, "directions vertices"]

    def further_deviations(self, values: Vector) -> Float[Any, "directions vertices"]:
        return self.doubts

    @property
    def own_smoothing(self) -> Scalar:
        return self.smoothing

    def strains(self, values: Vector) -> PerHinge:
        return self.stencils.bends(values) - self.rest

    def value(self, values: Vector) -> Scalar:
        return super().value(values) + dot(self.tilt, values)

    def gradient(self, values: Vector) -> Vector:
        return super().gradient(values) + self.tilt

    def start(self, bowl: Vector, shift: Scalar) -> Any:
        return self.solution + shift
