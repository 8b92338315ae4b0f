"""The base of the pytrees whose constructors check and derive things."""

from typing import Any, TypeVar

import equinox as eqx

Kind = TypeVar("Kind", bound="Module")


class Module(eqx.Module):
    """An immutable pytree that compares and hashes by identity, so it can key a dictionary."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__


def with_fields(module: Kind, **fields: Any) -> Kind:
    """A copy with these fields, static or not, and with nothing derived again."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy
