"""Compiling the library's own programs, whatever the caller's settings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxj.backend.devices import on_the_host


def always_compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, even under `jax.disable_jit`. Code that is written for both NumPy and JAX takes
    arrays that are not traced for NumPy's."""
    compiled = jax.jit(function, **options)

    @functools.wraps(function)
    def run(*arguments: Any, **named: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*arguments, **named)

    return run


def compiled_for_jax(
    function: Callable[..., Any], example: Any, *static: str
) -> Callable[..., Any]:
    """Such code as it is, or compiled if the example of its arguments is a concrete JAX array."""
    is_concrete = isinstance(example, jax.Array) and not isinstance(example, jax.core.Tracer)
    return always_compiled(function, static_argnames=static) if is_concrete else function


def ahead_of_time(
    function: Callable[..., Any], *examples: Any, is_light: bool = True
) -> Callable[..., Any]:
    """A small program that host code calls many times, compiled for the CPU and these arguments.

    It runs at once, even while something else is traced. One that is not light, but has products
    of matrices between its steps, repays XLA's slower compiler.
    """
    with on_the_host(), jax.disable_jit(False):
        lowered = jax.jit(function).lower(*examples)
        program = _compiled(lowered) if is_light else lowered.compile()

    def run(*arguments: Any) -> Any:
        # To the caller this is one of NumPy's kernels, and its arrays never leave the host.
        with jax.disable_jit(False), jax.transfer_guard("allow"):
            return program(*arguments)

    return run


def on_padded_rows(
    function: Callable[[Any, Any], Any],
    shared: Any,
    rows: Any,
    block: int,
    dtype: np.dtype,
    axis: int = 0,
) -> Any:
    """`function(shared, rows)` for NumPy arrays, in one program for any number of rows.

    Its results are NumPy arrays, with the rows on `axis`. They are computed in `dtype`.
    """
    shared = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), shared)
    count = len(jax.tree.leaves(rows)[0])

    def padded(start: int, part: np.ndarray) -> np.ndarray:
        whole = np.zeros((block, *part.shape[1:]), dtype)
        whole[: count - start] = part[start : start + block]
        return whole

    def joined(*parts: jax.Array) -> np.ndarray:
        whole = np.concatenate(parts, axis) if len(parts) > 1 else np.asarray(parts[0])
        return whole[(*axis * [slice(None)], slice(count))]

    results = []
    with jax.enable_x64(dtype == np.float64):
        for start in range(0, max(count, 1), block):
            own = jax.tree.map(functools.partial(padded, start), rows)
            leaves, structure = jax.tree.flatten((shared, own))
            program = _for_shapes(function, structure, tuple(leaf.shape for leaf in leaves), dtype)
            results.append(program(shared, own))
        return jax.tree.map(joined, *results)


@functools.lru_cache(64)
def _for_shapes(
    function: Callable[..., Any], structure: Any, shapes: tuple[Any, ...], dtype: np.dtype
) -> Callable[..., Any]:
    examples = jax.tree.unflatten(structure, [np.zeros(shape, dtype) for shape in shapes])
    return ahead_of_time(function, *examples, is_light=False)


def _compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    try:
        # For this program alone. It compiles in half the time, and runs as fast.
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()
