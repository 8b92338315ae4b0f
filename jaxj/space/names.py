"""The names of a table's columns, or of a row's entries, and picking by them."""

from collections.abc import Mapping
from typing import Any

from jaxj._geodata import holds_geometries

Names = tuple[str, ...] | None


def column_names(x: Any) -> Names:
    """Those of a DataFrame, or the name of a Series."""
    if holds_geometries(x):
        return None
    if hasattr(x, "columns"):
        return _as_names(x.columns)
    return _as_names([getattr(x, "name", None)]) if getattr(x, "ndim", None) == 1 else None


def labels_of(x: Any) -> Names:
    """The names along the last axis: of a frame's columns, or of the entries of one row."""
    if hasattr(x, "columns"):
        return column_names(x)
    if isinstance(x, Mapping):
        return _as_names(x)
    if hasattr(x, "iloc") and not holds_geometries(x):
        return _as_names(x.index)
    return _as_names(x._fields) if isinstance(x, tuple) and hasattr(x, "_fields") else None


def places_of(wanted: Names, given: Names) -> list[int] | None:
    """Where each wanted name is among those given, or None to read them by position.

    That is so if either has no names, or if no name that they share is out of its place.
    """
    if wanted is None or given is None or given == wanted:
        return None
    if len(set(wanted)) == len(wanted) and all(given.count(name) == 1 for name in wanted):
        return [given.index(name) for name in wanted]
    if any(name in wanted and wanted.index(name) != place for place, name in enumerate(given)):
        raise ValueError(
            f"The density was fitted to the columns {list(wanted)}, but these are {list(given)}. "
            "Rename them, or pass an array to read them by position."
        )
    return None


def in_order(wanted: Names, x: Any) -> Any:
    """A frame or a row, with the wanted columns in their order."""
    if wanted is None:
        return x
    given = labels_of(x)
    places = places_of(wanted, given)
    if hasattr(x, "columns"):
        return x if places is None else x[list(wanted)]
    if isinstance(x, Mapping):
        if places is None and given != wanted:
            raise ValueError(f"A point needs the keys {list(wanted)}, but this has {list(x)}.")
        return [x[name] for name in wanted]
    if given is None or (places is None and given != wanted):
        return x
    entries = list(x)
    return entries if places is None else [entries[place] for place in places]


def column_name(axis: int, names: Names) -> str:
    """For a message."""
    return f"column {axis}" + (f" ({names[axis]!r})" if names else "")


def _as_names(labels: Any) -> Names:
    return tuple(map(str, labels)) if all(isinstance(label, str) for label in labels) else None
