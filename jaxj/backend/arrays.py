"""Array types, and the few operations that NumPy and JAX spell differently.

Much of jaxj is written once for both. `xp` is NumPy for concrete arrays, where it has float64
and compiles nothing, and `jax.numpy` under `jit`, `vmap` and `grad`.
"""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxj.backend.devices import accelerator_of, on_the_host

Tree = TypeVar("Tree")

_MAX_FETCHED = 2**16  # numbers in an array, which take well under a millisecond to copy


class SupportsArray(Protocol):
    """A DataFrame, a Series, or anything else that converts itself to NumPy."""

    def __array__(self) -> np.ndarray: ...


AnyArray: TypeAlias = Array | np.ndarray
ArrayLike: TypeAlias = Array | np.ndarray | SupportsArray | Sequence | float
Flag: TypeAlias = Bool[Any, ""]  # for inner functions, which would build it again at each call


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(map(_is_tracer_type, map(type, jax.tree_util.tree_leaves(trees))))


@functools.cache
def _is_tracer_type(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def suits_numpy(*trees: Any) -> bool:
    """Whether every leaf is on the host, or so small that fetching it beats compiling for it."""
    return all(map(_is_readable, jax.tree.leaves(trees)))


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    if not isinstance(leaf, Array):
        return True
    return leaf.is_fully_replicated and (leaf.size <= _MAX_FETCHED or accelerator_of(leaf) is None)


def namespace(*trees: Any) -> ModuleType:
    """NumPy, unless something is traced."""
    if len(trees) == 1 and type(trees[0]) is np.ndarray:  # most calls, and thousands in a fit
        return np
    return jnp if is_traced(*trees) else np


def library_of(*arrays: Any) -> ModuleType:
    """NumPy, unless any is a JAX array, traced or not."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def working_dtype(x: AnyArray) -> np.dtype:
    """The dtype in which JAX will compute with x: its own, but at least float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if x.itemsize > 4 else np.float32))


def _kind(dtype: np.dtype) -> str:
    """NumPy does not know bfloat16 for a float."""
    return "f" if dtype == jnp.bfloat16 else dtype.kind


def widened(array: Float[AnyArray, "*shape"]) -> Float[Any, "*shape"]:
    """At least float32, in which half precision is computed."""
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def to_host(tree: Any) -> Any:
    """NumPy arrays, with floats in float64."""

    def convert(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float, copy=False) if _kind(array.dtype) == "f" else array

    # A device sends all its arrays at once.
    return jax.tree.map(convert, jax.device_get(tree) if accelerator_of(tree) else tree)


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """Floats as `dtype` and signed integers as int32, each leaf staying where it is."""
    targets = {"f": np.dtype(dtype), "i": np.dtype(np.int32)}

    def convert(leaf: Any) -> AnyArray:
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        with np.errstate(over="ignore", invalid="ignore"):
            target = targets.get(_kind(array.dtype), array.dtype)
            return (
                array
                if isinstance(array, Array) and array.dtype == target
                else array.astype(target)
            )

    return jax.tree.map(convert, tree)


def to_device(tree: Any, dtype: np.dtype) -> Any:
    """`cast`, as JAX arrays. Host arrays stay concrete, even inside `jit`.

    They also stay in the host's memory, uncommitted. JAX moves them when an accelerator needs them.
    """
    leaves, structure = jax.tree.flatten(cast(tree, dtype))
    with jax.ensure_compile_time_eval(), on_the_host():
        placed = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, Array)]))
    merged = [leaf if isinstance(leaf, Array) else next(placed) for leaf in leaves]
    return jax.tree.unflatten(structure, merged)


