"""Finding the simplex that holds a point.

A k-d tree over the simplices gives a nearby one, and a walk across facets does the rest.
A walk that meets the boundary hands over to a search of the tree's bounding boxes, so
holes and concave edges need nothing special. All shapes follow from the simplex count.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj._arrays import namespace

_MAX_WALK = 100


class Tree(NamedTuple):
    """A complete binary tree. The root is node 1, and node i has children 2i and 2i + 1.

    A box is its lower corner and minus its upper corner.
    """

    axes: Int[Array, " leaves"]
    splits: Float[Array, " leaves"]
    boxes: Float[Array, "2*leaves 2 d"]
    simplices: Int[Array, " leaves"]

    @classmethod
    def of(cls, corners: Float[Any, "simplices d+1 d"]) -> "Tree":
        xp, (count, _, dim) = namespace(corners), corners.shape
        depth = (count - 1).bit_length()
        centres, order = corners.mean(1), xp.asarray(np.arange(2**depth) * count // 2**depth)
        axes, splits = [xp.zeros(1, int)], [xp.zeros(1, corners.dtype)]
        for level in range(depth):
            order = order.reshape(2**level, -1)
            axis = xp.ptp(centres[order], axis=1).argmax(-1)
            keys = centres[order, axis[:, None]]
            ranking, half = xp.argsort(keys, axis=1), order.shape[1] // 2
            order = xp.take_along_axis(order, ranking, 1)
            axes.append(axis)
            splits.append(xp.take_along_axis(keys, ranking[:, half - 1 : half + 1], 1).mean(1))
        order = order.ravel()
        levels = [xp.stack([corners.min(1), -corners.max(1)], 1)[order]]
        for _ in range(depth):
            levels.append(levels[-1].reshape(-1, 2, 2, dim).min(1))
        boxes = xp.concatenate([levels[-1], *levels[::-1]])
        return cls(xp.concatenate(axes), xp.concatenate(splits), boxes, order)


def find_simplices(
    tree: Tree,
    planes: Float[Array, "simplices d+1 d+1"],
    neighbours: Int[Array, "simplices d+1"],
    z: Float[Array, "n d"],
    slack: Float[Array, " n"],
) -> Int[Array, " n"]:
    """The simplex of each point, or −1. A point within `slack` of the mesh is on it."""
    leaves, dim = len(tree.simplices), z.shape[1]
    columns = list(z.T)
    tolerance = 4 * float(np.finfo(z.dtype).eps) * abs(z).sum(1)
    tolerance += 8 * float(np.finfo(float).eps) * abs(tree.boxes[1]).max()

    def least_depth(simplex: Int[Array, " n"]) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        """How far each point is inside its simplex, and the facet that it is furthest out of."""
        rows = planes.at[simplex].get(mode="promise_in_bounds")
        depths = [
            sum((rows[:, i, j] * columns[j] for j in range(dim)), rows[:, i, dim])
            for i in range(dim + 1)
        ]
        least, facet = depths[0], jnp.zeros_like(simplex)
        for i, depth in enumerate(depths[1:], 1):
            least, facet = jnp.minimum(least, depth), jnp.where(depth < least, i, facet)
        return least, facet

    def descend(_: int, node: Array) -> Array:
        coordinate = lax.select_n(tree.axes[node], *columns)
        return 2 * node + (coordinate > tree.splits[node]).astype(node.dtype)

    def walk(state: Any) -> Any:
        step, simplex, _, _ = state
        depth, facet = least_depth(simplex)
        onward = neighbours[simplex, facet]
        found = depth >= -tolerance
        moving = ~found & (onward >= 0) & jnp.isfinite(depth)
        return step + 1, jnp.where(moving, onward, simplex), found, moving

    root = jnp.ones_like(slack, jnp.int32)
    start = tree.simplices[lax.fori_loop(0, leaves.bit_length() - 1, descend, root) - leaves]
    _, simplex, found, _ = lax.while_loop(
        lambda state: (state[0] < _MAX_WALK) & state[3].any(),
        walk,
        (jnp.int32(0), start, root < 0, root > 0),
    )
    reach = tolerance + slack

    def search(state: Any) -> Any:
        """Visit one node, depth first. Node 0 means that the search is over."""
        node, best, best_depth = state
        box = tree.boxes[node]
        near = (node > 0) & (jnp.maximum(box[:, 0] - z, box[:, 1] + z) <= reach[:, None]).all(1)
        candidate = tree.simplices[jnp.maximum(node - leaves, 0)]
        depth = least_depth(candidate)[0]
        better = near & (node >= leaves) & (depth >= best_depth)
        following = (node + 1) >> lax.population_count(node & ~(node + 1))
        over = (node == 0) | (following == 1) | (better & (depth >= -tolerance))
        node = jnp.where(near & (node < leaves), 2 * node, jnp.where(over, 0, following))
        return node, jnp.where(better, candidate, best), jnp.where(better, depth, best_depth)

    pending = jnp.where(found | ~jnp.isfinite(reach), 0, root)
    state = pending, jnp.where(found, simplex, -1), -reach
    return lax.while_loop(lambda state: state[0].any(), search, state)[1]
