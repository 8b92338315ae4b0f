"""Finding the simplex that holds a point.

A k-d tree over the simplices gives a nearby one, and a walk across facets does the rest.
A walk that meets the boundary hands over to a search of the tree's bounding boxes, so
holes and concave edges need nothing special. All shapes follow from the simplex count.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, namespace

_MAX_WALK = 100


class Tree(NamedTuple):
    """A complete binary tree. The root is node 1, and node i has children 2i and 2i + 1.

    A box is its lower corner and minus its upper corner.
    """

    axes: Int[Any, " leaves"]
    splits: Float[Any, " leaves"]
    boxes: Float[Any, "2*leaves 2 d"]
    simplices: Int[Any, " leaves"]

    @classmethod
    def of(cls, corners: Float[AnyArray, "simplices corners d"]) -> "Tree":
        xp = namespace(corners)
        count = len(corners)
        depth = (count - 1).bit_length()
        by_corner = xp.array(corners.transpose(1, 2, 0), order="C" if xp is np else "K")
        centres = by_corner.mean(0)
        order = xp.asarray(np.arange(2**depth) * count // 2**depth)
        axes = [xp.zeros(1, int)]
        splits = [xp.zeros(1, corners.dtype)]
        for level in range(depth):
            order = order.reshape(2**level, -1)
            half = order.shape[1] // 2
            # NumPy reduces along a short last axis slowly.
            is_short = order.shape[1] < len(order)
            members = xp.take(centres, order.T if is_short else order, axis=1)
            axis = xp.ptp(members, axis=1 if is_short else 2).argmax(0)
            keys = centres[axis[:, None], order]
            ranking = xp.argsort(keys, axis=1)
            order = xp.take_along_axis(order, ranking, 1)
            axes.append(axis)
            splits.append(xp.take_along_axis(keys, ranking[:, half - 1 : half + 1], 1).mean(1))
        order = order.ravel()
        levels = [xp.stack([by_corner.min(0).T, -by_corner.max(0).T], 1)[order]]
        for _ in range(depth):
            levels.append(xp.minimum(levels[-1][::2], levels[-1][1::2]))
        boxes = xp.concatenate([levels[-1], *levels[::-1]])
        return cls(xp.concatenate(axes), xp.concatenate(splits), boxes, order)

    def nearby(self, xp: ModuleType, z: Float[AnyArray, "n d"]) -> Int[Any, " n"]:
        """The simplex at the leaf whose cell holds each point."""
        leaves = len(self.simplices)

        def descend(node: Int[Any, " n"]) -> Int[Any, " n"]:
            axis = self.axes[node]
            coordinate = z[:, 0]
            for other in range(1, z.shape[1]):
                coordinate = xp.where(axis == other, z[:, other], coordinate)
            return 2 * node + (coordinate > self.splits[node]).astype(node.dtype)

        root = xp.ones_like(z[:, 0], np.intp if xp is np else np.int32)
        return self.simplices[loops.repeat(xp, leaves.bit_length() - 1, descend, root) - leaves]

    def gaps(self, node: Int[AnyArray, " n"], z: Float[AnyArray, "n d"]) -> Float[Any, "n d"]:
        """How far each point is outside its node's box, along each axis."""
        box = self.boxes[node]
        return namespace(box, z).maximum(box[:, 0] - z, box[:, 1] + z)

    def leaf(self, node: Int[AnyArray, " n"]) -> tuple[Int[Any, " n"], Bool[Any, " n"]]:
        """Each node's simplex if it is a leaf, and whether it is."""
        place = node - len(self.simplices)
        return self.simplices[namespace(node).maximum(place, 0)], place >= 0

    def following(self, node: Int[AnyArray, " n"], descends: Bool[AnyArray, " n"]) -> Any:
        """The next node, depth first, or 0 after the last."""
        xp = namespace(node)
        # The trailing ones of a node count the right children that end with it.
        finished_levels = xp.bitwise_count(node & ~(node + 1)).astype(node.dtype)
        following = (node + 1) >> finished_levels
        following = xp.where((node == 0) | (following == 1), 0, following)
        return xp.where(descends & (node < len(self.simplices)), 2 * node, following)


class _Walk(NamedTuple):
    z: Float[Any, "n d"]
    tolerance: Float[Any, " n"]
    simplex: Int[Any, " n"]
    found: Bool[Any, " n"]
    steps_left: Int[Any, " n"]


