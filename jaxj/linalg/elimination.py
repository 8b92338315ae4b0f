"""The order in which a sparse Cholesky factor eliminates its unknowns, and its dense blocks.

Unknowns that are eliminated together are a supernode. With the later unknowns that they touch,
their boundary, they make a dense front (Duff and Reid 1983; Liu 1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

Indices = Int[np.ndarray, " _"]

_FIRST_WIDTH = 32  # of a supernode, before merging. Narrower ones would all be merged

# The costs that decide a merger, in floating-point operations of BLAS that take as long.
_COST_OF_A_FRONT = 4e5  # Python's calls
_COST_OF_A_MOVE = 60  # one entry of a boundary's block, on its way to the parent


class Front(NamedTuple):
    """Its own unknowns are the ranks from `start` to `stop`.

    Attributes:
        start: The first of them.
        stop: One past the last.
        boundary: The ranks of the later unknowns in the front, in order.
        parent: The front that holds all of those, or −1 if there are none.
    """

    start: int
    stop: int
    boundary: Indices
    parent: int

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def size(self) -> int:
        return self.stop - self.start + len(self.boundary)

    def places(self, ranks: Indices) -> Indices:
        """Where these unknowns are in the front."""
        beyond = self.width + np.searchsorted(self.boundary, ranks)
        return np.where(ranks < self.stop, ranks - self.start, beyond)


def coupling_graph(couplings: Sequence[Int[np.ndarray, "_ _"]], count: int) -> sparse.csr_array:
    """Which unknowns share a term. Each is its own neighbour."""
    graph = sparse.eye_array(count, dtype=bool, format="csr")
    for terms in couplings:
        starts = np.arange(len(terms) + 1) * terms.shape[1]
        entries = np.ones(terms.size, bool), terms.ravel(), starts
        incidence = sparse.csr_array(entries, (len(terms), count))
        graph = graph + incidence.T.tocsr() @ incidence
    graph.sort_indices()
    return graph


def find_fronts(graph: sparse.csr_array, rank: Indices) -> tuple[Indices, list[Front]]:
    """New ranks that give the same factor, and its fronts, each before its parent."""
    rows, columns = rank[_rows(graph)], rank[graph.indices]
    later, earlier = rows[rows > columns], columns[rows > columns]
    supernode, parents = _first_supernodes(_elimination_tree(later, earlier, len(rank)))
    boundaries = _boundaries(supernode, parents, later, earlier)
    survivor = _merge(np.bincount(supernode).tolist(), list(map(len, boundaries)), parents)
    kept = _children_first(survivor, parents)

    number = np.full(len(parents) + 1, -1)
    number[kept] = np.arange(len(kept))
    number[:-1] = number[survivor]
    front_of = number[supernode]
    new_rank = np.argsort(np.argsort(front_of, kind="stable"))
    ends = np.append(0, np.cumsum(np.bincount(front_of))).tolist()
    fronts = [
        Front(start, stop, np.sort(new_rank[boundaries[each]]), int(number[parents[each]]))
        for each, start, stop in zip(kept, ends[:-1], ends[1:], strict=True)
    ]
    return new_rank[rank], fronts


def _rows(graph: sparse.csr_array) -> Indices:
    return np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))


def _elimination_tree(later: Indices, earlier: Indices, count: int) -> list[int]:
    """Each unknown's parent, or −1, by Liu's (1986) algorithm.

    The tree depends only on which unknowns are connected by each rank. A minimum spanning forest
    keeps that, and leaves Python one edge for each unknown.
    """
    ends = later.astype(np.int32), earlier.astype(np.int32)
    forest = minimum_spanning_tree(sparse.csr_array((later * 1.0, ends), (count, count)))
    parents = [-1] * count
    ancestors = list(range(count))
    for node, root in zip(_rows(forest).tolist(), forest.indices.tolist(), strict=True):
        while ancestors[root] != root:
            ancestors[root], root = node, ancestors[root]
        parents[root] = ancestors[root] = node
    return parents


def _first_supernodes(parents: list[int]) -> tuple[Indices, list[int]]:
    """Each unknown's supernode, and each supernode's parent, which has a higher number.

    A small subtree is one supernode. So is a short stretch of a path between the larger ones.
    """
    count = len(parents)
    sizes = [1] * (count + 1)  # the last is the parent of the roots
    large_children = [0] * (count + 1)
    for node, parent in enumerate(parents):
        sizes[parent] += sizes[node]
        large_children[parent] += sizes[node] > _FIRST_WIDTH

    labels = [-1] * (count + 1)
    above: list[int] = []
    widths: list[int] = []
    open_leaves: dict[int, int] = {}  # for each supernode, the child that small subtrees now fill
    for node in reversed(range(count)):
        parent, size = parents[node], sizes[node]
        label = parents_label = labels[parent]
        if parent >= 0 and sizes[parent] <= _FIRST_WIDTH:
            labels[node] = label
            continue
        if size <= _FIRST_WIDTH:
            label, width = open_leaves.get(parents_label, -1), size
        else:
            label, width = label if large_children[parent] == 1 else -1, 1
        if label < 0 or widths[label] + width > _FIRST_WIDTH:
            label = len(above)
            above.append(parents_label)
            widths.append(0)
        if size <= _FIRST_WIDTH:
            open_leaves[parents_label] = label
        widths[label] += width
        labels[node] = label
    last = len(above) - 1
    return last - np.array(labels[:-1]), [last - each if each >= 0 else -1 for each in above[::-1]]


def _boundaries(
    supernode: Indices, parents: list[int], later: Indices, earlier: Indices
) -> list[Indices]:
    """A supernode's boundary holds its own later neighbours, and its children's boundaries."""
    shape = len(parents), len(supernode)
    touched = sparse.csr_array((np.ones(len(later), bool), (supernode[earlier], later)), shape)
    parts = [[own] for own in np.split(touched.indices, touched.indptr[1:-1])]
    boundaries = []
    for label, parent in enumerate(parents):
        members = np.sort(np.concatenate(parts[label]))
        is_kept = supernode[members] != label
        is_kept[1:] &= members[1:] != members[:-1]
        boundaries.append(members[is_kept])
        if parent >= 0:
            parts[parent].append(boundaries[-1])
    return boundaries


def cost(width: int, boundary: int) -> float:
    # LAPACK factors a small block at about a third of the speed of a product.
    arithmetic = width**3 + width * boundary * (width + boundary)
    return _COST_OF_A_FRONT + _COST_OF_A_MOVE * boundary**2 + arithmetic


def _merge(widths: list[int], boundaries: list[int], parents: list[int]) -> list[int]:
    """The supernode that each ends up in. One joins its parent if that saves time, although the
    front then stores some zeros (Ashcraft and Grimes 1989)."""
    survivor = list(range(len(parents)))
    for child, parent in enumerate(parents):
        if parent < 0:
            continue
        apart = cost(widths[child], boundaries[child]) + cost(widths[parent], boundaries[parent])
        if cost(widths[child] + widths[parent], boundaries[parent]) < apart:
            widths[parent] += widths[child]
            survivor[child] = parent
    for child in reversed(range(len(parents))):
        survivor[child] = survivor[survivor[child]]
    return survivor


def _children_first(survivor: list[int], parents: list[int]) -> list[int]:
    """The surviving supernodes, depth first, so that few fronts wait for their parents at once."""
    children: dict[int, list[int]] = {}
    for label, parent in enumerate(parents):
        if survivor[label] == label:
            children.setdefault(survivor[parent] if parent >= 0 else -1, []).append(label)
    order = []
    waiting = children[-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children.get(order[-1], [])
    return order[::-1]
