"""The likelihood as a sum of terms, and the term for exact points."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jaxtyping import Float, Int

from jaxj.backend.arrays import matmul
from jaxj.mesh.capacity import Capacity, padded

Vector = Float[Any, " vertices"]
Scalar = Float[Any, ""]
# A matrix over the vertices, as one term for each simplex.
PerSimplex = Float[Any, "simplices corners corners"]
Product = Callable[[Vector], Vector]


class Landmarks(NamedTuple):
    """Some vertices, and the nearest of them to every vertex."""

    vertices: Int[Any, " landmarks"]
    nearest: Int[Any, " vertices"]


class Information(NamedTuple):
    """In one row, as a sparse matrix plus a dense one on the landmarks. It is never indefinite."""

    local: PerSimplex
    dense: Float[Any, "landmarks landmarks"]


Linearized = tuple[Scalar, Vector, Information | None]


class Term(abc.ABC):
    """Some rows' part of the mean log-likelihood of an unnormalized log-density φ.

    Adding c to φ adds c times their share of the sample. The defaults suit rows that tell about as
    much as exact ones.
    """

    is_linear: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, values: Vector) -> Scalar: ...

    @abc.abstractmethod
    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        """The gradient is each vertex's expected share of the data."""

    @abc.abstractmethod
    def curvature(self, values: Vector) -> Product:
        """The product with the Hessian, which is the missing information (Louis 1982)."""

    def landmarks(self) -> Landmarks | None:
        """Those on which it has dense information, if its rows may span many simplices."""
        return None

    def linearized(self, values: Vector, masses: PerSimplex) -> Linearized:
        """The value, the gradient and, if it has landmarks, the whole sample's information.
        `masses` is the information that exact rows would hold."""
        return *self.value_and_gradient(values), None

    def roughly(self) -> Self:
        """A cheaper one, for fits that only steer a search."""
        return self

    def padded(self, capacity: Capacity) -> Self:
        """The same function in arrays of standard sizes, for rows that were on a device."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Term):
    """Σ w_v φ_v, where w_v is the mean barycentric weight of the points at vertex v."""

    is_linear: ClassVar[bool] = True

    vertex_weights: Vector

    def value(self, values: Vector) -> Scalar:
        return matmul(self.vertex_weights, values)

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        return self.value(values), self.vertex_weights

    def curvature(self, values: Vector) -> Product:
        return lambda vector: 0 * vector

    def padded(self, capacity: Capacity) -> "Exact":
        return Exact(padded(self.vertex_weights, capacity.vertices))


class Likelihood(NamedTuple):
    """A sum of terms, with their methods. At most one has landmarks."""

    terms: tuple[Term, ...]

    @property
    def is_linear(self) -> bool:
        return all(term.is_linear for term in self.terms)

    def value(self, values: Vector) -> Scalar:
        return sum(term.value(values) for term in self.terms)

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        parts, gradients = zip(
            *(each.value_and_gradient(values) for each in self.terms), strict=True
        )
        return sum(parts), sum(gradients)

    def curvature(self, values: Vector) -> Product:
        products = [term.curvature(values) for term in self.terms]
        return lambda vector: sum(times(vector) for times in products)

    def with_landmarks(self) -> Any:
        """That term, or None."""
        return next((term for term in self.terms if term.landmarks() is not None), None)

    def landmarks(self) -> Landmarks | None:
        term = self.with_landmarks()
        return term and term.landmarks()

    def linearized(self, values: Vector, masses: PerSimplex) -> Linearized:
        each = (term.linearized(values, masses) for term in self.terms)
        parts, gradients, informations = zip(*each, strict=True)
        return sum(parts), sum(gradients), next(filter(None, informations), None)

    def roughly(self) -> "Likelihood":
        return Likelihood(tuple(term.roughly() for term in self.terms))

    def padded(self, capacity: Capacity) -> "Likelihood":
        return Likelihood(tuple(term.padded(capacity) for term in self.terms))
