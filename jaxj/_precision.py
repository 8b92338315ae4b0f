"""Running one part of a float32 program in float64."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxj._arrays import cast, is_traced
from jaxj._opaque import opaque


def in_float64(function: Callable[..., Any], dtype: np.dtype, *arguments: Any) -> Any:
    """`function(*arguments)` on JAX arrays in float64, rounded to `dtype`.

    It needs no setting from the caller, and its derivatives are computed in float64 too.
    """

    def promoted(*arguments: Any) -> Any:
        # Indices that were made without x64 meet wider ones here.
        with jax.numpy_dtype_promotion("standard"):
            return cast(function(*cast(arguments, np.dtype(float))), dtype)

    with jax.enable_x64(True):
        return opaque(promoted, *arguments) if is_traced(arguments) else promoted(*arguments)
