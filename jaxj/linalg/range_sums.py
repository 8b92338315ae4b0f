"""Sums over ranges of an array in constant time, from a disjoint sparse table.

A difference of cumulative sums would lose a small range beside large ones. Here, at each level,
the array is cut into blocks of 2^(level + 1), and each entry holds the sum from itself to the
middle of its block. A range's two ends straddle the middle at exactly one level.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, add_up, namespace, pick


def range_sums(
    amounts: Float[AnyArray, "*batch k"], start: Int[AnyArray, "..."], stop: Int[AnyArray, "..."]
) -> Float[Any, "..."]:
    """The sum of `amounts[..., start:stop]`, for limits that `pick` could take."""
    xp = namespace(amounts, start, stop)
    depth = _depth(amounts.shape[-1])
    table = _table(amounts, depth)
    first, last = _entries(start, stop, depth)
    total = pick(table, first) + xp.where(first < last, pick(table, last), 0)
    return xp.where(stop <= start, 0, total)


def _depth(count: int) -> int:
    return max(1, (count - 1).bit_length())


def _entries(start: Int[Any, "..."], stop: Int[Any, "..."], depth: int) -> tuple[Any, Any]:
    """Those of the table for each range's two ends."""
    xp = namespace(start, stop)
    is_empty = stop <= start
    first, last = xp.where(is_empty, 0, start), xp.where(is_empty, 0, stop - 1)
    # The level is that of the highest bit in which the ends differ.
    levels = np.repeat(np.arange(depth, dtype=np.int32), [2, *2 ** np.arange(1, depth)])
    row = xp.asarray(levels * 2**depth)[first ^ last]
    return row + first, row + last


def _table(amounts: Float[AnyArray, "*batch k"], depth: int) -> Float[Any, "*batch entries"]:
    xp = namespace(amounts)
    *batch, count = amounts.shape
    width = 2**depth

    def halves(sums: Any, level: int) -> tuple[Any, Any]:
        blocks = sums.reshape(*batch, width // 2 ** (level + 1), 2, 2**level)
        return blocks[..., 0, :], blocks[..., 1, :]

    def joined(left: Any, right: Any) -> Any:
        return xp.concatenate([left, right], -1).reshape(*batch, width)

    # Within each half block, the sums from its start and the sums to its end.
    from_start = to_end = xp.pad(amounts, [(0, 0)] * len(batch) + [(0, width - count)])
    rows = []
    for level in range(depth):
        left_from_start, right_from_start = halves(from_start, level)
        left_to_end, right_to_end = halves(to_end, level)
        rows.append(joined(left_to_end, right_from_start))
        from_start = joined(left_from_start, right_from_start + left_from_start[..., -1:])
        to_end = joined(left_to_end + right_to_end[..., :1], right_to_end)
    return xp.concatenate(rows, -1)


def range_spread(
    amounts: Float[AnyArray, "*ranges"],
    start: Int[AnyArray, "*ranges"],
    stop: Int[AnyArray, "*ranges"],
    count: int,
) -> Float[Any, " count"]:
    """The transpose: at each of `count` places, the sum of the amounts whose ranges hold it."""
    xp = namespace(amounts, start, stop)
    depth = _depth(count)
    first, last = _entries(start, stop, depth)
    amounts = xp.where(stop <= start, 0, amounts)
    both = xp.stack([amounts, xp.where(first < last, amounts, 0)])
    table = add_up(both, xp.stack([first, last]), depth * 2**depth).reshape(depth, -1)
    total = table[0]
    for level in range(1, depth):
        left, right = table[level].reshape(-1, 2, 2**level).swapaxes(0, 1)
        total = total + xp.hstack([left.cumsum(1), right[:, ::-1].cumsum(1)[:, ::-1]]).ravel()
    return total[:count]
