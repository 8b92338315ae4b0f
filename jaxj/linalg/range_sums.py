"""Sums over ranges of an array in constant time, from a disjoint sparse table.

A difference of cumulative sums would lose a small range beside large ones. Here, at each level,
the array is cut into blocks of 2^(level + 1), and each entry holds the sum from itself to the
middle of its block. A range's two ends straddle the middle at exactly one level.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, namespace, pick


def range_sums(
    amounts: Float[AnyArray, "*batch k"], start: Int[AnyArray, "..."], stop: Int[AnyArray, "..."]
) -> Float[Any, "..."]:
    """The sum of `amounts[..., start:stop]`, for limits that `pick` could take."""
    xp = namespace(amounts, start, stop)
    depth = max(1, (amounts.shape[-1] - 1).bit_length())
    table = _table(amounts, depth)
    is_empty = stop <= start
    first, last = xp.where(is_empty, 0, start), xp.where(is_empty, 0, stop - 1)
    # The level is that of the highest bit in which the ends differ.
    levels = np.repeat(np.arange(depth, dtype=np.int32), [2, *2 ** np.arange(1, depth)])
    row = xp.asarray(levels * 2**depth)[first ^ last]
    total = pick(table, row + first) + xp.where(first < last, pick(table, row + last), 0)
    return xp.where(is_empty, 0, total)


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
