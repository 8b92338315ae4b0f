"""Which simplices touch, and an order of the vertices that keeps neighbours close."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jaxtyping import Int
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Topology:
    """A hinge is an interior facet. `find_hinges` says how it is written down."""

    neighbours: Int[Array | np.ndarray, "simplices d+1"]  # across each facet, or −1
    hinges: Int[Array | np.ndarray, "hinges 2"]
    rank: Int[Array | np.ndarray, " vertices"]  # each vertex's place in the banded order
    bandwidth: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, simplices: Int[np.ndarray, "simplices d+1"], vertex_count: int) -> "Topology":
        hinges = find_hinges(simplices)
        rank, bandwidth = _banded_order(simplices, hinges, vertex_count)
        return cls(find_neighbours(simplices, hinges), hinges, rank, bandwidth)


def renumber(
    simplices: Int[np.ndarray, "simplices d+1"],
) -> tuple[Int[np.ndarray, " used"], Int[np.ndarray, "simplices d+1"]]:
    """The vertices in use, in order, and the simplices as indices into those."""
    used, numbers = np.unique(simplices, return_inverse=True)
    return used, numbers.reshape(simplices.shape)


def find_hinges(simplices: Int[np.ndarray, "simplices d+1"]) -> Int[np.ndarray, "hinges 2"]:
    """For each interior facet, the two corners opposite it, as indices into `simplices.flat`."""
    size = simplices.shape[1]
    others = (np.arange(size)[:, None] + np.arange(1, size)) % size
    facets = np.sort(simplices[:, others].reshape(-1, size - 1), axis=1)
    order = np.lexsort(facets.T)
    shared = (facets[order[1:]] == facets[order[:-1]]).all(1)
    crowded = shared[1:] & shared[:-1]
    if crowded.any():
        raise ValueError(
            f"More than two simplices share the facet {facets[order[crowded.argmax()]].tolist()}. "
            "Remove the simplices that repeat or overlap."
        )
    return np.stack([order[:-1][shared], order[1:][shared]], 1)


def find_neighbours(
    simplices: Int[np.ndarray, "simplices d+1"], hinges: Int[np.ndarray, "hinges 2"]
) -> Int[np.ndarray, "simplices d+1"]:
    """The simplex across the facet opposite each corner, or −1."""
    neighbours = np.full(simplices.size, -1)
    neighbours[hinges] = hinges[:, ::-1] // simplices.shape[1]
    return neighbours.reshape(simplices.shape)


def _banded_order(
    simplices: Int[np.ndarray, "simplices d+1"], hinges: Int[np.ndarray, "hinges 2"], count: int
) -> tuple[Int[np.ndarray, " vertices"], int]:
    """Ranks under which two vertices of a simplex or a hinge differ by at most the bandwidth."""
    first, second = np.triu_indices(simplices.shape[1], 1)
    sides = np.stack([simplices[:, first].ravel(), simplices[:, second].ravel()], 1)
    pairs = np.concatenate([sides, simplices.ravel()[hinges]]).T
    graph = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    given = np.arange(count)
    reordered = np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
    widths = [int(np.abs(rank[pairs[0]] - rank[pairs[1]]).max()) for rank in (given, reordered)]
    # Rounding up lets similar meshes share one compiled fit.
    return (given, reordered)[int(np.argmin(widths))], -(-min(widths) // 8) * 8
