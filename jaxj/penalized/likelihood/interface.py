"""What the solver asks of a likelihood, and the likelihood of exact points."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Float

from jaxj._arrays import matmul
from jaxj.mesh.capacity import Capacity, padded

Vector = Float[Any, " vertices"]
Scalar = Float[Any, ""]


class Likelihood(abc.ABC):
    """The mean log-likelihood of an unnormalized log-density φ. Adding c to φ adds c to it."""

    @abc.abstractmethod
    def value(self, values: Vector) -> Scalar: ...

    @abc.abstractmethod
    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        """The gradient is each vertex's expected share of the data, and sums to one."""

    @abc.abstractmethod
    def curvature(self, values: Vector) -> Callable[[Vector], Vector]:
        """The product with the Hessian, which is the missing information (Louis 1982)."""

    @abc.abstractmethod
    def padded(self, capacity: Capacity) -> "Likelihood":
        """The same function, in arrays of standard sizes. It is for NumPy arrays."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Likelihood):
    """Σ w_v φ_v, where w_v is the mean barycentric weight of the points at vertex v."""

    vertex_weights: Vector

    def value(self, values: Vector) -> Scalar:
        return matmul(self.vertex_weights, values)

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        return self.value(values), self.vertex_weights

    def curvature(self, values: Vector) -> Callable[[Vector], Vector]:
        return lambda vector: 0 * vector

    def padded(self, capacity: Capacity) -> "Exact":
        return Exact(padded(self.vertex_weights, capacity.vertices))
