"""Compiling the library's own programs, whatever the caller's settings."""

import functools
from collections.abc import Callable
from typing import Any

import jax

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


def ahead_of_time(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A small program that host code calls many times, compiled for the CPU and these arguments.

    It runs at once, even while something else is traced.
    """
    with on_the_host(), jax.disable_jit(False):
        program = _compiled(jax.jit(function).lower(*examples))

    def run(*arguments: Any) -> Any:
        # To the caller this is one of NumPy's kernels, and its arrays never leave the host.
        with jax.disable_jit(False), jax.transfer_guard("allow"):
            return program(*arguments)

    return run


def _compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    try:
        # For this program alone. It compiles in half the time, and runs as fast.
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()
