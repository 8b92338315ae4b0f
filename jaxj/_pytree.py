"""Pytrees whose constructors check and derive things.

`jax.tree_util.register_dataclass` rebuilds an object through `__init__`, which such a
class cannot allow.
"""

import inspect
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance made straight from its fields, without `__init__`."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def pytree(cls: type[T]) -> type[T]:
    """Register a class whose annotated attributes are its children."""
    names = tuple(inspect.get_annotations(cls))
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda self: ([(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], None),
        lambda _, children: assemble(cls, **dict(zip(names, children, strict=True))),
    )
    return cls
