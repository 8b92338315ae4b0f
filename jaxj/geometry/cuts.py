"""Cutting simplices at a level of a function that is linear on each.

The level crosses the edge from each corner i below it to each corner j above it. Those crossings
form a grid, and each staircase path through the grid is one simplex of the slice. With a first
column added for the corners i themselves, the paths are the simplices of the part below. Each
step of a path brings in one new corner, so a piece's size is a product along its path.

NumPy keeps only the pieces that exist. JAX keeps a fixed number, and gives the rest no size.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxj.backend.arrays import AnyArray, namespace


class _Paths(NamedTuple):
    """By the number of corners below the level, which come first."""

    exists: Bool[np.ndarray, "below paths"]
    low: Int[np.ndarray, "below paths steps"]
    high: Int[np.ndarray, "below paths steps"]  # equal to `low` at a corner itself


@functools.cache
def _paths(corners: int, solid: bool) -> _Paths:
    steps = corners if solid else corners - 1
    by_count: list[list[tuple[np.ndarray, np.ndarray]]] = [[]]
    for below in range(1, corners + 1):
        found = []
        for rises in itertools.combinations(range(1, steps), below - 1):
            low = np.cumsum(np.isin(np.arange(steps), rises))
            high = below + np.arange(steps) - low - solid
            found.append((low, np.where(high < below, low, high)))
        by_count.append(found)
    shape = corners + 1, max(map(len, by_count))
    table = _Paths(np.zeros(shape, bool), *np.zeros((2, *shape, steps), np.int32))
    for below, found in enumerate(by_count):
        for slot, (low, high) in enumerate(found):
            table.exists[below, slot] = True
            table.low[below, slot] = low
            table.high[below, slot] = high
    return table


@functools.cache
def _patterns(corners: int) -> tuple[Int[np.ndarray, " patterns"], Int[np.ndarray, "patterns k"]]:
    """For each pattern of signs, how many corners are below the level, and an order that puts them
    first. A pattern's number has a bit set for each such corner."""
    below = (np.arange(2**corners)[:, None] >> np.arange(corners)) & 1
    orders = np.argsort(-below, axis=1, stable=True)
    # JAX remembers an array's dtype from its first use, which may have been with x64.
    return below.sum(1, np.int32), orders.astype(np.int32)


def most_pieces(corners: int) -> int:
    """How many pieces JAX keeps of each simplex, for the part below a level."""
    return _paths(corners, True).exists.shape[1]


class Cut(NamedTuple):
    """Pieces of simplices. Each corner is `along` the way from a corner `low` to one `high`.

    For the part below a level, `sizes` is the share of the parent's volume. For a slice, the
    integral of exp ψ per unit of the level is `sizes` · |D| · J(ψ at the piece's corners).
    """

    parent: Int[Any, " pieces"]
    low: Int[Any, "pieces corners"]  # indices into the flattened corners of all parents
    high: Int[Any, "pieces corners"]
    along: Float[Any, "pieces corners"]
    sizes: Float[Any, " pieces"]
    exists: Bool[Any, " pieces"]  # one that does may have no size, and yet a size that changes

    def carry(self, field: Float[AnyArray, "parents k"]) -> Float[Any, "pieces corners"]:
        """A linear function at the pieces' corners, from its values at the parents'."""
        flat = field.ravel()
        start = flat[self.low]
        return start + self.along * (flat[self.high] - start)


def part_below(gaps: Float[AnyArray, "parents k"]) -> Cut:
    """Where the function with these values at the corners is at most zero."""
    return _cut(gaps, gaps <= 0, solid=True)


def slice_at_zero(gaps: Float[AnyArray, "parents k"], from_below: Bool[Any, "#parents"]) -> Cut:
    """Where it is zero. A facet there belongs to the simplex above it, unless `from_below`."""
    xp = namespace(gaps)
    return _cut(gaps, xp.where(from_below[:, None], gaps < 0, gaps <= 0), solid=False)


def _cut(gaps: Float[AnyArray, "parents k"], below: Bool[Any, "parents k"], solid: bool) -> Cut:
    xp = namespace(gaps)
    parents, corners = gaps.shape
    table = _Paths(*map(xp.asarray, _paths(corners, solid)))
    counts, orders = map(xp.asarray, _patterns(corners))
    pattern = sum(column.astype(np.int32) << bit for bit, column in enumerate(below.T))
    count = counts[pattern]
    exists = _rows(table.exists, count)
    parent, slot = np.nonzero(exists if xp is np else np.ones(exists.shape, bool))
    path = count[parent] * exists.shape[1] + slot

    below_first = (_rows(orders, pattern) + corners * np.arange(parents)[:, None]).ravel()
    first = corners * parent[:, None]
    low = below_first[_rows(table.low, path) + first]
    high = below_first[_rows(table.high, path) + first]
    start, end = gaps.ravel()[low], gaps.ravel()[high]
    is_corner = high == low
    length = xp.where(is_corner, 1, end - start)
    along = xp.where(is_corner, 0, -start / length)
    remaining = xp.where(is_corner, 1, end / length)

    sizes = xp.ones_like(length[:, 0]) if solid else 1 / length[:, 0]
    for step in range(1, low.shape[1]):
        new_low = low[:, step] != low[:, step - 1]
        sizes = sizes * xp.where(new_low, remaining[:, step], along[:, step])
    exists = table.exists.ravel()[path]
    return Cut(parent, low, high, along, xp.where(exists, sizes, 0), exists)


def _rows(table: Shaped[Any, "*entries k"], index: Int[Any, " n"]) -> Shaped[Any, "n k"]:
    """NumPy takes short rows several times as fast as it indexes them."""
    return table.reshape(-1, table.shape[-1]).take(index, 0, mode="clip")
