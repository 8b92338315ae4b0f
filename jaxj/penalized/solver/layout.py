"""Where the terms of a problem's Hessian are stored."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend import memory
from jaxj.linalg.full import Full
from jaxj.linalg.multifrontal import Pattern
from jaxj.linalg.ridge import Storage
from jaxj.linalg.staged import Staged
from jaxj.mesh.graph import Graph
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.likelihood.terms import Landmarks
from jaxj.penalized.penalties.interface import Scalar, Stiffness

MAX_DENSE = 3200  # vertices, up to which the dense Hessian of a user's own penalty is factored

# What a fit and its band hold at their peak, as `benchmarks.detail` measures it.
_BYTES_PER_PAIR = 260  # of corners of a simplex, in all the arrays that grow with the mesh
_FACTORS = 3  # the last step's, the next one's, and that of the local weights or the prior
_FRONTS = 4  # of the largest size

COARSER = "Use a coarser mesh, or let fit build one that is fine only where the data need it."


class Layout(NamedTuple):
    """A penalty's place is its terms' positions or, in NumPy, the sparse map to its matrix.

    Every pair of any landmarks is stored too, at the positions `pairs`.
    """

    storage: Storage
    simplices: Int[Any, "simplices corners corners"]
    penalty: Any
    pairs: Int[Any, "1 landmarks landmarks"] | None

    @classmethod
    def in_numpy(
        cls, pattern: Pattern, graph: Graph, penalty: Any, landmarks: Landmarks | None
    ) -> "Layout":
        pairs = landmarks and pattern.positions(landmarks.vertices[None])
        return cls(pattern, pattern.positions(graph.simplices), None, pairs).with_stencils(penalty)

    @classmethod
    def staged(cls, pattern: Pattern, graph: Graph, landmarks: Landmarks | None) -> "Layout":
        """For a compiled program."""

        def positions(couplings: Int[np.ndarray, "terms k"]) -> Int[np.ndarray, "terms k k"]:
            return np.ascontiguousarray(pattern.positions(couplings), np.int32)

        pairs = landmarks and positions(landmarks.vertices[None])
        storage = Staged(pattern.schedule)
        return cls(storage, positions(graph.simplices), positions(graph.stencils()), pairs)

    @classmethod
    def dense(cls, graph: Graph, penalty: Any, landmarks: Landmarks | None) -> "Layout | None":
        """For a penalty that may couple any two vertices. None if there are too many."""
        if graph.count > MAX_DENSE:
            return None
        full = Full(graph.count)
        pairs = landmarks and full.positions(landmarks.vertices[None])
        return cls(
            full, full.positions(graph.simplices), full.positions(penalty.couplings()), pairs
        )

    def with_stencils(self, penalty: Any) -> "Layout":
        """For a penalty on the same hinges."""
        if not isinstance(self.storage, Pattern):
            return self
        return self._replace(penalty=self.storage.squares(*penalty.stencils))

    def matrix(
        self, masses: PerSimplex, smoothing: Scalar, stiffness: Stiffness
    ) -> Float[Any, " entries"]:
        if isinstance(self.storage, Pattern):
            penalty = self.penalty @ stiffness.per_hinge
        else:
            penalty = self.storage.assemble(stiffness.terms(), self.penalty)
        if stiffness.on_simplices is not None:
            masses = masses + smoothing * stiffness.on_simplices
        return self.storage.assemble(masses, self.simplices) + smoothing * penalty


def pattern_for(graph: Graph, landmarks: Landmarks | None, is_canonical: bool = False) -> Pattern:
    """For any penalty on the hinges. Raises an error if the mesh is too large."""
    work = f"A fit on this mesh of {graph.count:,} vertices"
    memory.require(bytes_of_arrays(graph), work, COARSER)
    pattern = graph.pattern(landmarks and landmarks.fixed, is_canonical)
    factors = _FACTORS * pattern.factor_entries + _FRONTS * pattern.largest_front
    memory.require(bytes_of_arrays(graph) + 8 * factors, work, COARSER)
    return pattern


def bytes_of_arrays(graph: Graph, pieces: int = 0) -> int:
    """All that a fit holds but its factors, if censored rows cut so many pieces from simplices."""
    count, corners = graph.simplices.shape
    return _BYTES_PER_PAIR * (count + pieces) * corners**2
