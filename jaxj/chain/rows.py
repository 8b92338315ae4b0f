"""The table in the chain's order: what its rows are worth, their folds, and their covariates."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj.chain.chain import before
from jaxj.chain.data import Data
from jaxj.chain.schema import Schema
from jaxj.conditional.ensemble import features, folds
from jaxj.conditional.ensemble.folds import Deck
from jaxj.data.columns import Labels, Numbers
from jaxj.data.covariates import Category, Covariates, Design, Quantity
from jaxj.data.weights import WeightSums
from jaxj.recording.sketch import SKETCH_ROWS
from jaxj.space import times

Index = Int[np.ndarray, " rows"]
Row = Float[np.ndarray, " rows"]

_NEVER_IMPUTED = Quantity(times.NUMBER, 0.0, 1.0, (), (), False)  # which has no features
_SOMETIMES_IMPUTED = Quantity(times.NUMBER, 0.0, 1.0, (0.0, 1.0), (0.25, 0.75), False)


@dataclasses.dataclass(frozen=True)
class Ordered:
    """`order` holds each column's index in the table.

    Attributes:
        some: The rows from which repeats are read.
        whole: The deck of all the rows. They are repeats only if they tie in every column.
    """

    schema: Schema
    order: tuple[int, ...]
    rows: Float[np.ndarray, "n d"]
    weights: Row | None
    sums: WeightSums
    some: Index
    whole: Deck
    covariates: Covariates

    @classmethod
    def of(cls, data: Data, effective_size: float | None) -> "Ordered":
        order, weights = tuple(data.order().tolist()), data.weights
        rows, every = data.rows[:, order], np.arange(len(data.rows))
        sums = WeightSums.of(np, np.ones(len(rows)) if weights is None else weights)
        some = _some_of(every)
        size = max(float(sums.sample_size()), effective_size or 0)
        deck = folds.deal(_content_of(rows, some), some, every, weights, size)
        deck = deck._replace(size=float(effective_size or deck.size))
        if deck.size < folds.FOLDS:
            raise ValueError(
                f"fit_table needs {folds.FOLDS} rows or more, and with their weights and repeats "
                f"these count as {deck.size:.0f}. Supply more."
            )
        kinds = []
        for axis, x in zip(order, rows.T, strict=True):
            kinds += _kinds_of(data.schema.kinds[axis], x, weights)
        covariates = Covariates(tuple(kinds), None, False)
        last = before(covariates, len(order) - 1)
        features.check_width(last, lambda place: data.schema.name(order[place // 2]))
        return cls(data.schema, order, rows, weights, sums, some, deck, covariates)

    @property
    def size(self) -> float:
        return self.whole.size

    def name(self, k: int) -> str:
        return self.schema.name(self.order[k])

    def weights_of(self, rows: Index) -> Row:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def known(self, k: int) -> tuple[Row, Row | None, float]:
        """The values that a column has, their weights, and how many rows they are worth."""
        rows = np.flatnonzero(~np.isnan(self.rows[:, k]))
        weights = self.weights_of(rows)
        size = max(self.size * float(weights.sum() / self.sums.total), 2)
        return self.rows[rows, k], None if self.weights is None else weights, size

    def deck(self, k: int) -> Deck:
        """Of the rows that have this column."""
        rows = np.flatnonzero(~np.isnan(self.rows[:, k]))
        if len(rows) == len(self.rows):
            return self.whole
        size = self.known(k)[2]
        content = _content_of(self.rows, self.some)
        deck = folds.deal(content, _some_of(rows), rows, self.weights, size)
        return deck._replace(size=size)

    def design(self, filled: Float[np.ndarray, "n d"]) -> Design:
        """From the rows with each missing number imputed. A missing category is one more level."""
        columns: list[Numbers | Labels] = []
        for kind, x, own in zip(self.covariates.kinds[::2], filled.T, self.rows.T, strict=True):
            columns.append(
                _as_labels(x) if isinstance(kind, Category) else Numbers(np.nan_to_num(x))
            )
            columns.append(Numbers(np.isnan(own)))
        return Design(columns, self.covariates)


def _some_of(rows: Index) -> Index:
    most = min(len(rows), SKETCH_ROWS[0])
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _content_of(table: Float[np.ndarray, "n d"], some: Index) -> folds.Content:
    """The column with the most values stands for a response. If rows tie by chance, many more do
    so without it. Even one column has a covariate, which is zero."""
    richest = int(np.argmax([len(np.unique(x)) for x in table[some].T]))
    return lambda rows: (
        table[rows, richest, None],
        np.where(np.arange(table.shape[1]) == richest, 0, table[rows]),
    )


def _as_labels(x: Row) -> Labels:
    count = int(np.nanmax(x)) + 1
    return Labels(np.nan_to_num(x, nan=count).astype(int), (*range(count), None))


def _kinds_of(kind: Any, x: Row, weights: Row | None) -> list[Quantity | Category]:
    """A column as a covariate, and whether it was imputed."""
    if not isinstance(kind, str):
        return [Category.of(_as_labels(x), weights), _NEVER_IMPUTED]
    known = np.flatnonzero(~np.isnan(x))
    # With the extremes among them, only a constant has one value.
    rows = np.union1d(_some_of(known), [np.nanargmin(x), np.nanargmax(x)])
    quantity = Quantity.of(
        Numbers(x), rows, np.ones(len(rows)) if weights is None else weights[rows]
    )
    is_imputed = quantity.scores and len(known) < len(x)
    return [quantity, _SOMETIMES_IMPUTED if is_imputed else _NEVER_IMPUTED]
