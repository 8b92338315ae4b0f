"""A table of mixed kinds as plain columns, from pandas, polars, NumPy, JAX or a dictionary."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxj.backend.arrays import is_traced
from jaxj.space import times
from jaxj.space.names import Names, column_names, labels_of

Level = str | bool | int | float | None  # None is a missing value


class Numbers(NamedTuple):
    """NaN is a missing value. Times are in seconds."""

    values: Any
    unit: str = times.NUMBER

    def take(self, rows: Any) -> "Numbers":
        return Numbers(self.values[rows], self.unit)


class Labels(NamedTuple):
    """The levels that occur, and which of them each row has."""

    codes: Int[np.ndarray, "..."]
    levels: tuple[Level, ...]

    def take(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels)


def split(
    x: Any, names: Names = None, count: int | None = None, was_flat: bool = False
) -> tuple[list[Any], Names]:
    """Its columns and their names. The other arguments describe an earlier table, if any.

    An array has its columns last. A flat one is a column, unless several columns are wanted.
    """
    if names is not None and (labels := labels_of(x)) is not None and not _is_a_column(x, names):
        return _by_name(x, labels, names), names
    if isinstance(x, Mapping):
        return list(x.values()), labels_of(x)
    if hasattr(x, "columns"):
        columns = [each for _, each in x.items()] if hasattr(x, "iloc") else x.get_columns()
        return columns, column_names(x)
    if hasattr(x, "to_numpy") and np.ndim(x) == 1 and count in (None, 1):
        return [x], _name_of_series(x)
    array = _as_array(x)
    if array.dtype.names:
        return split({name: array[name] for name in array.dtype.names}, names, count)
    is_flat = array.ndim == 1 and (count is None or was_flat)
    if is_flat or array.ndim == 0 or (count == 1 and array.shape[-1] != 1):
        return [array], None
    return [array[..., axis] for axis in range(array.shape[-1])], None


def is_one_flat_column(x: Any, count: int) -> bool:
    """For a table of so many columns."""
    return count == 1 and not hasattr(x, "columns") and np.ndim(x) == 1


def read(column: Any) -> Numbers | Labels:
    """Text, booleans and a frame's categories are labels. Arrays of numbers are not copied."""
    if is_traced(column):
        return Numbers(jnp.asarray(column))
    if is_categorical(column):
        return as_labels(np.array(column.tolist() if hasattr(column, "tolist") else [*column], "O"))
    values, units = times.in_seconds(column, is_flat=True)
    array = _as_array(values if isinstance(values, list | tuple) else np.asanyarray(values))
    if array.dtype == object:
        entries = np.frompyfunc(as_level, 1, 1)(array, out=np.empty(array.shape, object))
        if not set(map(type, entries.flat)) <= {int, float, type(None)}:
            return as_labels(entries)
        array = entries.astype(float)
    if array.dtype.kind in "bUST":
        return as_labels(array)
    if array.dtype.kind == "c":
        raise TypeError("A column is complex. Pass its real and imaginary parts as two.")
    return Numbers(array, times.NUMBER if units is None else units[0])


def is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", "")).startswith(("category", "Categ", "Enum"))


def as_labels(array: np.ndarray) -> Labels:
    places: dict[Any, int] = {}
    flat = array.flat if array.dtype == object else array.ravel()
    found = (places.setdefault(each if _is_present(each) else None, len(places)) for each in flat)
    codes = np.fromiter(found, np.int32, array.size).reshape(array.shape)
    return Labels(codes, tuple(map(as_level, places)))


def _is_present(entry: Any) -> bool:
    """`pandas.NA` is known by name, since pandas may not be installed."""
    return entry is not None and type(entry).__name__ != "NAType" and bool(entry == entry)


def as_level(entry: Any) -> Level:
    if not _is_present(entry):
        return None
    if isinstance(entry, bool | np.bool_):
        return bool(entry)
    if isinstance(entry, numbers.Integral):
        return int(entry)
    if isinstance(entry, numbers.Number) and not isinstance(entry, complex):
        return float(entry)  # type: ignore[arg-type]
    return entry.decode() if isinstance(entry, bytes) else str(entry)


def _as_array(x: Any) -> Any:
    if is_traced(x):
        return jnp.asarray(x)
    if isinstance(x, np.ma.MaskedArray):
        is_number = x.dtype.kind in "iuf"
        return np.where(x.mask, np.nan if is_number else np.array(None), x.data)
    if isinstance(x, list | tuple) and not any(map(np.ndim, jax.tree.leaves(x[:1]))):
        return np.array(x, object)  # or NumPy would turn a number beside text into text
    return np.asarray(x)


def _name_of_series(x: Any) -> Names:
    return (x.name,) if isinstance(getattr(x, "name", None), str) and x.name else None


def _is_a_column(x: Any, names: tuple[str, ...]) -> bool:
    """A Series may be one row, or all of the only column with text for its index."""
    return hasattr(x, "iloc") and x.ndim == 1 and len(names) == 1 and names[0] not in x.index


def _by_name(x: Any, labels: tuple[str, ...], names: tuple[str, ...]) -> list[Any]:
    if missing := [name for name in names if name not in labels]:
        raise ValueError(
            f"x has no column {missing[0]!r}. The fit needs {list(names)}, and these are "
            f"{list(labels)}. Add or rename it, or pass an array to read by position."
        )
    check_distinct(tuple(label for label in labels if label in names))
    return [getattr(x, name) if isinstance(x, tuple) else x[name] for name in names]


def check_distinct(names: tuple[str, ...]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"x has several columns named {repeated[0]!r}. Rename or drop one.")


def check_aligned(names: str, *arguments: Any) -> None:
    """Rows are paired by position, where pandas would pair them by label."""
    indexes = [each.index for each in arguments if hasattr(each, "iloc")]
    for other in indexes[1:]:
        is_alike = len(other) == len(indexes[0]) and other.isin(indexes[0]).all()
        if is_alike and not other.equals(indexes[0]):
            raise ValueError(
                f"{names} have the same row labels in different orders. Sort them alike, or pass "
                "each Series with .to_numpy() to pair the rows by position."
            )
