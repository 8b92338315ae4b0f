"""The names of a table's columns, and reading a later table by them."""

import weakref
from typing import Any, TypeVar

from jaxj._geodata import holds_geometries

Law = TypeVar("Law")

# Names are kept beside a law and not in it. As static data they would make two densities on one
# mesh different pytrees, which could be neither stacked nor passed to one compiled function.
_FITTED_TO: "weakref.WeakKeyDictionary[Any, tuple[str, ...]]" = weakref.WeakKeyDictionary()


def column_names(x: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame, or the name of a Series."""
    if holds_geometries(x):
        return None
    if hasattr(x, "columns"):
        names = list(x.columns)
    else:
        is_one_column = getattr(x, "ndim", None) == 1
        names = [getattr(x, "name", None) if is_one_column else None]
    return tuple(map(str, names)) if all(isinstance(name, str) for name in names) else None


def fitted_to(law: Law, names: tuple[str, ...] | None) -> Law:
    """The law, which now remembers the names of its data's columns."""
    if names is not None:
        _FITTED_TO[law] = names
    return law


def names_of(law: Any) -> tuple[str, ...] | None:
    """Those that `fitted_to` gave it."""
    return _FITTED_TO.get(law)


def in_fitted_order(law: Any, x: Any) -> Any:
    """A table with the columns that the law was fitted to, in their order.

    An array, or a table with none of those names, is read by position.
    """
    return in_order(names_of(law), x)


def in_order(fitted: tuple[str, ...] | None, x: Any) -> Any:
    """The same, given the names."""
    given = column_names(x) if hasattr(x, "columns") else None
    if fitted is None or given is None or given == fitted:
        return x
    if set(fitted) <= set(given):
        return x[list(fitted)]
    if any(name in fitted and fitted.index(name) != place for place, name in enumerate(given)):
        raise ValueError(
            f"The density was fitted to the columns {list(fitted)}, but these are {list(given)}. "
            "Rename them, or pass an array to read them by position."
        )
    return x


def column_name(axis: int, names: tuple[str, ...] | None) -> str:
    """For a message."""
    return f"column {axis}" + (f" ({names[axis]!r})" if names else "")
