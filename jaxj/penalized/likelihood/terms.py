"""The likelihood as a sum of terms, and the term for exact points."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import matmul
from jaxj.backend.fixed import Fixed

Vector = Float[Any, " vertices"]
Scalar = Float[Any, ""]
# A matrix over the vertices, as one term for each simplex.
PerSimplex = Float[Any, "simplices corners corners"]
Product = Callable[[Vector], Vector]


class Landmarks(NamedTuple):
    """Some vertices, which a factor's pattern must know, and the nearest one to every vertex."""

    fixed: Fixed[np.ndarray]
    nearest: Int[Any, " vertices"]

    @property
    def vertices(self) -> Int[np.ndarray, " landmarks"]:
        return self.fixed.content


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

    def roughly(self, is_rough: Bool[Any, ""] | bool = True) -> Self:
        """A cheaper one, for fits that only steer a search."""
        return self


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

    def roughly(self, is_rough: Bool[Any, ""] | bool = True) -> "Likelihood":
        return Likelihood(tuple(term.roughly(is_rough) for term in self.terms))
