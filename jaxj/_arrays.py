"""Turning what users pass into arrays, and telling traced arrays from concrete ones."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

ArrayLike: TypeAlias = Any
"""A JAX or NumPy array, a nested list, or anything else that NumPy can convert."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_real(x: ArrayLike, name: str) -> Float[Array | np.ndarray, "..."]:
    """A floating array. Host data stays on the host, so that float64 keeps its digits."""
    if isinstance(x, np.ma.MaskedArray):
        x = np.where(x.mask, np.nan, x.data)
    if not isinstance(x, Array):
        traced = isinstance(x, list | tuple) and is_traced(x)
        x = jnp.asarray(x) if traced else np.asarray(x)
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but is complex. Pass its real part.")
    if x.dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates or durations. Convert them to a number of seconds or days."
        )
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x
    try:
        return x.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from error


def as_float(x: ArrayLike, name: str) -> Float[Array, "..."]:
    """A floating JAX array."""
    return jnp.asarray(as_real(x, name))


def working_dtype(x: Array | np.ndarray) -> np.dtype:
    """The dtype in which JAX will compute with x: its own, but at least float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if x.itemsize > 4 else np.float32))


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """a @ b in full precision, which a GPU does not give float32 by default."""
    return jnp.matmul(a, b, precision="highest")


def namespace(*trees: Any) -> Any:
    """NumPy, which has float64 and compiles nothing, unless something is traced."""
    return jnp if is_traced(*trees) else np


def to_device(tree: Any, dtype: np.dtype) -> Any:
    """JAX arrays of `dtype` and int32. Host arrays stay concrete, even inside `jit`."""

    def convert(leaf: Array | np.ndarray) -> Array:
        target = dtype if leaf.dtype.kind == "f" else np.int32 if leaf.dtype.kind == "i" else bool
        if isinstance(leaf, Array):
            return leaf.astype(target)
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.asarray(leaf, target))

    return jax.tree.map(convert, tree)


def as_points(x: ArrayLike, dim: int) -> Float[Array | np.ndarray, "*batch d"]:
    """Points with their coordinates last. In one dimension that axis may be left out."""
    x = as_real(x, "x")
    if dim == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (dim,):
        advice = "Pass its transpose." if x.shape[:1] == (dim,) else "Put the coordinates last."
        raise ValueError(f"x must have shape (..., {dim}), but has shape {x.shape}. {advice}")
    return x


def map_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply a row-wise function to `size` rows at a time, so that its temporaries are small."""
    total = len(jax.tree.leaves(rows)[0])
    if total <= size:
        return function(rows)
    count = -(-total // size)

    def split(part: Array) -> Array:
        padding = [(0, count * size - total)] + [(0, 0)] * (part.ndim - 1)
        return jnp.pad(part, padding).reshape(count, size, *part.shape[1:])

    results = jax.lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2)[:total], results)


def describe_rows(mask: Bool[Any, " n"], noun: str = "rows") -> str:
    """How many entries are flagged, and which is first, for an error message."""
    return f"{mask.sum()} of {len(mask)} {noun}, first at index {mask.argmax()}"
