"""Importing jaxj so that beartype checks its shape annotations."""

import collections.abc
import functools
import importlib
import inspect
import typing
from unittest import mock

import jaxtyping
from beartype import BeartypeConf, beartype
from jaxtyping import AbstractArray, PRNGKeyArray, install_import_hook, jaxtyped

BEARTYPE = beartype(conf=BeartypeConf(is_random=False))
CHECKED_CALLS = 3  # of each function in each test. Checking them all would double the suite's time

calls = collections.Counter()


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
    with_checks = functools.cache(lambda: jaxtyped(target, typechecker=BEARTYPE))

    @functools.wraps(target)
    def run(*arguments, **named):
        calls[target] += 1
        return (with_checks() if calls[target] <= CHECKED_CALLS else target)(*arguments, **named)

    return run


def import_jaxj_with_checks():
    """jaxtyping's hook calls `jaxtyping.jaxtyped` wherever a function is defined."""
    mock.patch.object(jaxtyping, "jaxtyped", lambda typechecker: checked).start()
    install_import_hook("jaxj", None)
    importlib.import_module("jaxj")
