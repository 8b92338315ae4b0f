"""Triangulations, as index arrays: of grids, of point sets, and of the halves of simplices."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull, KDTree, QhullError

from jaxj._inputs import describe_rows
from jaxj.geometry.frame import Frame
from jaxj.geometry.simplices import is_flat


def _staircases(dim: int) -> Int[np.ndarray, "paths corners d"]:
    """The d! paths along edges from one corner of the unit cube to the opposite one."""
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    return np.pad(steps.cumsum(1), [(0, 0), (1, 0), (0, 0)])


def kuhn(shape: Sequence[int]) -> Int[np.ndarray, "simplices corners"]:
    """Cut each cell of a grid into d! simplices. Vertices are numbered in C order."""
    index = np.arange(np.prod(shape)).reshape(shape)
    offsets = _staircases(len(shape)) @ (np.array(index.strides) // index.itemsize)
    cells = index[(slice(-1),) * len(shape)].reshape(-1, 1, 1)
    return (cells + offsets).reshape(-1, len(shape) + 1)


def upper_hull(
    points: Float[np.ndarray, "n d"], heights: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, "simplices corners"], Float[np.ndarray, "simplices stencil"]]:
    """The facets of the least concave function above whitened points, and their planes."""
    heights = (heights - heights.max()) / max(np.ptp(heights) / 4, 1e-3)
    # A point far beneath gives the hull volume even if the heights are affine, and
    # replaces its underside with a few facets.
    beneath = np.append(points.mean(0), 3 * heights.min() - 10)
    lifted = np.vstack([np.column_stack([points, heights]), beneath])
    try:
        hull = ConvexHull(lifted, qhull_options="Qt Q12 Q5 Q8")
    except QhullError:
        hull = ConvexHull(lifted, qhull_options="QJ")
    on_top = (hull.equations[:, -2] > 1e-13) & (hull.simplices < len(points)).all(1)
    return hull.simplices[on_top], hull.equations[on_top]


def delaunay(points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, "simplices corners"]:
    """Triangulate distinct points, after whitening them."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.stack([order[:-1], order[1:]], 1)
    local, rounding = Frame.around(points, np.dtype(float)).to_local(points)
    # Cospherical points, as in a lattice, leave Qhull a choice that it settles with flat
    # simplices and mismatched facets. Slightly uneven heights leave it none.
    spacing = KDTree(local).query(local, k=[2])[0][:, 0]
    unevenness = 1e-4 * spacing**2 * np.random.default_rng(0).random(len(points))
    simplices, _ = upper_hull(local, unevenness - (local**2).sum(1))
    simplices = simplices[~is_flat(local[simplices], 4 * rounding[simplices].max(1))]
    if (is_lost := np.bincount(simplices.ravel(), minlength=len(points)) == 0).any():
        raise ValueError(
            f"Rounding leaves {describe_rows(is_lost, 'distinct points')}, out of the "
            f"triangulation: they are as little as {spacing[is_lost].min():.0e} deviations from "
            "another. Thin or round the densest points, or use default_mesh, which follows any "
            "scale."
        )
    return simplices


def subdivide(
    simplices: Int[np.ndarray, "simplices corners"], order: Int[np.ndarray, " vertices"]
) -> tuple[Int[np.ndarray, "edges 2"], Int[np.ndarray, "children corners"]]:
    """Freudenthal's split of each simplex into 2^d. Edge k's midpoint is the k-th new vertex.

    Two simplices split a shared facet alike if its corners have the same `order` in both.
    """
    dim = simplices.shape[1] - 1
    # The simplex is 2 ≥ t_1 ≥ ... ≥ t_d ≥ 0 in a Kuhn grid. A grid point is the midpoint of
    # the corners numbered by how many of its coordinates reach 1, and how many reach 2.
    cells = np.tril(np.ones((dim + 1, dim), int), -1)
    paths = (cells[:, None, None] + _staircases(dim)).reshape(-1, dim + 1, dim)
    paths = paths[(np.diff(paths, axis=2) <= 0).all((1, 2))]
    ordered = np.take_along_axis(simplices, order[simplices].argsort(1), 1)
    ends = ordered[:, np.stack([(paths == 2).sum(2), (paths >= 1).sum(2)], -1)].reshape(-1, 2)
    ends = np.sort(ends, axis=1)
    children = ends[:, 0].copy()
    is_new = ends[:, 0] != ends[:, 1]
    edges, numbers = np.unique(ends[is_new], axis=0, return_inverse=True)
    children[is_new] = len(order) + numbers.ravel()
    return edges, children.reshape(-1, dim + 1)
