"""Giving rows back in the form that the table had: a frame, a dictionary or an array."""

import datetime
import importlib
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.chain.schema import Kind, Schema
from jaxj.data.columns import as_level, is_categorical
from jaxj.space import times

LIBRARIES = "pandas", "polars", "dictionary", "records", "array"

_NANOSECONDS = 9.2e9  # seconds, past which a count of those overflows


class Layout(NamedTuple):
    """All of it is plain enough for JSON.

    Attributes:
        library: One of `LIBRARIES`.
        labels: The columns' own, or their indexes.
        dtypes: Each column's, as its library writes it.
        plain: The NumPy dtype that holds each column's values, or the class of its objects.
    """

    library: str
    labels: list[Any]
    dtypes: list[Any]
    plain: list[str]

    @classmethod
    def of(cls, x: Any, columns: Sequence[Any]) -> "Layout":
        plain = [_plain_dtype(column) for column in columns]
        if hasattr(x, "iloc"):
            labels = [_label(0 if each.name is None else each.name) for each in columns]
            return cls("pandas", labels, [_pandas_dtype(each) for each in columns], plain)
        if hasattr(x, "to_arrow") and hasattr(x, "clear"):
            dtypes = [each.clear().to_frame().write_ipc(None).getvalue().hex() for each in columns]
            return cls("polars", [each.name for each in columns], dtypes, plain)
        if isinstance(x, Mapping):
            return cls("dictionary", [*map(_label, x)], plain, plain)
        if names := getattr(getattr(x, "dtype", None), "names", None):
            return cls("records", [*names], plain, plain)
        return cls("array", [*range(len(columns))], plain, plain)

    def table(self, schema: Schema, rows: Float[np.ndarray, "*batch d"]) -> Any:
        """A frame's rows have one axis."""
        parts = [self._values(schema, axis, rows[..., axis]) for axis in range(rows.shape[-1])]
        if self.library == "array":
            is_alike = len({each.dtype.kind in "iuf" or each.dtype for each in parts}) == 1
            return np.stack(parts if is_alike else [each.astype(object) for each in parts], -1)
        if self.library == "dictionary":
            return dict(zip(self.labels, parts, strict=True))
        if self.library == "records":
            return np.rec.fromarrays(parts, names=self.labels).view(np.ndarray)
        series = [
            self._series(self.library, schema, k, each.ravel()) for k, each in enumerate(parts)
        ]
        library = importlib.import_module(self.library)
        return (
            library.concat(series, axis=1)
            if self.library == "pandas"
            else library.DataFrame(series)
        )

    def filled(
        self,
        schema: Schema,
        x: Any,
        rows: Float[np.ndarray, "*batch d"],
        gaps: Bool[Any, "*batch d"],
    ) -> Any:
        """x with its gaps as in these rows. A frame keeps its index and any other columns, and
        every value that it had, to the last digit."""
        if not hasattr(x, "columns"):
            return self._of_plain(schema, x).table(schema, rows)
        is_pandas = hasattr(x, "iloc")
        is_by_name = schema.names is not None and not set(schema.names).isdisjoint(x.columns)
        filled = x.copy() if is_pandas else x
        for axis in np.flatnonzero(gaps.any(0)).tolist():
            label = self.labels[axis] if is_by_name else x.columns[axis]
            values = self._values(schema, axis, rows[:, axis])
            drawn = self._series("pandas" if is_pandas else "polars", schema, axis, values)
            is_gap = gaps[:, axis]
            if not is_pandas:
                own = drawn if is_gap.all() else x[label].zip_with(type(drawn)(~is_gap), drawn)
                filled = filled.with_columns(own.alias(label))
                continue
            if not is_gap.all():
                joined = importlib.import_module("pandas").concat(
                    [x[label][~is_gap], drawn[is_gap]]
                )
                drawn = joined.iloc[np.argsort(np.argsort(is_gap, kind="stable"))]
            filled[label] = drawn.set_axis(x.index)
        return filled

    def _of_plain(self, schema: Schema, x: Any) -> "Layout":
        """For rows that are no frame. Their own numbers may need more than the table's dtypes."""
        plain = [
            "float64" if kind == times.NUMBER else own
            for kind, own in zip(schema.kinds, self.plain, strict=True)
        ]
        is_named = isinstance(x, Mapping) or hasattr(x, "iloc")
        library = "dictionary" if is_named else "records" if self.library == "records" else "array"
        return self._replace(library=library, plain=plain)

    def _values(self, schema: Schema, axis: int, codes: Float[np.ndarray, "..."]) -> np.ndarray:
        return np.asarray(_decoded(schema.kinds[axis], self.plain[axis], codes))

    def _series(self, library: str, schema: Schema, axis: int, values: np.ndarray) -> Any:
        """With the table's own dtype, if that was of this library."""
        module, label = importlib.import_module(library), self.labels[axis]
        dtype = self.dtypes[axis] if library == self.library else None
        is_instant = schema.kinds[axis] == times.INSTANT and values.dtype.kind == "M"
        if library == "polars":
            series = module.Series(
                str(label), values.tolist() if values.dtype == object else values
            )
            series = series.dt.replace_time_zone("UTC") if is_instant else series
            if dtype is None:
                return series
            return series.cast(module.read_ipc(io.BytesIO(bytes.fromhex(dtype))).dtypes[0])
        label = tuple(label) if isinstance(label, list) else label
        if isinstance(dtype, dict):
            codes = module.Index(dtype["levels"], object).get_indexer(values)
            categories = _pandas_index(module, dtype["categories"])
            return module.Series(
                module.Categorical.from_codes(codes, categories, dtype["ordered"]), name=label
            )
        series = module.Series(values, dtype=object if values.dtype == object else None, name=label)
        series = series.dt.tz_localize("UTC") if is_instant else series
        return series if dtype is None else series.astype(dtype)


