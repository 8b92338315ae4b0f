"""Refining a mesh by bisection. Any simplex that has a split edge is split in turn, so it stays
conforming."""

import abc
import copy
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import add_up

_BITS = 31
_SHARE_PER_ROUND = 0.25  # of the vertices that are still to come, since neighbours add their own
_NEAR_ENOUGH = 0.03  # of the vertices

PerSimplex = Float[np.ndarray, " simplices"]


class Bisection(abc.ABC):
    """A triangulation that can be refined, and the weighted points that it holds."""

    def __init__(
        self,
        vertices: Float[np.ndarray, "vertices d"],
        simplices: Int[np.ndarray, "simplices corners"],
        twins: Int[np.ndarray, " vertices"],
    ) -> None:
        self.dim = simplices.shape[1] - 1
        self.vertices, self.simplices, self.twins = vertices, simplices.astype(int), twins
        self.generations = np.zeros(len(self.simplices), int)
        self.squared_sizes = self._squared_sizes(self.simplices)
        self.start_again(np.zeros(0, int), np.zeros((0, self.dim + 1)), np.zeros(0))
        self._midpoints: dict[int, int] = {}  # by edge
        self._twin_midpoints: dict[int, int] = {}  # by the edge between its ends' twins

    def start_again(
        self,
        homes: Int[np.ndarray, " n"],
        barycentric: Float[np.ndarray, "n corners"],
        weights: Float[np.ndarray, " n"],
    ) -> None:
        """With other points, and with the present simplices as the ancestors."""
        self.homes, self.barycentric = homes.astype(int), barycentric.copy()
        self.weights = weights
        self.ancestors = np.arange(len(self.simplices))

    def loads(self) -> PerSimplex:
        """The weight in each simplex."""
        return add_up(self.weights, self.homes, len(self.simplices))

    def moments_of_inertia(self) -> PerSimplex:
        """Weight · size²."""
        return self.loads() * self.squared_sizes

    def refine(
        self,
        priorities: Callable[["Bisection"], PerSimplex],
        least_size: float,
        budget: float,
        limit: float,
    ) -> bool:
        """Split the simplices of highest priority, while any is positive and over `least_size`.

        It stops at about `budget` vertices, and never passes `limit`. It returns False if the limit
        is what stopped it.
        """
        aim = min(budget, limit)
        share = _SHARE_PER_ROUND
        while (priority := np.where(self.squared_sizes > least_size**2, priorities(self), 0)).any():
            room = aim - len(self.vertices)
            if room <= _NEAR_ENOUGH * aim:
                return budget <= limit
            simplices_per_vertex = len(self.simplices) / len(self.vertices)
            count = int(min(share * room * simplices_per_vertex**0.7, len(priority) - 1))
            threshold = max(-np.partition(-priority, count)[count], priority.max() / 8)
            marked = priority >= threshold * (1 - 1e-6)
            if share < _SHARE_PER_ROUND:  # ties could keep a second try as large as the first
                marked &= np.cumsum(marked) <= count + 1
            before = copy.deepcopy(vars(self))
            self._split_and_close(marked)
            if len(self.vertices) > limit:
                vars(self).update(before)
                if count == 0:
                    return False
                share /= 4
        return True

    @abc.abstractmethod
    def _far_ends(self, chosen: Int[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
        """Each simplex is split on the edge from its first corner to this one."""

    def _middles(self, first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "k d"]:
        return (self.vertices[first] + self.vertices[second]) / 2

    def _squared_sizes(self, simplices: Int[np.ndarray, "k corners"]) -> Float[np.ndarray, " k"]:
        corners = self.vertices.take(simplices, 0)
        edges = corners[:, 1:] - corners[:, :1]
        return np.einsum("sij,sij->s", edges, edges) / self.dim

    def _split_and_close(self, marked: Bool[np.ndarray, " simplices"]) -> None:
        first, second = np.triu_indices(self.dim + 1, 1)
        start = len(self.simplices)
        generations = self.generations.copy()
        while marked.any():
            self._split(np.flatnonzero(marked))
            split_edges = np.sort(np.fromiter(self._twin_midpoints, int))
            is_end = np.zeros(len(self.vertices), np.int8)
            is_end[split_edges >> _BITS] = is_end[split_edges & (2**_BITS - 1)] = 1
            is_end = is_end[self.twins]
            suspects = np.flatnonzero(sum(is_end.take(column) for column in self.simplices.T) >= 2)
            joined = self.twins.take(self.simplices.take(suspects, 0))
            ends = is_end.take(joined).view(bool)
            rows, pairs = np.nonzero(ends[:, first] & ends[:, second])
            edges = _edge_keys(joined[rows, first[pairs]], joined[rows, second[pairs]])
            found = split_edges.take(np.searchsorted(split_edges, edges), mode="clip")
            marked = np.zeros(len(self.simplices), bool)
            marked[suspects[rows[found == edges]]] = True
        self._midpoints, self._twin_midpoints = {}, {}  # no simplex has those edges any more

        added = len(self.simplices) - start
        is_new = np.append(self.generations[:start] > generations, np.ones(added, bool))
        self.squared_sizes = np.append(self.squared_sizes, np.zeros(added))
        self.squared_sizes[is_new] = self._squared_sizes(self.simplices[is_new])

    def _split(self, chosen: Int[np.ndarray, " k"]) -> None:
        """The child that keeps the first corner takes its parent's place."""
        far = self._far_ends(chosen)
        parents = self.simplices[chosen]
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
        self.ancestors = np.append(self.ancestors, self.ancestors[chosen])

    def _hand_down_points(
        self, chosen: Int[np.ndarray, " k"], far: Int[np.ndarray, " k"], shifted: np.ndarray
    ) -> None:
        place = np.full(len(self.simplices), -1)
        place[chosen] = np.arange(len(chosen))
        parents = place.take(self.homes)
        moved = np.flatnonzero(parents >= 0)
        parent = parents.take(moved)
        shares = self.barycentric.take(moved, 0)
        at_far = np.arange(len(moved)) * (self.dim + 1) + far.take(parent)
        near_share, far_share = shares[:, 0].copy(), shares.take(at_far)
        leaves = far_share > near_share
        # The corner that a point keeps has the difference, and the midpoint has the rest.
        shares[:, 0] = abs(near_share - far_share)
        shares.put(at_far, shares[:, 0])
        order = np.where(leaves[:, None], shifted.take(parent, 0), np.arange(self.dim + 1))
        shares = np.take_along_axis(shares, order, 1)
        shares.put(at_far, 2 * np.minimum(near_share, far_share))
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
        self.vertices = np.vstack([self.vertices, self._middles(*ends)])
        return np.array([self._midpoints[edge] for edge in edges.tolist()])[which]


def _edge_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second) << _BITS | np.maximum(first, second)
