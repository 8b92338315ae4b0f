"""The curvature penalty."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxj.penalized.penalties.hinges import HingePenalty, HingeSizes, PerHinge
from jaxj.penalized.penalties.interface import Named, Recipe, Scalar, Setting, Stiffness, Vector

_RIPPLE = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curvature(HingePenalty):
    """½ Σ jump² |F|² / (the summed volume of F's two simplices)."""

    @classmethod
    def of(cls, setting: Setting) -> "Curvature":
        sizes = HingeSizes.of(setting)
        return cls(setting.mesh.mapping.stencils(), sizes.area_over_height**2 / sizes.volumes)

    @classmethod
    def recipe(cls) -> Recipe:
        return Named(cls.of, is_adaptable=True)

    def strains(self, values: Vector) -> PerHinge:
        """What is squared."""
        return self.stencils.bends(values)

    def value(self, values: Vector) -> Scalar:
        return (self.weights * self.strains(values) ** 2).sum() / 2

    def gradient(self, values: Vector) -> Vector:
        return self.stencils.spread(self.weights * self.strains(values), len(values))

    def hessian(self, values: Vector, duals: Any = None) -> Stiffness:
        return self.stiffness(self.weights, len(values))

    def least_smoothing(self, density: Scalar, gap: Scalar) -> Scalar:
        """A ripple of wavenumber k has the height 2 · density / (smoothing · k⁴)."""
        return 2 * density * (gap / (2 * np.pi)) ** 4 / _RIPPLE

    def ripple(self, least_over_smoothing: Scalar) -> Scalar:
        """Their height, and more on a coarse mesh."""
        return 1.5 * _RIPPLE * least_over_smoothing
