"""Dealing rows into folds, so that what is held out is independent of what is fitted.

Identical rows may be one observation repeated, as in a resample, and must then share a fold. Or
they are separate ones that happen to tie, as in a table of counts, and must then be dealt apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64

from jaxj.data.weights import WeightSums
from jaxj.recording.repeats import are_many
from jaxj.recording.sketch import distinct_rows

FOLDS = 5

# Observations that tie are merged only while they are under one in so many of all. A row is
# fitted at one point of its cell, which must not stand for a whole atom.
_FINEST_SPLIT = 8000
_UNIQUE_SHARE = 0.9  # of the distinct rows, that their covariates alone tell apart
_FEW_ROWS = 30  # distinct ones, which a few groups of coarse responses can have too
_ATOM_RATIO = 10  # to the usual count, past which a row is a common outcome and no repeat

Index = Int[np.ndarray, " rows"]
Content = Callable[[Index], tuple[Float[np.ndarray, "rows y"], Float[np.ndarray, "rows x"]]]


class Hand(NamedTuple):
    """Some rows of the data. One that is dealt into several folds has a label for each part."""

    labels: Index
    rows: Index
    weights: Float[np.ndarray, " rows"]
    folds: Index

    def take(self, index: Any) -> "Hand":
        return Hand(*(each[index] for each in self))


class Deck(NamedTuple):
    """All the rows, of which any number can be drawn.

    Attributes:
        length: How many there are.
        size: How many independent observations they are worth.
        at: The hand with these labels.
    """

    length: int
    size: float
    at: Callable[[Index], Hand]

    def draw(self, rng: np.random.Generator, most: int) -> Hand:
        """In a random order. Only a large deck may give a row twice."""
        if self.length > 16 * most:
            return self.at(rng.integers(self.length, size=most))
        return self.at(rng.permutation(self.length)[:most])


def deal(
    content: Content,
    some: Index,
    counted: Index | range,
    weights: Float[np.ndarray, " n"] | None,
    size: float,
) -> Deck:
    """`some` of the `counted` rows are read. They are worth at most `size`."""
    own = np.ones(len(some)) if weights is None else weights[some]
    sums = WeightSums.of(np, own)
    rate = len(some) / len(counted)
    y, x = (np.nan_to_num(each, nan=np.finfo(float).min) for each in content(some))
    distinct, of_row = distinct_rows(np.hstack([y, x]))
    are_counts = not sums.fractional and not are_many(size, float(sums.sample_size()) / rate)
    counts = np.bincount(of_row, own if are_counts else None)
    if sums.fractional and size > len(counted):  # the shares of a table, with its size stated
        counts = np.ceil(np.bincount(of_row, own) * (size * rate / sums.total))
    # Where covariates seldom tie, rows that tie in everything do not do so by chance.
    is_unique = len(distinct_rows(x)[0]) > max(_UNIQUE_SHARE * len(distinct), _FEW_ROWS)
    has_repeats = is_unique or are_many(size, float(sums.total**2 / sums.squares) / rate)
    is_repeat = has_repeats & (counts <= _ATOM_RATIO * np.median(counts))

    merged, squares = np.bincount(of_row, own), np.bincount(of_row, own**2)
    if has_repeats:
        # Kish's size of the merged rows. A part of the data holds few of each row's copies.
        alone = np.where(is_repeat, squares, merged**2 / counts).sum() / rate
        total = alone + (merged**2 - squares)[is_repeat].sum() / rate**2
        size = min(size, float((sums.total / rate) ** 2 / total))
    first = np.empty(len(distinct), int)
    first[of_row] = some
    if rate == 1:
        hand = _by_shuffling(first, merged, np.where(is_repeat, 1, counts).astype(np.int64))
        return Deck(len(hand.rows), size, hand.take)
    atoms = _hashes(np.hstack(content(first[~is_repeat]))) if has_repeats else None

    def at(labels: Index) -> Hand:
        """Nothing is stored for each row."""
        rows = labels if isinstance(counted, range) else counted[labels]
        hashes = _hashes(labels[:, None].astype(float))
        if atoms is not None:
            of_content = _hashes(np.hstack(content(rows)))
            hashes = np.where(np.isin(of_content, atoms), hashes, of_content)
        shares = np.ones(len(rows)) if weights is None else weights[rows]
        return Hand(labels, rows, shares, (hashes % np.uint64(FOLDS)).astype(int))

    return Deck(len(counted), size, at)


def _by_shuffling(rows: Index, weights: Float[np.ndarray, " rows"], counts: Index) -> Hand:
    """Each distinct row is so many observations. They are in lexical order, so the folds do not
    depend on the data's."""
    rng = np.random.default_rng(0)
    dealt = np.eye(FOLDS, dtype=np.int64)[rng.permutation(len(rows)) % FOLDS]
    dealt[counts > 1] = rng.multinomial(counts[counts > 1], np.full(FOLDS, 1 / FOLDS))
    which, folds = np.nonzero(dealt)
    parts = weights[which] * dealt[which, folds] / counts[which]
    copies = np.minimum(dealt[which, folds], np.ceil(_FINEST_SPLIT * parts / parts.sum())).astype(
        int
    )
    each = (np.repeat(part, copies) for part in (rows[which], parts / copies, folds))
    return Hand(np.arange(copies.sum()), *each)


def _hashes(table: Float[np.ndarray, "rows k"]) -> UInt64[np.ndarray, " rows"]:
    hashes = np.zeros(len(table), np.uint64)
    for word in np.ascontiguousarray(table.T).view(np.uint64):
        for _ in range(2):
            hashes = (hashes + word) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(32)
    return hashes
