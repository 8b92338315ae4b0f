"""A penalty's term on the slopes, as for a spline in tension.

Curvature alone carries each trend on into a void, and out to the shore. Tension levels it off.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import add_up, by_columns, dot, matmul, namespace
from jaxj.mesh.chart import Chart
from jaxj.penalized.penalties.interface import Vector

PerSimplex = Float[Any, " simplices"]


class Tension(NamedTuple):
    """½ Σ weight · ∫ |∇φ|² over the simplices.

    Attributes:
        simplices: Their vertices.
        metrics: Each integral, as a quadratic form in the rises from the first corner.
        weights: One for each.
    """

    simplices: Int[Any, "simplices corners"]
    metrics: Float[Any, "simplices k k"]
    weights: PerSimplex

    @classmethod
    def of(
        cls, chart: Chart, to_local: Float[Any, "d d"], volumes: PerSimplex, simplices: Any
    ) -> "Tension":
        """With weights of one, in the coordinates that a matrix takes to local ones, where it has
        these volumes."""
        gradients = matmul(chart.gradients()[:, 1:], to_local.T[None])
        metrics = volumes[:, None, None] * dot(gradients[:, :, None], gradients[:, None])
        return cls(by_columns(simplices), metrics, namespace(volumes).ones_like(volumes))

    def scaled(self, factors: Float[Any, "..."]) -> "Tension":
        return self._replace(weights=factors * self.weights)

    def capped(self, most: Vector) -> "Tension":
        xp = namespace(self, most)
        sizes = self.metrics.trace(axis1=1, axis2=2)
        limits = most[self.simplices[:, 0]] / xp.where(sizes > 0, sizes, 1)
        return self._replace(weights=xp.minimum(self.weights, limits))

    def energies(self, values: Vector) -> PerSimplex:
        """Twice each simplex's part of the value."""
        rises = self._rises(values)
        return self.weights * dot(rises, dot(self.metrics, rises[:, None]))

    def gradient(self, values: Vector) -> Vector:
        pulls = self.weights[:, None] * dot(self.metrics, self._rises(values)[:, None])
        return add_up(matmul(pulls, self._differences()), self.simplices, len(values))

    def terms(self) -> Float[Any, "simplices corners corners"]:
        """Those of its Hessian."""
        count, corners = self.simplices.shape
        differences = self._differences()
        flat = self.weights[:, None] * self.metrics.reshape(count, -1)
        return matmul(flat, np.kron(differences, differences)).reshape(count, corners, corners)

    def _rises(self, values: Vector) -> Float[Any, "simplices k"]:
        at_corners = values[self.simplices]
        return at_corners[:, 1:] - at_corners[:, :1]

    def _differences(self) -> Float[np.ndarray, "k corners"]:
        identity = np.eye(self.simplices.shape[1], dtype=self.metrics.dtype)
        return identity[1:] - identity[:1]
