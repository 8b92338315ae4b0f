"""Dates and durations as numbers of seconds, from NumPy, pandas, polars or `datetime`.

The unit is fixed, so that fits to different samples can be compared, however each was stored.
"""

import datetime
from typing import Any

import jax
import numpy as np

from jaxj._geodata import holds_geometries
from jaxj._inputs import TIME_TYPES

NUMBER = ""
DURATION = "seconds"
DATE = "seconds since 1970"
INSTANT = "seconds since 1970 UTC"

MEANINGS = {
    NUMBER: "plain numbers",
    DURATION: "durations",
    DATE: "dates with no time zone",
    INSTANT: "dates with a time zone",
}

Units = tuple[str, ...] | None

_EPOCH = datetime.datetime(1970, 1, 1)
_SECOND = datetime.timedelta(seconds=1)


def in_seconds(x: Any, is_flat: bool) -> tuple[Any, Units]:
    """x as numbers, and each column's unit. If it holds no times, that is x itself, and None.

    The columns are on the last axis, unless x `is_flat`: all of one column.
    """
    if holds_geometries(x):
        return x, None
    if hasattr(x, "columns") and hasattr(x, "dtypes"):
        if not any(map(_may_be_time, x.dtypes)):
            return x, None
        columns = [each for _, each in x.items()] if hasattr(x, "iloc") else x.get_columns()
    elif (array := _as_array_of_times(x)) is None:
        return x, None
    elif is_flat or array.ndim == 0:
        numbers, unit = _column(array if isinstance(x, list | tuple) else x)
        return (numbers, (unit,)) if unit else (x, None)
    else:
        columns = [array[..., axis] for axis in range(array.shape[-1])]
    converted, units = zip(*map(_column, columns), strict=True)
    return (np.stack(converted, -1), units) if any(units) else (x, None)


def entries_in_seconds(option: Any) -> Any:
    """For nested pairs and lists, such as bounds, in which None may stand for an entry."""
    return jax.tree.map(lambda entry: in_seconds(entry, True)[0], option)


def _may_be_time(dtype: Any) -> bool:
    is_polars = hasattr(dtype, "is_temporal")
    return dtype.is_temporal() if is_polars else getattr(dtype, "kind", None) in ("m", "M", "O")


def _as_array_of_times(x: Any) -> np.ndarray | None:
    if isinstance(x, list | tuple):
        leaves = jax.tree.leaves(x)
        if any(isinstance(leaf, TIME_TYPES) for leaf in leaves):
            return np.asarray(x, object)  # or NumPy would give a number its neighbour's unit
        has_times = any(_may_be_time(getattr(leaf, "dtype", None)) for leaf in leaves[:1])
    else:
        has_times = isinstance(x, TIME_TYPES) or _may_be_time(getattr(x, "dtype", None))
    return np.asarray(x) if has_times else None


def _column(values: Any) -> tuple[np.ndarray, str]:
    dtype = getattr(values, "dtype", None)
    has_zone = (getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)) is not None
    array = np.asarray(values, "datetime64[us]" if has_zone else None)
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s")), DURATION
    if array.dtype.kind == "M":
        since = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return np.asarray(since), INSTANT if has_zone else DATE
    if array.dtype != object:
        return array, NUMBER
    pairs = [_entry(entry) for entry in array.ravel()]
    units = {unit for _, unit in pairs} - {NUMBER}
    if len(units) > 1:
        kinds = " and ".join(sorted(MEANINGS[unit] for unit in units))
        raise TypeError(f"One column holds both {kinds}. Convert it to one kind.")
    if not units:
        return array, NUMBER
    return np.array([number for number, _ in pairs], object).reshape(array.shape), units.pop()


def _entry(entry: Any) -> tuple[Any, str]:
    if not isinstance(entry, TIME_TYPES):
        return entry, NUMBER
    if entry != entry:  # NaT
        return np.nan, NUMBER
    if isinstance(entry, np.generic):
        number, unit = _column(entry)
        return float(number), unit
    if isinstance(entry, datetime.timedelta):
        return entry / _SECOND, DURATION
    if isinstance(entry, datetime.time):
        return _entry(datetime.datetime.combine(_EPOCH, entry, None) - _EPOCH)
    if not isinstance(entry, datetime.datetime):
        return (entry - _EPOCH.date()) / _SECOND, DATE
    if entry.tzinfo is None:
        return (entry - _EPOCH) / _SECOND, DATE
    return entry.timestamp(), INSTANT
