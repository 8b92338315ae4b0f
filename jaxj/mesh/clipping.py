"""The integral of exp ψ over what is left of some simplices, once a box's sides have cut them.

JAX keeps a fixed number of slots for the pieces of each cut, and most stay empty. All eight sides
of a box in four dimensions would make 6⁸ of one simplex. So at most d sides cut in one round, and
only the pieces that exist go on to the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend import loops
from jaxj.backend.arrays import namespace
from jaxj.backend.devices import by_platform
from jaxj.geometry import cuts
from jaxj.special.integrals import J

_PIECES_PER_BLOCK = 2**13  # larger ones are seldom empty. See `benchmarks.models boxes`
_PIECES_PER_ACCELERATOR_BLOCK = 2**20

Side = tuple[int, int]  # 0 for the lower end or 1 for the upper, and an axis


class _Pieces(NamedTuple):
    heights: Float[Any, "pieces k"]
    coordinates: dict[int, Float[Any, "pieces k"]]  # by axis, while a side there has yet to cut
    sizes: Float[Any, " pieces"]
    exists: Bool[Any, " pieces"]

    def take(self, index: Any) -> "_Pieces":
        return jax.tree.map(lambda part: part[index], self)

    def gaps(self, box: Float[Any, "2 d"], side: Side) -> Float[Any, "pieces k"]:
        """How far each corner lies beyond that side."""
        end, axis = side
        return (2 * end - 1) * (self.coordinates[axis] - box[end, axis])

    def inside(self, box: Float[Any, "2 d"], side: Side, later: list[Side]) -> "_Pieces":
        cut = cuts.part_below(self.gaps(box, side))
        return _Pieces(
            cut.carry(self.heights),
            {axis: cut.carry(self.coordinates[axis]) for _, axis in later},
            self.sizes[cut.parent] * cut.sizes,
            self.exists[cut.parent] & cut.exists,
        )


def mass_in(
    heights: Float[Any, "simplices k"],
    coordinates: tuple[Float[Any, "simplices k"], ...],
    box: Float[Any, "2 d"],
    sides: tuple[Side, ...],
) -> Float[Any, ""]:
    """Σ J(heights) over the parts of the simplices that are within these sides of the box."""
    sizes = namespace(heights, box).ones_like(heights[:, 0])
    whole = _Pieces(heights, dict(enumerate(coordinates)), sizes, sizes > 0)
    return _mass_in(whole, box, sorted(sides, key=lambda side: side[1]))


def _mass_in(pieces: _Pieces, box: Float[Any, "2 d"], sides: list[Side]) -> Float[Any, ""]:
    corners = pieces.heights.shape[1]
    now, later = sides[: corners - 1], sides[corners - 1 :]

    def of_block(block: _Pieces) -> Float[Any, ""]:
        for place, side in enumerate(now):
            block = block.inside(box, side, sides[place + 1 :])
        if later:
            return _mass_in(block, box, later)
        return (block.sizes * J(block.heights)).sum()

    for side in sides:
        reaches_in = (pieces.gaps(box, side) <= 0).any(1)
        pieces = pieces._replace(exists=pieces.exists & reaches_in)
    if namespace(pieces, box) is np:
        kept = np.flatnonzero(pieces.exists)
        blocks = np.array_split(kept, len(kept) // _PIECES_PER_BLOCK + 1)
        return sum(of_block(pieces.take(block)) for block in blocks)

    growth = cuts.most_pieces(corners) ** len(now)
    if len(pieces.sizes) * growth <= _PIECES_PER_BLOCK:
        return of_block(pieces)
    return by_platform(
        pieces,
        cpu=lambda each: _sum_blocks(of_block, each, _PIECES_PER_BLOCK // growth),
        accelerator=lambda each: _sum_blocks(
            of_block, each, _PIECES_PER_ACCELERATOR_BLOCK // growth
        ),
    )


def _sum_blocks(of_block: Callable[[_Pieces], Any], pieces: _Pieces, size: int) -> Float[Any, ""]:
    """The pieces that exist move to the first blocks, and the other blocks are skipped."""
    size = min(max(1, size), len(pieces.sizes))
    count = -(-len(pieces.sizes) // size)
    (kept,) = jnp.nonzero(pieces.exists, size=count * size)
    exists = jnp.arange(count * size).reshape(count, size) < pieces.exists.sum()
    blocks = pieces.take(kept.reshape(count, size))
    blocks = blocks._replace(sizes=jnp.where(exists, blocks.sizes, 0), exists=exists)

    @jax.checkpoint  # or a gradient would keep every block's slots, skipped or not
    def unless_empty(block: _Pieces) -> Float[Any, ""]:
        # Under `vmap` in `shard_map`, JAX fails on a branch's constants. `jit` hides those of the
        # first, and the second takes its zero from the block.
        return loops.cond(block.exists[0], lambda: jax.jit(of_block)(block), block.sizes.sum)

    return jax.lax.map(unless_empty, blocks).sum()
