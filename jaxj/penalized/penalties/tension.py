"""The curvature penalty with a second term on the slopes, as for a spline in tension."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import add_up, by_columns, dot, matmul, namespace
from jaxj.mesh.capacity import Capacity, padded
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.penalties.adapted import widened_weights
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Stiffness, Vector

# The same for the slope itself, where there is tension. Without it, a gentle trend that passes for
# uniform gets a band of no width.
UNSEEN_SLOPE = 4

PerSimplex = Float[Any, " simplices"]


class Slopes(NamedTuple):
    """∫ |∇φ|² over each simplex, as a quadratic form in the rises from its first corner."""

    simplices: Int[Any, "simplices corners"]
    metrics: Float[Any, "simplices k k"]

    @classmethod
    def of(
        cls, chart: Chart, to_local: Float[Any, "d d"], volumes: PerSimplex, simplices: Any
    ) -> "Slopes":
        """In the coordinates that a matrix takes to local ones, where it has these volumes."""
        gradients = matmul(chart.gradients()[:, 1:], to_local.T[None])
        products = dot(gradients[:, :, None], gradients[:, None])
        return cls(by_columns(simplices), volumes[:, None, None] * products)

    def padded(self, capacity: Capacity) -> "Slopes":
        count = capacity.simplices
        return Slopes(padded(self.simplices, count, capacity.spare), padded(self.metrics, count))

    def squares(self, values: Vector) -> PerSimplex:
        rises = self._rises(values)
        return dot(rises, dot(self.metrics, rises[:, None]))

    def forces(self, tensions: PerSimplex, values: Vector) -> Vector:
        """The gradient of ½ Σ tension · square."""
        pulls = tensions[:, None] * dot(self.metrics, self._rises(values)[:, None])
        return add_up(matmul(pulls, self._differences()), self.simplices, len(values))

    def terms(self, tensions: PerSimplex) -> Float[Any, "simplices corners corners"]:
        """Those of its Hessian."""
        count, corners = self.simplices.shape
        differences = self._differences()
        flat = tensions[:, None] * self.metrics.reshape(count, -1)
        return matmul(flat, np.kron(differences, differences)).reshape(count, corners, corners)

    def _rises(self, values: Vector) -> Float[Any, "simplices k"]:
        at_corners = values[self.simplices]
        return at_corners[:, 1:] - at_corners[:, :1]

    def _differences(self) -> Float[np.ndarray, "k corners"]:
        identity = np.eye(self.simplices.shape[1], dtype=self.metrics.dtype)
        return identity[1:] - identity[:1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tension(Curvature):
    """½ Σ weight · bend² + ½ Σ tension · ∫ |∇φ|², with both adapted to a sample.

    Curvature alone carries each trend on into a void, and out to the shore. Tension levels it off.

    Attributes:
        plain_weights: Those of the penalty that was adapted.
        slopes: The second term's quadratic forms.
        tensions: Their weights.
    """

    frees_affine_functions: ClassVar[bool] = False

    plain_weights: PerHinge
    slopes: Slopes
    tensions: PerSimplex

    def value(self, values: Vector) -> Scalar:
        return super().value(values) + matmul(self.tensions, self.slopes.squares(values)) / 2

    def gradient(self, values: Vector) -> Vector:
        return super().gradient(values) + self.slopes.forces(self.tensions, values)

    def hessian(self, values: Vector, duals: Any = None) -> Stiffness:
        bending = super().hessian(values)
        terms = self.slopes.terms(self.tensions)

        def diagonal() -> Vector:
            own = terms.diagonal(axis1=1, axis2=2)
            return bending.diagonal() + add_up(own, self.slopes.simplices, len(values))

        return bending._replace(
            times=lambda vector: bending.times(vector) + self.slopes.forces(self.tensions, vector),
            diagonal=diagonal,
            on_simplices=terms,
        )

    def scaled(self, factor: Scalar) -> Self:
        return dataclasses.replace(super().scaled(factor), tensions=factor * self.tensions)

    def capped(self, most: Vector) -> Self:
        xp = namespace(self, most)
        sizes = self.slopes.metrics.trace(axis1=1, axis2=2)
        limits = most[self.slopes.simplices[:, 0]] / xp.where(sizes > 0, sizes, 1)
        return dataclasses.replace(super().capped(most), tensions=xp.minimum(self.tensions, limits))

    def padded(self, capacity: Capacity) -> Self:
        return dataclasses.replace(
            super().padded(capacity),
            plain_weights=padded(self.plain_weights, capacity.hinges),
            slopes=self.slopes.padded(capacity),
            tensions=padded(self.tensions, capacity.simplices),
        )

    def widened(self, smoothing: Scalar) -> "Tension":
        weights = widened_weights(self, self.plain_weights, smoothing)
        variances = 1 / self.tensions + UNSEEN_SLOPE * smoothing
        return dataclasses.replace(self, weights=weights, tensions=1 / variances)
