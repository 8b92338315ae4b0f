"""Giving rows back in the form that the table had: a frame, a dictionary or an array."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.chain import dtypes
from jaxj.chain.schema import Schema
from jaxj.data.columns import as_level
from jaxj.space import times

FORMS = "pandas", "polars", "dictionary", "records", "array"

Rows = Float[np.ndarray, "*batch columns"]


class Layout(NamedTuple):
    """All of it is plain enough for JSON.

    Attributes:
        form: One of `FORMS`.
        labels: The columns' own, or their indexes.
        plain: Each column's `dtypes.plain_dtype`.
        framed: Its dtype in a frame, or None.
    """

    form: str
    labels: list[Any]
    plain: list[str]
    framed: list[Any]

    @classmethod
    def of(cls, x: Any, columns: Sequence[Any]) -> "Layout":
        plain, none = [*map(dtypes.plain_dtype, columns)], [None] * len(columns)
        if hasattr(x, "iloc"):
            labels = [_label(0 if each.name is None else each.name) for each in columns]
            return cls("pandas", labels, plain, [*map(dtypes.of_pandas, columns)])
        if hasattr(x, "drop_nulls"):
            labels = [each.name for each in columns]
            return cls("polars", labels, plain, [*map(dtypes.of_polars, columns)])
        if isinstance(x, Mapping):
            return cls("dictionary", [*map(_label, x)], plain, none)
        if names := getattr(getattr(x, "dtype", None), "names", None):
            return cls("records", [*names], plain, none)
        return cls("array", [*range(len(columns))], plain, none)

    def table(self, schema: Schema, rows: Rows) -> Any:
        """In a frame, the rows have one axis."""
        columns, keys = np.moveaxis(rows, -1, 0), [*map(self._key, range(rows.shape[-1]))]
        if self.form in ("pandas", "polars"):
            series = [self._series(self.form, schema, k, x.ravel()) for k, x in enumerate(columns)]
            return importlib.import_module(self.form).DataFrame(
                dict(zip(keys, series, strict=True))
            )
        parts = [*map(dtypes.decoded, schema.kinds, self.plain, map(np.asarray, columns))]
        if self.form == "dictionary":
            return dict(zip(keys, parts, strict=True))
        if self.form == "records":
            fields = [(key, each.dtype) for key, each in zip(keys, parts, strict=True)]
            return np.rec.fromarrays(parts, fields).view(np.ndarray)
        is_alike = len({each.dtype.kind in "iuf" or each.dtype for each in parts}) == 1
        return np.stack(parts if is_alike else [each.astype(object) for each in parts], -1)

    def filled(self, schema: Schema, x: Any, rows: Rows, gaps: Bool[np.ndarray, "..."]) -> Any:
        """x with its gaps as in these rows. A frame keeps its index, any other columns, and each
        value that it had to the last digit."""
        if not hasattr(x, "columns"):
            return self._for(schema, x).table(schema, rows)
        form = "pandas" if hasattr(x, "iloc") else "polars"
        is_by_name = not set(schema.names or ()).isdisjoint(x.columns)
        filled = x.copy() if form == "pandas" else x
        for axis in np.flatnonzero(gaps.any(0)).tolist():
            label = self.labels[axis] if is_by_name else x.columns[axis]
            drawn, is_gap = self._series(form, schema, axis, rows[:, axis]), gaps[:, axis]
            if form == "polars":
                own = drawn if is_gap.all() else x[label].zip_with(type(drawn)(~is_gap), drawn)
                filled = filled.with_columns(own.alias(label))
            else:
                own = drawn if is_gap.all() else _joined(x[label], drawn, is_gap)
                filled[label] = own.set_axis(x.index)
        return filled

    def _for(self, schema: Schema, x: Any) -> "Layout":
        """Rows that are no frame. Their own numbers may need more than the table's dtypes."""
        pairs = zip(schema.kinds, self.plain, strict=True)
        plain = ["float64" if kind == times.NUMBER else own for kind, own in pairs]
        if isinstance(x, Mapping) or hasattr(x, "iloc"):
            return self._replace(form="dictionary", plain=plain)
        return self._replace(form="records" if self.form == "records" else "array", plain=plain)

    def _key(self, axis: int) -> Any:
        return tuple(label) if isinstance(label := self.labels[axis], list) else label

    def _series(self, form: str, schema: Schema, axis: int, codes: Float[np.ndarray, " n"]) -> Any:
        """With the table's own dtype, if that was a frame of this form."""
        kind, build = schema.kinds[axis], dtypes.in_pandas if form == "pandas" else dtypes.in_polars
        values = dtypes.decoded(kind, self.plain[axis], codes)
        dtype = self.framed[axis] if form == self.form else None
        return build(importlib.import_module(form), values, kind == times.INSTANT, dtype)


def _label(label: Any) -> Any:
    return [*map(as_level, label)] if isinstance(label, tuple) else as_level(label)


def _joined(own: Any, drawn: Any, is_gap: Bool[np.ndarray, " n"]) -> Any:
    """Two pandas Series, in a dtype that holds both."""
    joined = importlib.import_module("pandas").concat([own[~is_gap], drawn[is_gap]])
    return joined.iloc[np.argsort(np.argsort(is_gap, kind="stable"))]
