"""What the solver asks of a likelihood, and the likelihood of exact points."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Float

from jaxj.backend.arrays import matmul
from jaxj.mesh.capacity import Capacity, padded

Vector = Float[Any, " vertices"]
Scalar = Float[Any, ""]
Matrix = Float[Any, "vertices vertices"]


class Information(NamedTuple):
    """In one row, as dense matrices.

    Attributes:
        empirical: The mean square of the rows' scores (Meilijson 1989), with the information on
            the total mass added. Unlike the observed information, it is never indefinite.
        missing: The likelihood's Hessian.
    """

    empirical: Matrix
    missing: Matrix


class Likelihood(abc.ABC):
    """The mean log-likelihood of an unnormalized log-density φ. Adding c to φ adds c to it.

    It is local if its rows tell about as much as exact ones, whose information is sparse.
    """

    is_local: ClassVar[bool] = True

    @abc.abstractmethod
    def value(self, values: Vector) -> Scalar: ...

    @abc.abstractmethod
    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        """The gradient is each vertex's expected share of the data, and sums to one."""

    @abc.abstractmethod
    def curvature(self, values: Vector) -> Callable[[Vector], Vector]:
        """The product with the Hessian, which is the missing information (Louis 1982)."""

    def information(self, values: Vector) -> Information | None:
        """None if it is local."""
        return None

    def roughly(self) -> "Likelihood":
        """A cheaper one, for fits that only steer a search."""
        return self

    def padded(self, capacity: Capacity) -> "Likelihood":
        """The same function in arrays of standard sizes, if it is local. It is for NumPy arrays."""
        raise NotImplementedError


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
