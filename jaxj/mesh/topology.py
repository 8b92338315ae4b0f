"""Which simplices of a mesh touch."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj.geometry import facets
from jaxj.mesh.graph import Graph


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Topology:
    """`geometry.facets` says how a hinge is written down.

    Attributes:
        neighbours: The simplex across each facet, or −1. None is across a periodic seam.
        hinges: The interior facets, those on a periodic seam included.
        twins: For each vertex, the one that stands for it: itself, or its image on the lower
            side of each seam. On a network or a surface, the first vertex at the same place.
        pieces: The number of each simplex's piece. No hinge joins two pieces.
        graph: The same connections, which no transformation traces.
        periodic: Whether each axis wraps around.
        piece_count: How many pieces there are.
        has_twins: Whether any vertex stands for another.
    """

    neighbours: Int[Any, "simplices corners"]
    hinges: Int[Any, "hinges 2"]
    twins: Int[Any, " vertices"]
    pieces: Int[Any, " simplices"]
    graph: Graph = dataclasses.field(metadata={"static": True})
    periodic: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    piece_count: int = dataclasses.field(default=1, metadata={"static": True})
    has_twins: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls,
        simplices: Int[np.ndarray, "simplices corners"],
        twins: Int[np.ndarray, " vertices"],
        periodic: tuple[bool, ...],
        local: Float[np.ndarray, "vertices d"] | None,
    ) -> "Topology":
        corners = simplices.shape[1]
        is_embedded = corners <= len(periodic)
        has_twins = bool((twins != np.arange(len(twins))).any())
        hinges = facets.find_hinges(simplices, is_embedded)
        neighbours = facets.find_neighbours(simplices, hinges)
        joined = twins[simplices]
        if has_twins:
            hinges = facets.find_hinges(joined, is_embedded)
        pieces = facets.components(hinges // corners, len(simplices))
        graph = Graph(joined, hinges, len(twins), local)
        count = int(pieces.max()) + 1
        return cls(neighbours, hinges, twins, pieces, graph, periodic, count, has_twins)
