"""The table that is fitted, read and checked."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj._geodata import holds_geometries
from jaxj._inputs import as_real, describe_rows
from jaxj.chain.frames import Layout
from jaxj.chain.schema import Kind, Schema
from jaxj.conditional.data import LEAST_ROWS
from jaxj.data import columns
from jaxj.data.censored import Censored
from jaxj.data.columns import Labels, Numbers
from jaxj.data.covariates import Category, check_finite
from jaxj.data.weights import WeightSums
from jaxj.space.names import column_name

MOST_COLUMNS = 64
MOST_LEVELS = 512

_LEAST_LONE = 10  # levels of one row each, to make a column an identifier if they are most of it
_MOST_NUMERALS = 20  # levels of text that read as numbers. A scale or a code has no more


class Data(NamedTuple):
    """The rows that have weight, as the schema codes them."""

    schema: Schema
    layout: Layout
    rows: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"] | None

    @classmethod
    def of(cls, x: Any, weights: Any) -> "Data":
        given, names = _columns_of(x)
        columns.check_aligned("x and weights", x, weights)
        read = [columns.read(column) for column in given]
        shapes = sorted({column[0].shape for column in read})
        if len(shapes) != 1 or len(shapes[0]) != 1:
            raise ValueError(
                f"x must be a table, whose columns are flat and of one length, but they have the "
                f"shapes {shapes}. Give it the shape (rows, columns)."
            )
        weights = _checked(weights, shapes[0][0])
        counted: Any = slice(None) if weights is None else weights > 0
        kinds = tuple(
            _kind_of(column, weights, columns.is_categorical(own), column_name(axis, names))
            for axis, (column, own) in enumerate(zip(read, given, strict=True))
        )
        is_flat = columns.is_one_flat_column(x, len(read))
        schema = Schema(kinds, names, is_flat)
        coded = [schema.code(axis, column.take(counted)) for axis, column in enumerate(read)]
        data = cls(
            schema,
            Layout.of(x, given),
            np.array(coded).T,
            weights if weights is None else weights[counted],
        )
        data.check_sizes()
        return data

    def check_sizes(self) -> None:
        for axis, column in enumerate(self.rows.T):
            is_known = ~np.isnan(column)
            size = is_known.sum() if self.weights is None else np.ceil(self.weights) @ is_known
            if size < LEAST_ROWS:
                raise ValueError(
                    f"fit_table needs {LEAST_ROWS} values or more in each column, and "
                    f"{self.schema.name(axis)} has {size:.0f}. Drop it, or supply more rows."
                )

    def order(self) -> Int[np.ndarray, " d"]:
        """Of the links. Columns with fewer gaps come first, so whatever those tell of why a value
        is missing is given when it is fitted."""
        weights = np.ones(len(self.rows)) if self.weights is None else self.weights
        return np.argsort([weights[np.isnan(x)].sum() for x in self.rows.T], kind="stable")


def _columns_of(x: Any) -> tuple[list[Any], tuple[str, ...] | None]:
    """A table that is too wide is refused before anything is read."""
    if isinstance(x, Censored) or holds_geometries(x):
        raise TypeError(
            "fit_table takes plain columns, with NaN for a missing value. Censored rows are for "
            "fit and fit_conditional. For geometries, pass their coordinates as columns."
        )
    if len(getattr(x, "shape", ())) == 2:
        _check_width(x.shape[1])
    given, names = columns.split(x)
    _check_width(len(given))
    columns.check_distinct(names or ())
    return given, names


def _check_width(count: int) -> None:
    if not 0 < count <= MOST_COLUMNS:
        raise ValueError(
            f"x has {count:,} columns, and fit_table takes 1 to {MOST_COLUMNS}. Keep those that "
            "matter, and join indicator columns into one category. If each column is a row of the "
            "table, pass the transpose."
        )


def _checked(weights: Any, count: int) -> Float[np.ndarray, " n"] | None:
    if weights is None:
        return None
    weights = np.asarray(as_real(weights, "weights"), float)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have one entry per row of x, shape {(count,)}, but has shape "
            f"{weights.shape}."
        )
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"weights is negative, NaN or inf in {describe_rows(is_bad)}. Make every weight finite "
            "and at least zero."
        )
    with np.errstate(over="ignore"):
        WeightSums.of(np, weights).check()
    return weights


def _kind_of(
    column: Numbers | Labels, weights: Float[np.ndarray, " n"] | None, is_declared: bool, name: str
) -> Kind:
    if isinstance(column, Numbers):
        counted = column.values if weights is None else np.where(weights, column.values, 0)
        check_finite(counted, f"x's {name}")
        return column.unit
    category = Category.of(column, weights)
    rows = [n for level, n in zip(category.levels, category.rows, strict=True) if level is not None]
    levels = category.levels[: len(rows)]
    numerals = sum(map(_is_numeral, levels))
    if not is_declared and numerals > max(_MOST_NUMERALS, len(levels) / 2):
        others = [level for level in levels if not _is_numeral(level)]
        raise TypeError(
            f"x's {name} holds numbers as text, or beside text such as {(others or levels)[0]!r}. "
            "Convert them, with NaN for a missing value. If they are labels, give the column a "
            "categorical dtype."
        )
    if rows.count(1) >= max(_LEAST_LONE, sum(rows) / 2):
        raise ValueError(
            f"x's {name} looks like an identifier or free text: it has {len(levels):,} different "
            f"values in {sum(rows):,} rows. Drop it, or make it the index. If it holds dates, "
            "convert them."
        )
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"x's {name} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge the "
            "rare ones, or drop it if it is an identifier or free text. If it holds dates, convert "
            "them."
        )
    return levels


def _is_numeral(level: Any) -> bool:
    try:
        float(level)
    except ValueError:
        return False
    return True
