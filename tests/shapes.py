"""Importing jaxj so that beartype checks its shape annotations at every call."""

import collections.abc
import importlib
import inspect
import typing
from unittest import mock

import jaxtyping
from beartype import beartype
from jaxtyping import AbstractArray, PRNGKeyArray, install_import_hook, jaxtyped


def arrays_in(annotation):
    if typing.get_origin(annotation) is collections.abc.Callable:
        return []
    if isinstance(annotation, type) and issubclass(annotation, AbstractArray):
        return [annotation]
    return [array for part in typing.get_args(annotation) for array in arrays_in(part)]


def is_checked(annotation):
    """A user's key or `ArrayLike` may be a list or a mistake, and jaxj checks that itself."""
    kinds = [getattr(array.array_type, "__name__", "") for array in arrays_in(annotation)]
    return bool(kinds) and annotation is not PRNGKeyArray and "SupportsArray" not in kinds


def checked(target):
    """Classes are left alone, since JAX builds pytrees from placeholders. So are inner functions,
    for which a checker would be made anew at every call."""
    if not inspect.isfunction(target) or "<locals>" in target.__qualname__:
        return target
    shapes = {name: each for name, each in target.__annotations__.items() if is_checked(each)}
    if not shapes:
        return target
    target.__annotations__ = shapes
    return jaxtyped(target, typechecker=beartype)


def import_jaxj_with_checks():
    """jaxtyping's hook calls `jaxtyping.jaxtyped` wherever a function is defined."""
    mock.patch.object(jaxtyping, "jaxtyped", lambda typechecker: checked).start()
    install_import_hook("jaxj", None)
    importlib.import_module("jaxj")
