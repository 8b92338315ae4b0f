"""Which vertices of a mesh are coupled, kept concrete so that a traced mesh can be factored."""

import functools
import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.fixed import Fixed
from jaxj.geometry.facets import hinge_vertices
from jaxj.linalg.multifrontal import Pattern


class Graph:
    """A static part of a mesh. Two are equal if their simplices are, wherever the vertices lie.

    So a compiled program may have been traced with another mesh's `places`. They only steer the
    order of elimination, and so change no result by more than its rounding.

    Args:
        simplices: By the vertices that stand for their twins.
        hinges: As in a `Topology`.
        count: Of the vertices.
        places: The vertices in local coordinates, unless they are traced.
    """

    def __init__(
        self,
        simplices: Int[np.ndarray, "simplices corners"],
        hinges: Int[np.ndarray, "hinges 2"],
        count: int,
        places: Float[np.ndarray, "vertices d"] | None,
    ) -> None:
        self.simplices, self.hinges = simplices.astype(np.int32), hinges.astype(np.int32)
        self.count, self._places = count, places
        self._patterns: dict[tuple[Fixed | None, bool], Pattern] = {}

    def stencils(self) -> Int[np.ndarray, "hinges stencil"]:
        return hinge_vertices(self.simplices, self.hinges)

    def pattern(self, dense: Fixed | None = None, is_canonical: bool = False) -> Pattern:
        """For any matrix on the simplices, the hinges and all pairs of the `dense` vertices.

        A canonical order depends on the simplices alone, as seeded draws need. Its factor takes up
        to twice the work.
        """
        key = dense, is_canonical or self._places is None
        if key not in self._patterns:
            apexes = self.simplices.ravel()[self.hinges]  # a hinge's only pair in no simplex
            places = self.count if is_canonical or self._places is None else self._places
            vertices = None if dense is None else dense.content
            self._patterns[key] = Pattern([self.simplices, apexes], places, vertices)
        return self._patterns[key]

    def __hash__(self) -> int:
        return hash((self.count, self.simplices.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph) or hash(self) != hash(other):
            return False
        return self is other or self._digest == other._digest

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_patterns": {}}

    def __repr__(self) -> str:
        return f"Graph(vertices={self.count})"

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.simplices.tobytes()).digest()
