"""The total variation of ψ's gradient."""

import dataclasses
from typing import Any, ClassVar

import jax

from jaxj.backend.arrays import namespace
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.penalties.hinges import HingePenalty
from jaxj.penalized.penalties.interface import (
    Named,
    PenaltySpec,
    Scalar,
    Stiffness,
    Vector,
    WhitenedMesh,
)

_FIRST_SOFTNESS = 0.1
_NEWTON_STEPS = 500


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TotalVariation(HingePenalty):
    """Σ |jump| |F|, with the corner of each absolute value rounded over `softness`.

    Its duals estimate the signs of the bends at the solution. They give the primal-dual Hessian
    of Chan, Golub and Mulet (1999).
    """

    why_no_posterior: ClassVar[str | None] = (
        "total variation has a corner at the fit, so no normal law approximates its posterior"
    )

    softness: Scalar

    @classmethod
    def of(cls, whitened: WhitenedMesh) -> "TotalVariation":
        weights = whitened.hinge_sizes().variation_weights()
        sharp = namespace(weights).zeros((), weights.dtype)
        return cls(whitened.mesh.chart.stencils(), weights, sharp)

    @classmethod
    def spec(cls) -> PenaltySpec:
        return Named(cls.of, _NEWTON_STEPS)

    @property
    def newton_steps(self) -> int:
        return _NEWTON_STEPS

    def energy(self, values: Vector) -> Scalar:
        return (values * self.gradient(values)).sum()

    def _soft_abs(self, bends: PerHinge) -> PerHinge:
        return (bends**2 + self.softness**2) ** 0.5

    def value(self, values: Vector) -> Scalar:
        return (self.weights * (self._soft_abs(self.stencils.bends(values)) - self.softness)).sum()

    def gradient(self, values: Vector) -> Vector:
        bends = self.stencils.bends(values)
        return self.stencils.spread(self.weights * bends / self._soft_abs(bends), len(values))

    def hessian(self, values: Vector, duals: Any = None) -> Stiffness:
        bends = self.stencils.bends(values)
        sizes = self._soft_abs(bends)
        softening = (self.softness / sizes) ** 2
        if duals is not None:
            softening += (bends / sizes - duals) * bends / sizes
        return self.stiffness(self.weights * softening.clip(0) / sizes, len(values))

    def least_smoothing(self, density: Scalar, gap: Scalar) -> Scalar:
        return density * gap**2 / 6

    def first_softness(self, last: Scalar) -> Scalar:
        return namespace(last).full_like(last, _FIRST_SOFTNESS)

    def softened(self, softness: Scalar) -> "TotalVariation":
        return dataclasses.replace(self, softness=softness)

    def bias(self) -> Scalar:
        return self.softness * self.weights.sum()

    def initial_duals(self, values: Vector) -> PerHinge:
        """These are exact if the values solve the problem that is ten times softer."""
        bends = self.stencils.bends(values)
        return bends / namespace(bends).hypot(bends, 10 * self.softness)

    def next_duals(self, duals: PerHinge, values: Vector, step: Vector) -> PerHinge:
        bends = self.stencils.bends(values)
        sizes = self._soft_abs(bends)
        change = (1 - duals * bends / sizes) * self.stencils.bends(step)
        return ((bends + change) / sizes).clip(-1, 1)