class _Scan(NamedTuple):
    z: Float[Any, "n d"]
    tolerance: Float[Any, " n"]
    reach: Float[Any, " n"]
    node: Int[Any, " n"]  # 0 once the scan is over
    best: Int[Any, " n"]
    best_depth: Float[Any, " n"]


class Locator(NamedTuple):
    """A point z lies `planes[s, i] @ (z, 1)` inside the facet opposite corner i of simplex s."""

    tree: Tree
    planes: Float[Any, "simplices corners _"]
    neighbours: Int[Any, "simplices corners"]

    def find(self, z: Float[AnyArray, "n d"], slack: Float[AnyArray, " n"]) -> Int[Any, " n"]:
        """The simplex of each point, or −1. A point within `slack` of the mesh is on it."""
        xp = namespace(self, z)
        extent = abs(self.tree.boxes[1]).max()
        tolerance = 4 * float(np.finfo(self.planes.dtype).eps) * sum(abs(column) for column in z.T)
        tolerance += 8 * float(np.finfo(float).eps) * extent

        start = self.tree.nearby(xp, z)
        walk = _Walk(z, tolerance, start, start < 0, xp.full_like(start, _MAX_WALK))
        walk = loops.while_any_row(xp, lambda rows: rows.steps_left > 0, self._step, walk)

        reach = tolerance + slack
        root = xp.where(walk.found, 0, xp.ones_like(start))
        scan = _Scan(z, tolerance, reach, root, xp.where(walk.found, walk.simplex, -1), -reach)
        return loops.while_any_row(xp, lambda rows: rows.node > 0, self._visit, scan).best

    def _least_depth(
        self, simplex: Int[AnyArray, " n"], z: Float[AnyArray, "n d"], tolerance: Float[Any, " n"]
    ) -> tuple[Float[Any, " n"], Int[Any, " n"]]:
        """How far each point may be inside its simplex, and the facet that it is furthest out of.

        Each facet has the benefit of its own rounding, of which `tolerance` is the most. That can
        be far wider than a sliver along an axis, where a column spans many orders of magnitude.
        """
        xp = namespace(simplex)
        dim = z.shape[1]
        rows = xp.take(self.planes, simplex, axis=0, mode="clip")
        terms = [[rows[:, i, j] * z[:, j] for j in range(dim)] for i in range(rows.shape[1])]
        depths = [sum(products, rows[:, i, dim]) for i, products in enumerate(terms)]
        least, facet = _least(depths)
        if xp is np and not ((least < 0) & (least >= -tolerance)).any():
            return least, facet
        eps = 4 * float(np.finfo(self.planes.dtype).eps)
        floor = 8 * float(np.finfo(float).eps) * abs(self.tree.boxes[1]).max()
        roundings = [floor + eps * sum(map(abs, products)) for products in terms]
        return _least([depth + rounding for depth, rounding in zip(depths, roundings, strict=True)])

    def _step(self, walk: _Walk) -> _Walk:
        """Cross the facet that the point is furthest out of."""
        xp = namespace(walk.simplex)
        depth, facet = self._least_depth(walk.simplex, walk.z, walk.tolerance)
        onward = self.neighbours[walk.simplex, facet]
        found = depth >= 0
        moving = ~found & (onward >= 0)
        return walk._replace(
            simplex=xp.where(moving, onward, walk.simplex),
            found=found,
            steps_left=xp.where(moving, walk.steps_left - 1, 0),
        )

    def _visit(self, scan: _Scan) -> _Scan:
        """Look at one node of the tree, depth first."""
        xp = namespace(scan.node)
        node = scan.node
        near = (node > 0) & (self.tree.gaps(node, scan.z) <= scan.reach[:, None]).all(1)
        candidate, is_leaf = self.tree.leaf(node)
        depth, _ = self._least_depth(candidate, scan.z, scan.tolerance)
        better = near & is_leaf & (depth >= scan.best_depth)
        inside = better & (depth >= 0)
        return scan._replace(
            node=xp.where(inside, 0, self.tree.following(node, near)),
            best=xp.where(better, candidate, scan.best),
            best_depth=xp.where(better, depth, scan.best_depth),
        )


def _least(depths: list[Float[Any, " n"]]) -> tuple[Float[Any, " n"], Int[Any, " n"]]:
    xp = namespace(depths[0])
    least = depths[0]
    facet = xp.zeros_like(least, np.int32)
    for i, depth in enumerate(depths[1:], 1):
        facet = xp.where(depth < least, i, facet)
        least = xp.minimum(least, depth)
    return least, facet
