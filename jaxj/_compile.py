"""Small programs that host code calls many times, on arrays of a fixed shape."""

from collections.abc import Callable
from typing import Any

import jax


def ahead_of_time(function: Callable[..., Any], *examples: Any) -> jax.stages.Compiled:
    """Compiled for these arguments, so that it runs at once even while something else is traced."""
    lowered = jax.jit(function).lower(*examples)
    try:
        # For this program alone. It compiles in half the time, and runs as fast.
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return lowered.compile()
