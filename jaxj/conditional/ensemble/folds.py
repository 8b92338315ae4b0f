"""Dealing rows into folds, so that what is held out is independent of what is fitted.

Identical rows may be one observation repeated, as in a resample, and must then share a fold. Or
they are separate ones that happen to tie, as in a table of counts, and must then be dealt apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.data.weights import WeightSums
from jaxj.recording.repeats import are_many
from jaxj.recording.sketch import distinct_rows

FOLDS = 5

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
        count: How many there are.
        size: How many independent observations they are worth.
        at: The hand with these labels.
    """

    count: int
    size: float
    at: Callable[[Index], Hand]

    def draw(self, rng: np.random.Generator, most: int) -> Hand:
        """In a random order. Only a large deck may give a row twice."""
        if self.count > 16 * most:
            return self.at(rng.integers(self.count, size=most))
        return self.at(rng.permutation(self.count)[:most])


def deal(
    content: Content,
    some: Index,
    counted: Index | range,
    weights: Float[np.ndarray, " n"] | None,
    size: float,
) -> Deck:
    """`some` of the `counted` rows are read. By their responses alone they are worth `size`."""
    own = np.ones(len(some)) if weights is None else weights[some]
    sums = WeightSums.of(np, own)
    rate = len(some) / len(counted)
    y, x = (np.nan_to_num(each, nan=np.finfo(float).min) for each in content(some))
    _, of_row = distinct_rows(np.hstack([y, x]))
    counts = np.ones(len(some)) if sums.fractional else own
    is_resampled = are_many(size, len(counted))
    is_overstated = is_resampled or are_many(size, float(sums.sample_size()) / rate)
    repeats = is_resampled or _follow_the_covariates(y, x, of_row, counts)
    if repeats:
        squares = sums.squares / rate + 2 * _pairs(of_row, own, own**2) / rate**2
        size = min(size, float((sums.total / rate) ** 2 / squares))
    if rate < 1:
        return Deck(len(counted), size, _by_hashes(content, counted, weights, repeats))
    if repeats or is_overstated:
        counts = np.ones(len(some))
    hand = _by_shuffling(some, own, of_row, None if repeats else np.bincount(of_row, counts))
    return Deck(len(hand.rows), size, hand.take)


def _pairs(groups: Index, counts: Float[np.ndarray, " rows"], own: Float[np.ndarray, " rows"]) -> Any:
    """Within the groups, less those that each row has with itself."""
    return ((np.bincount(groups, counts) ** 2).sum() - own.sum()) / 2


def _follow_the_covariates(
    y: Float[np.ndarray, "rows y"],
    x: Float[np.ndarray, "rows x"],
    of_row: Index,
    counts: Float[np.ndarray, " rows"],
) -> bool:
    """Whether most pairs with the same covariates have the same response, beyond chance."""
    alike, same_x, same_y, every = (
        _pairs(groups, counts, counts)
        for groups in (of_row, distinct_rows(x)[1], distinct_rows(y)[1], 0 * of_row)
    )
    return bool(alike > same_x * (1 + same_y / max(every, 1)) / 2)


def _by_shuffling(
    rows: Index, weights: Float[np.ndarray, " rows"], of_row: Index, counts: Any
) -> Hand:
    """The distinct rows are in lexical order, so the folds do not depend on the data's."""
    rng = np.random.default_rng(0)
    merged = np.bincount(of_row, weights)
    counts = np.ones(len(merged), int) if counts is None else counts.astype(np.int64)
    dealt = np.eye(FOLDS, dtype=np.int64)[rng.permutation(len(merged)) % FOLDS]
    dealt[counts > 1] = rng.multinomial(counts[counts > 1], np.full(FOLDS, 1 / FOLDS))
    first = np.empty(len(merged), int)
    first[of_row] = rows
    which, folds = np.nonzero(dealt)
    shares = dealt[which, folds] / counts[which]
    return Hand(np.arange(len(which)), first[which], merged[which] * shares, folds)


def _by_hashes(
    content: Content, counted: Index | range, weights: Float[np.ndarray, " n"] | None, repeats: bool
) -> Callable[[Index], Hand]:
    """For many rows, with nothing stored for each."""

    def at(labels: Index) -> Hand:
        rows = labels if isinstance(counted, range) else counted[labels]
        words = np.hstack(content(rows)).view(np.uint64).T if repeats else [labels.astype(np.uint64)]
        hashes = np.zeros(len(rows), np.uint64)
        for word in words:
            for _ in range(2):
                hashes = (hashes + word) * np.uint64(0x9E3779B97F4A7C15)
                hashes ^= hashes >> np.uint64(32)
        own = np.ones(len(rows)) if weights is None else weights[rows]
        return Hand(labels, rows, own, (hashes % np.uint64(FOLDS)).astype(int))

    return at
