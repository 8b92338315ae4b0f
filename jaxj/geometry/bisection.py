"""Maubach's bisection of a Kuhn grid, which stays conforming in any dimension.

A simplex is split on the edge from its first corner to its k-th, where k counts down from d
with each generation and then starts again. Any simplex that has a split edge is split in turn.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.geometry.triangulate import kuhn

_BITS = 31
_SHARE_PER_ROUND = 0.25  # of the vertices that are still to come, since neighbours add their own


class Bisection:
    """A triangulation of a box that is refined where it holds the most weight.

    Args:
        knots: Where the first grid cuts each axis.
        periodic: Whether each axis wraps, so that its two faces must be split alike.
        points: Points in the box.
        weights: One for each point.
    """

    def __init__(
        self,
        knots: Sequence[Float[np.ndarray, " _"]],
        periodic: Sequence[bool],
        points: Float[np.ndarray, "n d"],
        weights: Float[np.ndarray, " n"],
    ) -> None:
        shape = [len(axis) for axis in knots]
        self.dim = len(knots)
        self.vertices = np.stack(np.meshgrid(*knots, indexing="ij"), -1).reshape(-1, self.dim)
        self.simplices = kuhn(shape)
        self.generations = np.zeros(len(self.simplices), int)
        self.weights = weights
        self.homes, self.barycentric = _place_in_grid(knots, points)
        places = np.indices(shape).reshape(self.dim, -1) % np.subtract(shape, periodic)[:, None]
        self.twins = np.ravel_multi_index(tuple(places), shape)
        self._midpoints: dict[int, int] = {}  # by edge
        self._twin_midpoints: dict[int, int] = {}  # by the edge between its ends' twins

    def refine(self, budget: int, least_size: float) -> None:
        """Split the simplices with the most weight · size², up to about `budget`
        vertices. None is split once its size is under `least_size`."""
        while (room := budget - len(self.vertices)) > 0.03 * budget:
            squared_sizes = self._squared_sizes()
            loads = np.bincount(self.homes, self.weights, len(self.simplices))
            priority = np.where(squared_sizes > least_size**2, loads * squared_sizes, 0)
            if not priority.any():
                return
            simplices_per_vertex = len(self.simplices) / len(self.vertices)
            count = int(min(_SHARE_PER_ROUND * room * simplices_per_vertex**0.7, len(priority) - 1))
            threshold = max(-np.partition(-priority, count)[count], priority.max() / 8)
            self._split_and_close(priority >= threshold * (1 - 1e-6))

    def _squared_sizes(self) -> Float[np.ndarray, " simplices"]:
        edges = self.vertices[self.simplices[:, 1:]] - self.vertices[self.simplices[:, :1]]
        return np.einsum("sij,sij->s", edges, edges) / self.dim

    def _split_and_close(self, marked: Bool[np.ndarray, " simplices"]) -> None:
        first, second = np.triu_indices(self.dim + 1, 1)
        known = len(self._twin_midpoints)
        while marked.any():
            self._split(np.flatnonzero(marked))
            split_edges = np.sort(list(itertools.islice(self._twin_midpoints, known, None)))
            is_end = np.zeros(len(self.vertices), bool)
            is_end[split_edges >> _BITS] = is_end[split_edges & (2**_BITS - 1)] = True
            joined = self.twins[self.simplices]
            suspects = np.flatnonzero(is_end[joined] @ np.ones(self.dim + 1, np.int8) >= 2)
            edges = _edge_keys(joined[suspects][:, first], joined[suspects][:, second])
            found = split_edges.take(np.searchsorted(split_edges, edges), mode="clip")
            marked = np.zeros(len(self.simplices), bool)
            marked[suspects] = (found == edges).any(1)

    def _split(self, chosen: Int[np.ndarray, " k"]) -> None:
        """The child that keeps the first corner takes its parent's place."""
        parents = self.simplices[chosen]
        far = self.dim - self.generations[chosen] % self.dim
        rows = np.arange(len(chosen))
        midpoints = self._midpoints_of(parents[:, 0], parents[rows, far])
        slots = np.arange(self.dim + 1)
        shifted = np.where(slots < far[:, None], slots + 1, slots)
        others = np.take_along_axis(parents, shifted, 1)
        parents[rows, far] = others[rows, far] = midpoints

        self._hand_down_points(chosen, far, shifted)
        self.simplices[chosen] = parents
        self.simplices = np.vstack([self.simplices, others])
        self.generations[chosen] += 1
        self.generations = np.append(self.generations, self.generations[chosen])

    def _hand_down_points(
        self, chosen: Int[np.ndarray, " k"], far: Int[np.ndarray, " k"], shifted: np.ndarray
    ) -> None:
        place = np.full(len(self.simplices), -1)
        place[chosen] = np.arange(len(chosen))
        moved = np.flatnonzero(place[self.homes] >= 0)
        parent = place[self.homes[moved]]
        shares = self.barycentric[moved]
        at_far = np.arange(len(moved)), far[parent]
        common = np.minimum(shares[:, 0], shares[at_far])
        leaves = shares[at_far] > shares[:, 0]
        shares[:, 0] -= common
        shares[at_far] -= common
        shares[leaves] = np.take_along_axis(shares[leaves], shifted[parent[leaves]], 1)
        shares[at_far] = 2 * common
        self.barycentric[moved] = shares
        self.homes[moved[leaves]] = len(self.simplices) + parent[leaves]

    def _midpoints_of(
        self, first: Int[np.ndarray, " k"], second: Int[np.ndarray, " k"]
    ) -> np.ndarray:
        """The vertex in the middle of each edge, which is added if it is new."""
        edges, which = np.unique(_edge_keys(first, second), return_inverse=True)
        new = np.array([edge for edge in edges.tolist() if edge not in self._midpoints], int)
        numbers = range(len(self.vertices), len(self.vertices) + len(new))
        ends = new >> _BITS, new & (2**_BITS - 1)
        self._midpoints.update(zip(new.tolist(), numbers, strict=True))
        twin_edges = _edge_keys(self.twins[ends[0]], self.twins[ends[1]]).tolist()
        twins = list(map(self._twin_midpoints.setdefault, twin_edges, numbers))
        self.twins = np.append(self.twins, np.array(twins, int))
        middles = (self.vertices[ends[0]] + self.vertices[ends[1]]) / 2
        self.vertices = np.vstack([self.vertices, middles])
        return np.array([self._midpoints[edge] for edge in edges.tolist()])[which]


def _edge_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second) << _BITS | np.maximum(first, second)


def _place_in_grid(
    knots: Sequence[Float[np.ndarray, " _"]], points: Float[np.ndarray, "n d"]
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n corners"]]:
    """A point's simplex in its cell takes the axes in the order of how far along them it is."""
    dim = len(knots)
    counts = np.array([len(axis) - 1 for axis in knots])
    pairs = zip(points.T, knots, strict=True)
    places = np.column_stack([np.interp(x, axis, np.arange(len(axis))) for x, axis in pairs])
    cells = np.minimum(places.astype(int), counts - 1)
    order = np.argsort(cells - places, axis=1)
    digits = dim ** np.arange(dim)[::-1]
    orders = np.array(list(itertools.permutations(range(dim)))) @ digits
    homes = np.ravel_multi_index(tuple(cells.T), counts) * len(orders)
    along = np.take_along_axis(places - cells, order, 1)
    barycentric = -np.diff(along, axis=1, prepend=1, append=0)
    return homes + np.searchsorted(orders, order @ digits), barycentric
