"""The `Space` class."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxj.space import maps, times
from jaxj.space.names import Names, column_name, column_names, in_order, labels_of
from jaxj.space.times import Units


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """What the coordinates of a mesh, and of every law on it, stand for.

    It is part of their structure, so it passes through pickles, files and JAX's transformations.

    Attributes:
        names: The columns' names, or None.
        units: For each column "seconds" if it holds durations, "seconds since 1970" for dates,
            "seconds since 1970 UTC" for dates with a time zone, or "". None if none holds times.
        crs: The coordinate reference system, as text that pyproj reads, or None.
    """

    names: Names = None
    units: Units = None
    crs: str | None = None

    def read(self, x: Any, dim: int) -> Any:
        """Points in this space's terms: by name, in its CRS, and with times in seconds.

        Plain numbers are taken to be in those terms already.
        """
        if isinstance(x, jax.Array) or (type(x) is np.ndarray and x.dtype.kind == "f"):
            return x
        if isinstance(x, Mapping) and self.names is None:
            raise TypeError("These columns have no names. Pass the coordinates in their order.")
        x = maps.in_crs(self.crs, in_order(self.names, x))
        numbers, units = times.in_seconds(x, is_flat=dim == 1)
        self.check_units(units)
        return numbers

    def adopt(self, x: Any, dim: int | None = None) -> tuple[Any, "Space"]:
        """Data as numbers, and their space. On a mesh of `dim` dimensions, this is the mesh's."""
        x = maps.in_crs(self.crs, in_order(self.names, x) if hasattr(x, "columns") else x)
        numbers, units = times.in_seconds(x, is_flat=_is_flat(x))
        if dim is not None:
            self.check_units(units)
        own = Space(column_names(x), units, maps.crs_of(x))
        return numbers, own.filled_from(self)

    def filled_from(self, other: "Space") -> "Space":
        """With what the other knows, where this one says nothing."""
        return Space(self.names or other.names, self.units or other.units, self.crs or other.crs)

    def check_units(self, given: Units) -> None:
        """Refuse times of another kind than their column's."""
        if given is None:
            return
        pairs = zip(given, self.units or [times.NUMBER] * len(given), strict=False)
        for axis, (unit, own) in enumerate(pairs):
            if unit not in (own, times.NUMBER):
                raise TypeError(
                    f"Here {self.column_name(axis)} is in {times.MEANINGS[own]}, but it was given "
                    f"{times.MEANINGS[unit]}. Convert them, or fit times of this kind."
                )

    def axis(self, axis: Any, dim: int) -> int:
        """The index of a column, from its name or its index."""
        names = self.names or ()
        if isinstance(axis, str) and not names:
            raise ValueError(f"These columns have no names, so none is {axis!r}. Use its index.")
        if isinstance(axis, str) and names.count(axis) == 1:
            return names.index(axis)
        if isinstance(axis, str) or axis not in range(-dim, dim):
            by_name = f", or one of {list(names)}" if names else ""
            raise ValueError(f"axis must be from 0 to {dim - 1}{by_name}, but is {axis!r}.")
        return int(axis) % dim

    def take(self, axes: Sequence[int]) -> "Space":
        """That of some columns. A CRS needs them all, in their order."""
        names, units = (part and tuple(part[k] for k in axes) for part in (self.names, self.units))
        is_whole = len(axes) > 1 and list(axes) == list(range(len(axes)))
        return Space(names, units if any(units or ()) else None, self.crs if is_whole else None)

    def by_column(self, option: Any, dim: int, default: Any = None) -> Any:
        """An option that is given by name, as a list with the default for the other columns."""
        if hasattr(option, "columns") or not (isinstance(option, Mapping) or self._names(option)):
            return option
        if not isinstance(option, Mapping):
            labels = labels_of(option) or ()
            option = {k: each for k, each in zip(labels, option, strict=True) if self._has(k)}
        given = {self.axis(key, dim): entry for key, entry in option.items()}
        return [given.get(axis, default) for axis in range(dim)]

    def option(self, option: Any, dim: int, default: Any = None) -> Any:
        """The same, with any times in seconds."""
        listed = self.by_column(option, dim, default)
        return listed if self.units is None else times.entries_in_seconds(listed)

    def column_name(self, axis: int) -> str:
        """For a message."""
        return column_name(axis, self.names if axis < len(self.names or ()) else None)

    def notes(self) -> list[str]:
        """The units in which times are counted, for a person to read."""
        return [
            f"The {times.MEANINGS[unit]} in {self.column_name(axis)} are counted in {unit}. "
            "Densities are per second, and means, quantiles and draws are in that unit."
            for axis, unit in enumerate(self.units or ())
            if unit
        ]

    def _has(self, name: str) -> bool:
        return name in (self.names or ())

    def _names(self, row: Any) -> bool:
        """Whether it labels some entry by one of these names."""
        return any(map(self._has, labels_of(row) or ()))


def _is_flat(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return not x or np.ndim(x[0]) == 0
    return len(getattr(x, "shape", ())) < 2
