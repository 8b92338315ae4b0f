"""An order of elimination that keeps a factor sparse: nested dissection.

Each part of the unknowns is cut in two by a plane, and those that join the two sides are eliminated
after both. All the parts of one level are cut at once.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra, maximum_bipartite_matching

Indices = Int[np.ndarray, " unknowns"]
Mask = Bool[np.ndarray, " unknowns"]

_LARGEST_LEAF = 80  # unknowns. The fronts of smaller parts would be merged again
_LEAST_SIDE = 0.35  # of a part, which keeps the tree shallow
_FEW_FOR_CUTS = 300  # unknowns, whose factor gains less from cuts than they take to find
_FEW_FOR_DIAGONALS = 4000  # likewise, for the cuts along diagonals


def nested_dissection(graph: sparse.csr_array, points: Float[np.ndarray, "unknowns d"]) -> Indices:
    """A rank for each unknown, from their places and a graph in which each is its own neighbour.

    The planes are normal to an axis or to a diagonal, as the narrowest cuts of a grid are.
    """
    count, dim = points.shape
    if count <= _FEW_FOR_CUTS:
        return np.argsort(np.argsort(points[:, 0]))
    signs = itertools.product([1], *[[1, -1]] * (dim - 1))
    diagonals = [points @ each for each in signs] if count > _FEW_FOR_DIAGONALS and dim < 5 else []
    orders = np.argsort([*points.T, *diagonals], axis=1)
    parts = np.zeros(count, int)
    is_open = np.ones(count, bool)
    while (is_open := is_open & (np.bincount(parts)[parts] > _LARGEST_LEAF)).any():
        is_right = _sides(graph, orders[is_open[orders]].reshape(len(orders), -1), parts)
        is_separator = _separator(graph, is_open & ~is_right, is_right)
        parts = np.unique(3 * parts + np.where(is_separator, 2, is_right), return_inverse=True)[1]
        is_open &= ~is_separator
    return np.argsort(np.argsort(parts, kind="stable"))


def places_in(graph: sparse.csr_array, count: int) -> Float[np.ndarray, "unknowns count"]:
    """Coordinates from the graph alone: distances from so many unknowns that lie far apart.

    Each connected part has its own such unknowns, and its own range of every coordinate.
    """
    _, parts = connected_components(graph, directed=False)
    sizes = np.bincount(parts)
    lasts = np.cumsum(sizes) - 1

    def from_the_furthest(gaps: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        sources = np.lexsort([gaps, parts])[lasts]
        return dijkstra(graph, indices=sources, unweighted=True, min_only=True)

    distances = [from_the_furthest(from_the_furthest(np.zeros(len(parts))))]
    while len(distances) < count:
        distances.append(from_the_furthest(np.min(distances, 0)))
    return np.transpose(distances) + (lasts - sizes)[parts, None]


def _sides(graph: sparse.csr_array, orders: Int[np.ndarray, "normals k"], parts: Indices) -> Mask:
    """Which of the unknowns in `orders` lie past their part's best cut: a narrow and even one."""
    labels = parts.astype(np.min_scalar_type(parts.max()))  # NumPy sorts short integers by radix
    orders = np.take_along_axis(orders, np.argsort(labels[orders], 1, kind="stable"), 1)
    _, starts, part, sizes = np.unique(parts[orders[0]], True, True, True)
    places = np.arange(len(part))

    def widths(order: Int[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """For a cut after each place, the geometric mean over its two sides of how many there have
        a neighbour on the other."""
        place = np.full(len(parts), -1, np.int32)
        place[order] = places
        neighbours = place.take(graph.indices)
        last = np.maximum.reduceat(neighbours, graph.indptr[:-1])[order]
        # As an unsigned number, the −1 of those that are in no part is past every place.
        first = np.minimum.reduceat(neighbours.view(np.uint32), graph.indptr[:-1])[order]
        counts = (np.bincount(each.astype(int), minlength=len(places)) for each in (last, first))
        wholly_before, touching = map(np.cumsum, counts)
        return ((places + 1 - wholly_before) * (touching - places - 1)) ** 0.5

    left = (places + 1 - starts[part]) / sizes[part]
    evenness = np.where(abs(left - 0.5) < 0.5 - _LEAST_SIDE, left * (1 - left), 0)
    merits = evenness / (0.5 + np.array([widths(order) for order in orders]))
    cuts = np.lexsort([-merits.max(0), part])[starts][part]
    is_right = np.zeros(len(parts), bool)
    is_right[orders[merits.argmax(0)[cuts], places]] = places > cuts
    return is_right


def _separator(graph: sparse.csr_array, is_left: Mask, is_right: Mask) -> Mask:
    """The fewest unknowns that touch every edge between the sides, by König's theorem."""
    left = np.flatnonzero(is_left & (graph @ is_right))
    crossing = graph[left]
    crossing.data = is_right[crossing.indices]
    crossing.eliminate_zeros()
    partners = maximum_bipartite_matching(crossing, "row")
    is_spared = ~np.isin(np.arange(len(left)), partners)
    backward = crossing.T
    while not is_spared[partners[is_chosen := backward @ is_spared]].all():
        is_spared[partners[is_chosen]] = True
    is_chosen[left[~is_spared]] = True
    return is_chosen
