"""Small programs that host code calls many times, on arrays of a fixed shape."""

from collections.abc import Callable
from typing import Any

import jax

from jaxj._devices import on_the_host


def ahead_of_time(function: Callable[..., Any], *examples: Any) -> jax.stages.Compiled:
    """Compiled for the CPU and these arguments. It runs at once, even while something is traced."""
    with on_the_host(), jax.disable_jit(False):
        lowered = jax.jit(function).lower(*examples)
    try:
        # For this program alone. It compiles in half the time, and runs as fast.
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()
