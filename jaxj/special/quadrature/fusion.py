"""Keeping XLA from fusing steps that are faster apart."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxj.backend.devices import by_platform

Store: TypeAlias = Callable[[list[Array]], list[Array]]
"""`materialize` for a large batch. A small one does not repay its compilation."""


def materialize(parts: list[Array]) -> list[Array]:
    """The parts, unchanged, but computed once and stored.

    On a CPU, jax 0.10 drops `optimization_barrier` before it fuses. It then repeats a producer for
    each of its uses, or runs it as scalar code. A conditional is a barrier that it respects. Its
    test does not depend on the data, so devices that share the rows need not wait for each other.
    """

    def behind_a_conditional(parts: list[Array]) -> list[Array]:
        def never(parts: list[Array]) -> list[Array]:
            return list(map(_spoiled, parts))

        return lax.cond(lax.optimization_barrier(False), never, list, parts)

    if not isinstance(parts[0].size, int) or parts[0].size < 64:
        return parts
    return by_platform(parts, cpu=behind_a_conditional, accelerator=list)


def in_pairs(store: Store, parts: list[Array]) -> list[Array]:
    """`store(parts)`, with one loop for each two. On a CPU, XLA gives a loop only one result, and
    would repeat the steps that they share. A complex number counts as one."""
    pairs = store(list(map(lax.complex, parts[::2], parts[1::2])))
    return [take(pair) for pair in pairs for take in (lax.real, lax.imag)]


def _spoiled(part: Array) -> Array:
    """A change that XLA cannot simplify away, and needs no kernel for."""
    return lax.dynamic_update_slice(part, np.ones((1,) * part.ndim, part.dtype), (0,) * part.ndim)


def larger(a: Array, b: Array | float) -> Array:
    """b if either is NaN. That is one instruction on a CPU, where `jnp.maximum` is several."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array | float) -> Array:
    """b if either is NaN."""
    return jnp.where(a < b, a, b)
