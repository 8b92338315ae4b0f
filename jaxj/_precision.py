"""Running one part of a float32 program in float64."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxj._arrays import cast, held_still, is_traced


def in_float64(function: Callable[..., Any], dtype: np.dtype, *arguments: Any) -> Any:
    """`function(*arguments)` on JAX arrays in float64, rounded to `dtype`, with no derivatives.

    It needs no setting from the caller. The function must not use `argmax` or `argmin`, which
    JAX traces again while it lowers them, when x64 is no longer enabled.
    """

    def promoted(*arguments: Any) -> Any:
        # Indices that were made without x64 meet wider ones here.
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return cast(function(*cast(arguments, np.dtype(float))), dtype)

    if not is_traced(arguments) or jax.enable_x64.value:
        return promoted(*held_still(arguments))
    return _batched_under_x64(promoted)(*held_still(arguments))


def _batched_under_x64(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `vmap` around a compiled function would otherwise trace it again without x64."""
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))

        def over_the_batch(*arguments: Any) -> Any:
            with jax.enable_x64(True):
                return jax.vmap(function, axes, axis_size=size)(*arguments)

        results = _batched_under_x64(over_the_batch)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return batchable