def stop_gradient(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves NumPy arrays as they are."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def with_rank(array: AnyArray, rank: int) -> Any:
    """With axes of length one added in front, for users who have made rank promotion an error."""
    return array[(None,) * (rank - array.ndim)] if rank > array.ndim else array


def pick(table: Shaped[AnyArray, "*batch k"], index: Int[AnyArray, "..."]) -> Any:
    """`table[index]`. A batch of m tables takes m rows of indices, or one row for all."""
    if table.ndim == 1:
        return table[index]
    flat = index.reshape(index.shape[0], math.prod(index.shape[1:]))
    picked = library_of(table, index).take_along_axis(table, flat, 1)
    return picked.reshape(table.shape[0], *index.shape[1:])


def columns_of(table: Float[AnyArray, "n k"]) -> Float[Any, "k n"]:
    """The transpose. NumPy works along a long last axis far faster than along a short one."""
    return np.ascontiguousarray(table.T) if isinstance(table, np.ndarray) else table.T


def by_columns(table: Shaped[AnyArray, "n k"]) -> Shaped[Any, "n k"]:
    """The same table, laid out so that NumPy works on it, and on what it picks, a column at a time.

    Indices are widened, as NumPy would otherwise do at each use.
    """
    if not isinstance(table, np.ndarray):
        return table
    return np.asfortranarray(table, np.intp if table.dtype.kind == "i" else None)


def matmul(a: AnyArray, b: AnyArray) -> Any:
    """a @ b in full precision, which a GPU does not give float32 by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def fusion_barrier(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x, for use after a sum along a short axis, and before a broadcast, which transposes to one.

    On a CPU, jaxlib 0.10.2 fuses such a sum with the product that follows it, and for thousands of
    rows under `jacfwd` or `vmap` gets it wrong. It does not fuse across a rounding.
    """
    if jaxlib.__version__ != "0.10.2":
        return x
    precision = jnp.finfo(x.dtype)
    return jax.lax.reduce_precision(x, precision.nexp, precision.nmant)


def dot(a: Float[AnyArray, "... k"], b: Float[AnyArray, "... k"]) -> Float[Any, "..."]:
    """The sum of products along a short last axis, in the form that each library does fastest."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.einsum("...k,...k->...", a, b)
    return fusion_barrier((a * b).sum(-1))


def combine(shares: Float[AnyArray, "... k"], rows: Float[AnyArray, "... k d"]) -> Any:
    """Σ shares[i] · rows[i], for each entry of a batch."""
    return dot(shares[..., None, :], rows.mT)


def add_up(amounts: Float[AnyArray, "..."], slots: Int[AnyArray, "..."], count: int) -> Any:
    """For each of `count` slots, the sum of the amounts that belong to it."""
    if isinstance(amounts, np.ndarray) and isinstance(slots, np.ndarray):
        order: Any = "F" if slots.flags.f_contiguous and slots.shape == amounts.shape else "C"
        return np.bincount(slots.ravel(order), amounts.ravel(order), count).astype(
            float, copy=False
        )
    return jax.ops.segment_sum(amounts.ravel(), slots.ravel(), count)


def share_out(amounts: Float[AnyArray, " n"], slots: Int[AnyArray, "n k"], count: int) -> Any:
    """`add_up`, with each amount divided evenly among its k slots."""
    if isinstance(amounts, np.ndarray) and isinstance(slots, np.ndarray):
        return sum(add_up(amounts, column, count) for column in slots.T) / slots.shape[1]
    each = jnp.broadcast_to(amounts[:, None] / slots.shape[1], slots.shape)
    return add_up(each, slots, count)


def largest_in_slots(amounts: Float[AnyArray, " n"], slots: Int[AnyArray, " n"], count: int) -> Any:
    """For each of `count` slots, the largest of the amounts that belong to it."""
    if not (isinstance(amounts, np.ndarray) and isinstance(slots, np.ndarray)):
        return jax.ops.segment_max(amounts, slots, count)
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, slots, amounts)
    return largest


def is_first_least(scores: Float[AnyArray, "k *batch"]) -> Bool[Any, "k *batch"]:
    """`argmin` along the first axis, as a mask."""
    is_least = scores == scores.min(0, keepdims=True)
    return is_least & (is_least.astype(np.int32).cumsum(0) == 1)


def log_cumsum_exp(logs: Float[AnyArray, "*batch k"]) -> Float[Any, "*batch k"]:
    """The logs of the running sums of exp, along the last axis."""
    if isinstance(logs, np.ndarray):
        return np.logaddexp.accumulate(logs, -1)
    return jax.lax.cumlogsumexp(logs, logs.ndim - 1)


def log_sum_exp(logs: Float[AnyArray, "... k"]) -> Float[Any, "..."]:
    """log Σ exp, along the last axis."""
    if not isinstance(logs, np.ndarray):
        return fusion_barrier(jax.nn.logsumexp(logs, -1))
    top = logs.max(-1, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top[..., None]).sum(-1))
