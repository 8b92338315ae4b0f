"""What a fit remembers of its covariates, by which it turns any rows of them into codes.

A number's code is its standard score, or NaN where it is missing. A category's is its level's
index, or −1 for a level that the fit never saw.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj._inputs import describe_rows
from jaxj.backend.arrays import is_traced, namespace, with_rank
from jaxj.data import columns
from jaxj.data.columns import Labels, Level, Numbers
from jaxj.space import Space, times
from jaxj.space.names import Names, column_name

Codes = Float[Any, "*batch covariates"]
Index = Int[np.ndarray, " rows"]

_QUANTILES = 33  # enough for a rank to be about even, and few enough for it to be smooth


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A numeric covariate. `scores` are some of its codes in order, and `ranks` their shares."""

    unit: str
    centre: float
    scale: float
    scores: tuple[float, ...]
    ranks: tuple[float, ...]
    has_gaps: bool

    @classmethod
    def of(cls, column: Numbers, rows: Index, weights: Float[np.ndarray, " rows"]) -> "Quantity":
        values = np.asarray(column.values[rows], float)
        is_known = ~np.isnan(values)
        distinct, which = np.unique(values[is_known], return_inverse=True)
        if len(distinct) < 2:
            return cls(column.unit, float(distinct.sum()), 1.0, (), (), not is_known.all())
        shares = np.bincount(which, weights[is_known]) / weights[is_known].sum()
        below = np.cumsum(shares)
        picked = np.searchsorted(below, np.linspace(0, 1, _QUANTILES)).clip(0, len(below) - 1)
        picked = np.union1d(picked, [0, len(below) - 1])
        low, centre, high = distinct[np.searchsorted(below, [0.02, 0.5, 0.98])]

        def deviation(values: Float[np.ndarray, " distinct"]) -> float:
            return float(np.hypot.reduce(shares**0.5 * (values - shares @ values)))

        # A few wild values must not squeeze the rest together.
        scale = min(deviation(distinct), 2 * deviation(distinct.clip(low, high)) or np.inf)
        scale = scale if low < high else deviation(distinct)
        scores, ranks = (distinct[picked] - centre) / scale, (below - shares / 2)[picked]
        shape = tuple(scores.tolist()), tuple(ranks.tolist())
        return cls(column.unit, float(centre), scale, *shape, not is_known.all())

    def at_scores(self, scores: Any) -> Any:
        return self.centre + self.scale * scores


@dataclasses.dataclass(frozen=True)
class Category:
    """A categorical covariate. `shares` are of the weight, and `rows` how many have each level."""

    levels: tuple[Level, ...]
    shares: tuple[float, ...]
    rows: tuple[int, ...]

    @classmethod
    def of(cls, column: Labels, weights: Float[np.ndarray, " n"] | None) -> "Category":
        count = len(column.levels)
        totals = np.bincount(column.codes, weights, count)
        # A whole weight stands for so many rows.
        rows = np.bincount(column.codes, None if weights is None else np.ceil(weights), count)
        # In the order of their first rows, a fit would depend on how the table is sorted.
        order = sorted(np.flatnonzero(totals), key=lambda k: _sort_key(column.levels[k]))
        levels = tuple(column.levels[k] for k in order)
        shares = tuple((totals[order] / totals.sum()).tolist())
        return cls(levels, shares, tuple(map(int, rows[order])))

    def codes_of(self, labels: Labels) -> Int[np.ndarray, "..."]:
        places = {level: place for place, level in enumerate(self.levels)}
        codes = np.array([places.get(level, -1) for level in labels.levels], int)
        return np.asarray(codes[labels.codes])