def _label(label: Any) -> Any:
    return [*map(as_level, label)] if isinstance(label, tuple) else as_level(label)


def _plain_dtype(column: Any) -> str:
    if is_categorical(column):
        return "object"
    known = column.drop_nulls() if hasattr(column, "drop_nulls") else column
    dtype = getattr(getattr(known, "dtype", None), "numpy_dtype", None)
    array = np.asarray(known[:1] if dtype is not None else known)
    dtype = array.dtype if dtype is None or dtype.kind == "U" else dtype
    if dtype.kind != "O":
        return "float32" if dtype.name == "bfloat16" else dtype.str
    classes = {type(entry) for entry in array.flat if as_level(entry) is not None}
    names = {int: "int64", float: "float64", datetime.date: "date", datetime.time: "time"}
    return (
        "float64"
        if classes == {int, float}
        else names.get(classes.pop(), "object")
        if len(classes) == 1
        else "object"
    )


def _decoded(kind: Kind, plain: str, codes: Float[np.ndarray, "..."]) -> Any:
    if not isinstance(kind, str):
        levels = np.array(kind, object)
        is_typed = plain not in ("object", "date", "time") and np.dtype(plain).kind in "bUS"
        return (levels.astype(plain) if is_typed else levels)[codes.astype(int)]
    if kind == times.NUMBER:
        dtype = np.dtype(float if plain == "object" else plain)
        limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        codes = codes if dtype.kind == "f" else np.round(codes)
        return codes.clip(
            float(limits.min),
            np.nextafter(float(limits.max), 0) if dtype.itemsize > 4 else float(limits.max),
        ).astype(dtype)
    codes = codes.clip(-_NANOSECONDS, _NANOSECONDS) if plain.endswith("[ns]") else codes
    spans = np.round(codes * 1e6).astype("timedelta64[us]")
    values = spans if kind == times.DURATION else np.datetime64(0, "us") + spans
    if plain == "date":
        return values.astype("datetime64[D]").astype(object)
    if plain == "time":
        return np.frompyfunc(datetime.datetime.time, 1, 1)(
            (np.datetime64(0, "us") + spans).astype(object)
        )
    return values if plain == "object" else values.astype(plain)


def _pandas_dtype(column: Any) -> Any:
    if not is_categorical(column):
        return str(column.dtype)
    categories = column.cat.categories
    return {
        "levels": [*map(as_level, categories)],
        "categories": _index_record(categories),
        "ordered": bool(column.cat.ordered),
    }


def _index_record(index: Any) -> dict[str, Any]:
    if hasattr(index, "closed"):  # as `pandas.cut` makes
        ends = {side: _index_record(getattr(index, side)) for side in ("left", "right")}
        return ends | {"closed": index.closed}
    return {"values": [*map(as_level, index)], "dtype": str(index.dtype)}


def _pandas_index(pandas: Any, record: dict[str, Any]) -> Any:
    if "closed" in record:
        ends = (_pandas_index(pandas, record[side]) for side in ("left", "right"))
        return pandas.IntervalIndex.from_arrays(*ends, record["closed"])
    return pandas.Index(record["values"], record["dtype"])
