"""Each column's dtype, as JSON can hold it, and values of that dtype from their codes."""

import datetime
import io
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.chain.schema import Kind
from jaxj.data.columns import as_level, is_categorical
from jaxj.space import times

_OF_CLASSES = {
    frozenset({int}): "int64",
    frozenset({float}): "float64",
    frozenset({int, float}): "float64",
    frozenset({datetime.date}): "date",
    frozenset({datetime.time}): "time",
}
_NANOSECONDS = 9.2e9  # seconds, past which a count of those overflows
_EPOCH = np.datetime64(0, "us")


def plain_dtype(column: Any) -> str:
    """The NumPy dtype that holds its values, or "date" or "time" for those objects."""
    if is_categorical(column):
        return "object"
    known = column.drop_nulls() if hasattr(column, "drop_nulls") else column
    dtype = getattr(getattr(known, "dtype", None), "numpy_dtype", None)  # of a nullable dtype
    if dtype is None or dtype.kind in "OU":
        dtype = (known := np.asarray(known)).dtype
    if dtype.kind == "O":
        classes = frozenset(type(entry) for entry in known.flat if as_level(entry) is not None)
        return _OF_CLASSES.get(classes, "object")
    return "float32" if dtype.name == "bfloat16" else "object" if dtype.kind == "T" else dtype.str


def decoded(kind: Kind, plain: str, codes: Float[np.ndarray, "..."]) -> np.ndarray:
    if not isinstance(kind, str):
        levels = np.array(kind, plain if plain.startswith(("|b", "|S", "<U")) else object)
        return np.asarray(levels[codes.astype(int)], levels.dtype)
    if kind == times.NUMBER:
        return _numbers(codes, np.dtype(float if plain == "object" else plain))
    codes = codes.clip(-_NANOSECONDS, _NANOSECONDS) if plain.endswith("[ns]") else codes
    spans = np.asarray(np.round(codes * 1e6)).astype("timedelta64[us]")
    moments = np.asarray(_EPOCH + spans)
    if plain == "date":
        return moments.astype("datetime64[D]").astype(object)
    if plain == "time":
        return np.asarray(np.frompyfunc(datetime.datetime.time, 1, 1)(moments.astype(object)))
    values = spans if kind == times.DURATION else moments
    return values if plain == "object" else values.astype(plain)


def _numbers(codes: Float[np.ndarray, "..."], dtype: Any) -> np.ndarray:
    """Within the dtype's range, so that no draw wraps around."""
    if dtype.kind == "f":
        return np.asarray(codes.clip(np.finfo(dtype).min, np.finfo(dtype).max), dtype)
    limits = np.iinfo(dtype)
    return np.asarray(np.round(codes).clip(limits.min, min(limits.max, 2**63 - 2**10)), dtype)


def of_pandas(column: Any) -> Any:
    if not is_categorical(column):
        return str(column.dtype)
    categories = column.cat.categories
    return {
        "levels": [*map(as_level, categories)],
        "categories": _record_of_index(categories),
        "ordered": bool(column.cat.ordered),
    }


def in_pandas(pandas: Any, values: np.ndarray, is_instant: bool, dtype: Any) -> Any:
    """A Series. With no dtype, pandas chooses."""
    if isinstance(dtype, dict):
        codes = pandas.Index(dtype["levels"], object).get_indexer(values)
        categories = _index_of_record(pandas, dtype["categories"])
        return pandas.Series(pandas.Categorical.from_codes(codes, categories, dtype["ordered"]))
    series = pandas.Series(values, dtype=object if values.dtype == object else None)
    series = series.dt.tz_localize("UTC") if is_instant else series
    return series if dtype is None else series.astype(dtype)


def _record_of_index(index: Any) -> dict[str, Any]:
    if hasattr(index, "closed"):  # as `pandas.cut` makes
        ends = {side: _record_of_index(getattr(index, side)) for side in ("left", "right")}
        return ends | {"closed": index.closed}
    return {"values": [*map(as_level, index)], "dtype": str(index.dtype)}


def _index_of_record(pandas: Any, record: dict[str, Any]) -> Any:
    if "closed" in record:
        ends = (_index_of_record(pandas, record[side]) for side in ("left", "right"))
        return pandas.IntervalIndex.from_arrays(*ends, record["closed"])
    return pandas.Index(record["values"], record["dtype"])


def of_polars(column: Any) -> str:
    """The column with no rows, in Arrow's format."""
    return column.clear().to_frame().write_ipc(None).getvalue().hex()


def in_polars(polars: Any, values: np.ndarray, is_instant: bool, dtype: str | None) -> Any:
    series = polars.Series(values.tolist() if values.dtype == object else values)
    series = series.dt.replace_time_zone("UTC") if is_instant else series
    if dtype is None:
        return series
    return series.cast(polars.read_ipc(io.BytesIO(bytes.fromhex(dtype))).dtypes[0])
