"""Which simplices touch, and how a piecewise linear function bends where they do.

A hinge is an interior facet. It is written as the two corners opposite it, each an index into
`simplices.flat`. At a junction, where more than two simplices share a facet, each pair is a hinge.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxj.backend.arrays import AnyArray, add_up, dot, namespace
from jaxj.geometry.simplices import barycentric_coordinates


def renumber(
    simplices: Int[np.ndarray, "simplices corners"],
) -> tuple[Int[np.ndarray, " used"], Int[np.ndarray, "simplices corners"]]:
    """The vertices in use, in order, and the simplices as indices into those."""
    in_use = np.bincount(simplices.ravel()) > 0
    return np.flatnonzero(in_use), (np.cumsum(in_use) - 1)[simplices]


def find_hinges(
    simplices: Int[np.ndarray, "simplices corners"], allows_junctions: bool = False
) -> Int[np.ndarray, "hinges 2"]:
    size = simplices.shape[1]
    ranking = np.argsort(simplices, axis=1)
    others = np.array([np.delete(np.arange(size), corner) for corner in range(size)])
    facets = np.take_along_axis(simplices, ranking, 1)[:, others].reshape(-1, size - 1)
    opposite = (ranking + size * np.arange(len(simplices))[:, None]).ravel()
    keys = row_keys(facets)
    order = np.argsort(keys)
    shared = np.diff(keys[order]) == 0
    crowded = shared[1:] & shared[:-1]
    if crowded.any() and not allows_junctions:
        raise ValueError(
            f"More than two simplices share the facet {facets[order[crowded.argmax()]].tolist()}. "
            "Remove the simplices that repeat or overlap."
        )
    keys, opposite = np.append(keys[order], -1), opposite[order]
    pairs = [np.empty((0, 2), int)]
    places = np.flatnonzero(shared)
    while len(places):
        distance = len(pairs)
        pairs.append(np.column_stack([opposite[places], opposite[places + distance]]))
        places = places[keys[places + distance + 1] == keys[places]]
    first, second = np.vstack(pairs).T
    return np.stack([np.minimum(first, second), np.maximum(first, second)], 1)


def components(links: Int[np.ndarray, "links 2"], count: int) -> Int[np.ndarray, " count"]:
    """For each node of a graph, the number of its connected component."""
    graph = sparse.coo_array((np.ones(len(links), bool), tuple(links.T)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(int)


def row_keys(rows: Int[np.ndarray, "n k"]) -> Int[np.ndarray, " n"]:
    """One integer for each row of indices, equal only where the rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def rows_as_matrix(
    columns: Int[np.ndarray, "rows k"], entries: Float[np.ndarray, "rows k"], count: int
) -> sparse.csr_array:
    """The sparse matrix of `count` columns that has k entries in each row."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), count))


def find_neighbours(
    simplices: Int[np.ndarray, "simplices corners"], hinges: Int[np.ndarray, "hinges 2"]
) -> Int[np.ndarray, "simplices corners"]:
    """The simplex across the facet opposite each corner, or −1."""
    neighbours = np.full(simplices.size, -1)
    neighbours[hinges] = hinges[:, ::-1] // simplices.shape[1]
    return neighbours.reshape(simplices.shape)


def hinge_vertices(
    simplices: Int[AnyArray, "simplices corners"], hinges: Int[AnyArray, "hinges 2"]
) -> Int[Any, "hinges stencil"]:
    """The first simplex of each hinge, and then its apex: the far corner of the second."""
    base = simplices[hinges[:, 0] // simplices.shape[1]]
    return namespace(simplices, hinges).column_stack([base, simplices.ravel()[hinges[:, 1]]])


class Stencils(NamedTuple):
    """The bend at each hinge: how far ψ at the apex is above the plane of the first simplex.

    It is positive where ψ is convex. The jump in slope is the bend over the apex's height.
    """

    vertices: Int[Any, "hinges stencil"]
    weights: Float[Any, "hinges stencil"]

    @classmethod
    def of(
        cls,
        points: Float[AnyArray, "vertices d"],
        simplices: Int[AnyArray, "simplices corners"],
        gradients: Float[AnyArray, "simplices corners d"],
        hinges: Int[AnyArray, "hinges 2"],
        shifts: Float[AnyArray, "hinges d"] | int = 0,
    ) -> "Stencils":
        """`shifts` carry each apex across a seam or a fold, to beside the first simplex."""
        xp = namespace(points, simplices)
        vertices = hinge_vertices(simplices, hinges)
        first = hinges[:, 0] // simplices.shape[1]
        corners = points[vertices]
        apexes = corners[:, -1] + shifts
        shares = barycentric_coordinates(apexes, corners[:, :-1], gradients[first])
        return cls(vertices, xp.column_stack([-shares, xp.ones_like(shares[:, 0])]))

    def bends(self, values: Float[AnyArray, " vertices"]) -> Float[Any, " hinges"]:
        # Each stencil sums to zero, and differences round less than the values do.
        if namespace(self, values) is not np:
            at = values[self.vertices]
            return dot(self.weights, at - at[:, :1])
        first, *others = (values.take(column) for column in self.vertices.T)
        return sum(
            weight * (at - first) for weight, at in zip(self.weights.T[1:], others, strict=True)
        )

    def spread(self, forces: Float[AnyArray, " hinges"], count: int) -> Float[Any, " vertices"]:
        """The transpose of `bends`."""
        return add_up(self.weights * forces[:, None], self.vertices, count)

    def as_matrix(self, count: int) -> sparse.csr_array:
        """`bends` as a sparse matrix, on the host."""
        return rows_as_matrix(self.vertices, self.weights, count)

    def bends_of_each(self, values: Float[AnyArray, "k vertices"]) -> Float[Any, "k hinges"]:
        if isinstance(values, np.ndarray):
            return (self.as_matrix(values.shape[1]) @ values.T).T
        return jax.vmap(self.bends)(values)

    def spread_each(self, forces: Float[AnyArray, "k hinges"], count: int) -> Float[Any, "k v"]:
        if isinstance(forces, np.ndarray):
            return (self.as_matrix(count).T @ forces.T).T
        return jax.vmap(lambda row: self.spread(row, count))(forces)

    def squares(
        self, stiffness: Float[AnyArray, " hinges"]
    ) -> Float[Any, "hinges stencil stencil"]:
        """The terms of the Hessian of ½ Σ stiffness · bend²."""
        return (stiffness[:, None] * self.weights)[:, :, None] * self.weights[:, None]
