"""Edges and triangles in a space of more dimensions than their own."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, combine, dot, is_first_least, namespace
from jaxj.geometry.point_search import Tree

Corners = Float[AnyArray, "n corners d"]


def _bases(corners: Corners) -> tuple[Corners, Corners]:
    """The start of the facet opposite each corner, and for a triangle the step to its end."""
    xp = namespace(corners)
    starts = xp.roll(corners, -1, 1)
    return starts, xp.roll(starts, -1, 1) - starts


def altitudes(corners: Corners) -> Corners:
    """The shortest step to each corner from the point or line that holds the others."""
    starts, bases = _bases(corners)
    rises = corners - starts
    if corners.shape[1] == 2:
        return rises
    return rises - bases * (dot(rises, bases) / dot(bases, bases))[..., None]


def gradients(corners: Corners) -> Corners:
    """Of each barycentric coordinate, within the simplex."""
    steps = altitudes(corners)
    return steps / dot(steps, steps)[..., None]


def volumes(corners: Corners) -> Float[Any, " n"]:
    """The lengths of edges, or the areas of triangles."""
    first_edge = corners[:, 2 % corners.shape[1]] - corners[:, 1]
    lengths = dot(first_edge, first_edge) ** 0.5
    if corners.shape[1] == 2:
        return lengths
    altitude = altitudes(corners)[:, 0]
    return lengths * dot(altitude, altitude) ** 0.5 / 2


def nearest_barycentric(z: Float[AnyArray, "n d"], corners: Corners) -> Float[Any, "n corners"]:
    """The coordinates of the point of each simplex that is nearest to z."""
    xp = namespace(z, corners)
    starts, bases = _bases(corners)
    offsets = z[:, None] - starts
    along = dot(offsets, bases) / dot(bases, bases)
    along = xp.where(along < 0, 0, xp.where(along > 1, 1, along))
    if corners.shape[1] == 2:
        return along
    misses = offsets - along[..., None] * bases
    is_nearest = is_first_least(dot(misses, misses).T).T
    at_starts, at_ends = (xp.where(is_nearest, share, 0) for share in (1 - along, along))
    on_a_side = xp.roll(at_starts, 1, 1) + xp.roll(at_ends, 2, 1)
    in_plane = dot(offsets, gradients(corners))
    in_plane = in_plane / dot(in_plane, xp.ones_like(in_plane))[:, None]
    return xp.where((in_plane >= 0).all(1, keepdims=True), in_plane, on_a_side)


def squared_distances(z: Float[AnyArray, "n d"], corners: Corners) -> Float[Any, " n"]:
    """From each point to its simplex."""
    step = combine(nearest_barycentric(z, corners), corners - z[:, None])
    return dot(step, step)


class _Search(NamedTuple):
    z: Float[Any, "n d"]
    node: Int[Any, " n"]  # 0 once the search is over
    best: Int[Any, " n"]
    least: Float[Any, " n"]  # the squared distance to beat


def nearest_simplex(
    tree: Tree, corners: Corners, z: Float[AnyArray, "points d"], reach: float
) -> Int[Any, " points"]:
    """For each point, or −1 if none is within reach. It is a branch and bound on the tree."""
    xp = namespace(tree, corners, z)

    def improved(search: _Search, candidate: Int[Any, " n"], is_due: Any) -> _Search:
        if xp is np:  # where few rows are at a leaf at once
            squares = np.full(len(candidate), np.inf)
            squares[is_due] = squared_distances(search.z[is_due], corners[candidate[is_due]])
        else:
            squares = squared_distances(search.z, corners[candidate])
        is_better = is_due & (squares < search.least)
        best = xp.where(is_better, candidate, search.best)
        return search._replace(best=best, least=xp.where(is_better, squares, search.least))

    def next_leaf(search: _Search) -> _Search:
        gaps = xp.maximum(tree.gaps(search.node, search.z), 0)
        is_near = (search.node > 0) & (dot(gaps, gaps) < search.least)
        candidate, is_leaf = tree.leaf(search.node)
        search = improved(search, candidate, is_near & is_leaf)
        return search._replace(node=tree.following(search.node, is_near))

    start = tree.nearby(xp, z)
    search = _Search(z, xp.ones_like(start), xp.full_like(start, -1), 0 * z[:, 0] + reach**2)
    search = improved(search, start, start >= 0)
    return loops.while_any_row(xp, lambda rows: rows.node > 0, next_leaf, search).best
