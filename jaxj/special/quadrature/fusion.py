"""Keeping XLA from fusing steps that are faster apart."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxj._devices import by_platform


def materialize(parts: list[Array]) -> list[Array]:
    """The parts, unchanged, but computed once and stored. The first entry of each is of one row.

    On a CPU, jax 0.10 ignores `optimization_barrier`. It then repeats a producer for each of its
    uses, or runs it as scalar code. A conditional is a barrier that it respects. With several
    devices its test would make them wait for each other, so it is left out.
    """

    def behind_a_conditional(parts: list[Array]) -> list[Array]:
        def spread_nan(parts: list[Array]) -> list[Array]:
            return [part.at[(0,) * part.ndim].set(jnp.nan) for part in parts]

        return lax.cond(jnp.isnan(parts[0][(0,) * parts[0].ndim]), spread_nan, list, parts)

    is_small = not isinstance(parts[0].size, int) or parts[0].size < 64
    if is_small or jax.device_count() > 1:
        return parts
    return by_platform(parts, cpu=behind_a_conditional, accelerator=list)
