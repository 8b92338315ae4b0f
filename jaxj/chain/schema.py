"""A table's columns, by which any rows of it become one array.

That holds each number as it is, with times in seconds, and each level by its index. A gap is NaN,
and a level that the fit never saw is −1.
"""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._inputs import describe_rows
from jaxj.backend.arrays import is_traced, namespace
from jaxj.data import columns
from jaxj.data.columns import Labels, Level, Numbers
from jaxj.data.covariates import Category, Covariates, Quantity, side_by_side
from jaxj.space import Space
from jaxj.space.names import Names, column_name, labels_of

Kind = str | tuple[Level, ...]  # a number's unit, or a category's levels


@dataclasses.dataclass(frozen=True)
class Schema:
    """If the table was one flat column, then so is any flat array later."""

    kinds: tuple[Kind, ...]
    names: Names
    is_flat: bool

    @property
    def space(self) -> Space:
        return self._reader.space

    def name(self, axis: int) -> str:
        """For a message."""
        return column_name(axis, self.names)

    def encode(self, x: Any) -> Float[Any, "*batch columns"]:
        """Whole rows. Their columns broadcast against each other, and may be traced."""
        return side_by_side([*map(self._code, itertools.count(), self._reader.columns_of(x))])

    def encode_some(self, x: Any) -> Float[Any, "*batch columns"]:
        """Rows in which a column that is left out, by name or by index, is a gap."""
        labels = labels_of(x)
        if isinstance(x, Mapping):
            given = {self.space.axis(key, len(self.kinds)): column for key, column in x.items()}
        elif self.names and labels and len(names := set(labels) & set(self.names)) > 0:
            shared = tuple(name for name in self.names if name in names)
            given = dict(
                zip(map(self.names.index, shared), columns.split(x, shared)[0], strict=True)
            )
        else:
            return self.encode(x)
        read = (columns.read(given.get(axis, np.nan)) for axis in range(len(self.kinds)))
        return side_by_side([*map(self._code, itertools.count(), read)])

    def code(self, axis: int, column: Numbers | Labels) -> Float[Any, "..."]:
        codes, kind = self._reader.code(axis, column), self.kinds[axis]
        if isinstance(kind, str):
            return codes
        return namespace(codes).where(codes == len(kind), np.nan, codes)

    def _code(self, axis: int, column: Numbers | Labels) -> Float[Any, "..."]:
        codes = self.code(axis, column)
        if isinstance(self.kinds[axis], str) or is_traced(codes) or not (is_new := codes < 0).any():
            return codes
        labels = column if isinstance(column, Labels) else columns.as_labels(column.values)
        warnings.warn(
            f"The fit never saw the level {labels.levels[labels.codes[is_new][0]]!r} in "
            f"{self.name(axis)}, so it has next to no probability. There is a new level in "
            f"{describe_rows(is_new.ravel())}. If that is not meant, check the column's type.",
            stacklevel=5,
        )
        return codes

    @functools.cached_property
    def _reader(self) -> Covariates:
        """Under which a number is its own standard score, and a gap is the last level."""
        kinds = tuple(
            Quantity(kind, 0.0, 1.0, (), (), True)
            if isinstance(kind, str)
            else Category((*kind, None), (), ())
            for kind in self.kinds
        )
        return Covariates(kinds, self.names, self.is_flat)
