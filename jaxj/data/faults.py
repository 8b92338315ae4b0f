"""Counting the rows that cannot be used, with sums and maxima alone."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxj.data.rows import Chunk, Tally

_MESSAGES = (
    "x has NaN or inf in {}. Drop or fill those missing or infinite values. To have fit treat each "
    "NaN as missing, pass it jaxj.Censored.missing(x), or use fit_table.",
    "weights is negative, NaN or inf in {}. Make every weight finite and at least zero.",
)


def find(xp: Any, chunk: Chunk, outside: Bool[Any, " rows"]) -> Tally:
    """How many rows have bad values, bad weights or lie outside, and minus the first's index."""
    bad_value = ~xp.isfinite(chunk.columns()).all(0)
    bad_weight = ~(xp.isfinite(chunk.weights) & (chunk.weights >= 0))
    masks = xp.stack([bad_value, bad_weight, outside]) & (chunk.weights != 0)[None]
    last = np.iinfo(np.int32).max
    return Tally(masks.sum(1), xp.where(masks, -chunk.index[None], -last).max(1, initial=-last))


def raise_first(counts: np.ndarray, negated_firsts: np.ndarray, n: int, outside: str) -> None:
    for count, first, message in zip(counts, -negated_firsts, (*_MESSAGES, outside), strict=True):
        if count:
            raise ValueError(message.format(f"{count:.0f} of {n} rows, first at row {int(first)}"))
