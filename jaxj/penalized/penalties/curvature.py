"""The curvature penalty."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jaxj.backend.arrays import matmul
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.likelihood.wide_cells import RIPPLE
from jaxj.penalized.penalties.hinges import HingePenalty
from jaxj.penalized.penalties.interface import (
    Named,
    PenaltySpec,
    Scalar,
    Stiffness,
    Vector,
    WhitenedMesh,
)
from jaxj.penalized.penalties.reference import Bends


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curvature(HingePenalty):
    """`Mesh.roughness`, in whitened coordinates."""

    is_quadratic: ClassVar[bool] = True

    @classmethod
    def of(cls, whitened: WhitenedMesh) -> "Curvature":
        return cls(whitened.mesh.chart.stencils(), whitened.hinge_sizes().curvature_weights())

    @classmethod
    def spec(cls) -> PenaltySpec:
        return Named(cls.of, is_adaptable=True)

    def residuals(self, values: Vector) -> PerHinge:
        """What is squared."""
        return self.stencils.bends(values)

    def value(self, values: Vector) -> Scalar:
        return matmul(self.weights, self.residuals(values) ** 2) / 2

    def energy(self, values: Vector) -> Scalar:
        return 2 * self.value(values)

    def widened(self, smoothing: Scalar) -> "Curvature":
        """The prior that a posterior must use, which is wider if its weights were estimated."""
        return self

    def alternative_means(self, chart: Chart) -> Bends:
        """Changes in the prior mean that a posterior must allow for, if that was estimated."""
        return self.weights[None][:0]

    def gradient(self, values: Vector) -> Vector:
        return self.stencils.spread(self.weights * self.residuals(values), len(values))

    def hessian(self, values: Vector, duals: Any = None) -> Stiffness:
        return self.stiffness(self.weights, len(values))

    def least_smoothing(self, density: Scalar, gap: Scalar) -> Scalar:
        """A ripple of wavenumber k has the height 2 · density / (smoothing · k⁴)."""
        return 2 * density * (gap / (2 * np.pi)) ** 4 / RIPPLE
