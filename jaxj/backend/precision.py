"""Running one part of a float32 program in float64."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxj.backend.arrays import cast, is_traced
from jaxj.backend.opaque import opaque


@contextlib.contextmanager
def as_in_numpy() -> Iterator[None]:
    """A context with 64-bit types, in which narrower arrays that meet them are promoted."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def in_float64(function: Callable[..., Any], dtype: np.dtype, *arguments: Any) -> Any:
    """`function(*arguments)` on JAX arrays in float64, rounded to `dtype`.

    It needs no setting from the caller, and its derivatives are computed in float64 too.
    """

    def promoted(*arguments: Any) -> Any:
        return cast(function(*cast(arguments, np.dtype(float))), dtype)

    with as_in_numpy():
        return opaque(promoted, *arguments) if is_traced(arguments) else promoted(*arguments)