def _sort_key(level: Level) -> tuple[int, Any]:
    return (2, 0) if level is None else (int(isinstance(level, str)), level)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Covariates:
    """Each column's kind and scale, and their names if they had any.

    If they were one flat column, then so is any flat array later, even one of a single entry.
    """

    kinds: tuple[Quantity | Category, ...]
    names: Names
    is_flat: bool

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def space(self) -> Space:
        units = tuple(getattr(kind, "unit", times.NUMBER) for kind in self.kinds)
        return Space(self.names, units if any(units) else None)

    def name(self, axis: int) -> str:
        """For a message."""
        return f"x's {column_name(axis, self.names)}"

    def encode(self, x: Any) -> Codes:
        """New rows. Their columns broadcast against each other, and may be traced."""
        parts = []
        for axis, column in enumerate(self.columns_of(x)):
            parts.append(self.code(axis, column))
            self._check(axis, column, parts[-1])
        return side_by_side(parts)

    def columns_of(self, x: Any) -> list[Numbers | Labels]:
        given, _ = columns.split(x, self.names, len(self), self.is_flat)
        if len(given) != len(self):
            raise ValueError(
                f"The fit reads {len(self)} columns, but x has {len(given)}. Give each row "
                f"{'one number' if len(self) == 1 else 'all of them, along the last axis'}."
            )
        return [columns.read(column) for column in given]

    def code(self, axis: int, column: Numbers | Labels) -> Float[Any, "..."]:
        kind = self.kinds[axis]
        if isinstance(kind, Quantity):
            values = self._numbers(axis, column)
            values = 1.0 * values if is_traced(values) else np.asarray(values, float)
            return namespace(values).asarray((values - kind.centre) / kind.scale)
        if isinstance(column, Numbers) and is_traced(column.values):
            return self._traced_levels(axis, kind, column.values)
        labels = column if isinstance(column, Labels) else columns.as_labels(column.values)
        return np.asarray(kind.codes_of(labels), float)

    def _numbers(self, axis: int, column: Numbers | Labels) -> Any:
        if isinstance(column, Numbers):
            units = [column.unit if each == axis else times.NUMBER for each in range(len(self))]
            self.space.check_units(tuple(units))
            return column.values
        if text := [level for level in column.levels if isinstance(level, str)]:
            raise TypeError(
                f"In the fit, {self.name(axis)} held numbers, but here it holds {text[0]!r}. "
                "Convert it, with NaN for a missing value."
            )
        return np.array(column.levels, float)[column.codes]

    def _traced_levels(self, axis: int, kind: Category, values: Any) -> Float[Any, "..."]:
        if any(isinstance(level, str) for level in kind.levels):
            raise TypeError(
                f"The levels of {self.name(axis)} are text, which cannot be traced. Pass a "
                "dictionary of columns, with that one as it is, or ask outside jit."
            )
        xp = namespace(values)
        values = 1.0 * values
        codes = xp.full_like(values, -1)
        for place, level in enumerate(kind.levels):
            codes = xp.where(xp.isnan(values) if level is None else values == level, place, codes)
        return codes

    def _check(self, axis: int, column: Numbers | Labels, codes: Any) -> None:
        if is_traced(codes):
            return
        check_finite(codes, self.name(axis))
        kind = self.kinds[axis]
        is_new = codes < 0 if isinstance(kind, Category) else np.isnan(codes) & (not kind.has_gaps)
        if not is_new.any():
            return
        found, stand_in = "a missing value", "the median"
        if isinstance(kind, Category):
            labels = column if isinstance(column, Labels) else columns.as_labels(column.values)
            level, stand_in = labels.levels[labels.codes[is_new][0]], "a typical level"
            found = found if level is None else f"the level {level!r}"
        warnings.warn(
            f"The fit never saw {found} in {self.name(axis)}. So {stand_in} stands in for it in "
            f"{describe_rows(is_new.ravel())}. If that is not meant, check those rows and the "
            "column's type.",
            stacklevel=4,
        )


class Design(NamedTuple):
    """The covariates of the rows that are fitted. They are coded a few rows at a time."""

    columns: list[Numbers | Labels]
    covariates: Covariates

    @classmethod
    def of(
        cls, x: Any, weights: Float[np.ndarray, " n"] | None, some: Index, count: int
    ) -> "Design":
        """For `count` rows. Numbers get their scales from `some` of those."""
        given, names = columns.split(x)
        columns.check_distinct(names or ())
        read = [columns.read(column) for column in given]
        if not read or any(column[0].shape != (count,) for column in read):
            shapes = sorted({column[0].shape for column in read})
            raise ValueError(
                f"x must have one or more columns of {count} rows, as y has, but it has "
                f"{len(read)} of the shapes {shapes}. Give each row of y its covariates."
            )
        shares = np.ones(len(some)) if weights is None else weights[some]
        kinds: list[Quantity | Category] = []
        for axis, column in enumerate(read):
            if isinstance(column, Labels):
                kinds.append(Category.of(column, weights))
                continue
            counted = column.values if weights is None else np.where(weights, column.values, 0)
            check_finite(counted, f"x's {column_name(axis, names)}")
            kinds.append(Quantity.of(column, some, shares))
        is_flat = columns.is_one_flat_column(x, len(read))
        return cls(read, Covariates(tuple(kinds), names, is_flat))

    def codes(self, rows: Index) -> Float[np.ndarray, "rows covariates"]:
        parts = [column.take(rows) for column in self.columns]
        return np.stack([self.covariates.code(*each) for each in enumerate(parts)], -1)

    def as_categories(self, weights: Float[np.ndarray, " n"] | None) -> "Design":
        """With each number as a level."""
        read: Sequence[Labels] = [
            each if isinstance(each, Labels) else columns.as_labels(each.values)
            for each in self.columns
        ]
        kinds = tuple(Category.of(column, weights) for column in read)
        return Design([*read], dataclasses.replace(self.covariates, kinds=kinds))


def side_by_side(parts: Sequence[Float[Any, "..."]]) -> Codes:
    """Columns that broadcast against each other, as rows."""
    xp = namespace(parts)
    try:
        shape = jax.numpy.broadcast_shapes(*(part.shape for part in parts))
    except ValueError as error:
        shapes = [part.shape for part in parts]
        raise ValueError(f"x's columns differ in length: {shapes}. Make them agree.") from error
    return xp.stack([xp.broadcast_to(with_rank(part, len(shape)), shape) for part in parts], -1)


def check_finite(values: np.ndarray, name: str) -> None:
    if (is_infinite := np.isinf(values)).any():
        raise ValueError(
            f"{name} is infinite in {describe_rows(is_infinite.ravel())}. Clip those values, or "
            "write NaN for a missing one."
        )
