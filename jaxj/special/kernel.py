"""Running the quadrature on a batch: the choice of method, the layout and the blocking."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxj._arrays import map_blocks
from jaxj.special import few, many, pair, scaled

LOG = None
"""In place of a factor for J, this asks for log J."""


def gaps_below_top(
    y: Float[Array, "n ..."],
) -> tuple[Float[Array, "..."], Float[Array, "n ..."]]:
    """max y, and each node's finite distance below it. A node at −inf makes the top −inf."""
    if len(y) <= few.MAX_NODES:
        top, bottom = functools.reduce(jnp.maximum, y), functools.reduce(jnp.minimum, y)
        invalid = jnp.isnan(top)
    else:
        top, bottom, invalid = y.max(0), y.min(0), jnp.isnan(y).any(0)
    gaps = jnp.where(y == top[None], 0, jnp.minimum(top[None] - y, jnp.finfo(y.dtype).max))
    top = jnp.where(bottom == -jnp.inf, top + bottom, top)
    return jnp.where(invalid, jnp.nan, top), gaps


def _method(nodes: int) -> ModuleType:
    return pair if nodes <= 2 else few if nodes <= few.MAX_NODES else many


def _finish(centred: scaled.Scaled, top: Float[Array, " rows"], factor: int | None) -> Array:
    """factor · J, where either of the two may be out of range on its own, or log J."""
    if factor is LOG:
        return top + centred.log()
    result = centred.times(scaled.exp(top)).times(scaled.from_integer(factor, top.dtype))
    return jnp.where(jnp.isnan(top), top, result.value())


def _in_blocks(kernel: Callable[[Array], Any], y: Float[Array, "rows n"]) -> Any:
    """On a CPU, work through blocks whose temporaries stay in the cache."""
    rows, nodes = y.shape
    most = 512 if nodes <= few.MAX_NODES else max(16, 32768 // nodes)
    if rows <= 2 * most or any(jax.typeof(y).sharding.spec):
        return kernel(y)
    return lax.platform_dependent(y, cpu=lambda y: map_blocks(kernel, y, most), default=kernel)


def _over_rows(kernel: Callable[[Array], Any], y: Float[Array, "*batch n"]) -> Any:
    """Apply a kernel to one flat batch, even when `vmap` adds to it."""

    @custom_vmap
    def apply(y: Float[Array, "*batch n"]) -> Any:
        results = _in_blocks(kernel, y.reshape(-1, y.shape[-1]))
        return jax.tree.map(lambda part: part.reshape(y.shape[:-1] + part.shape[1:]), results)

    @apply.def_vmap
    def _(size: int, batched: list[bool], y: Float[Array, "*batch n"]) -> Any:
        results = apply(y)
        return results, jax.tree.map(lambda _: True, results)

    return apply(y)


def value(y: Float[Array, "*batch n"], factor: int | None) -> Float[Array, "*batch"]:
    """factor · J(y), or log J(y)."""

    def kernel(y: Float[Array, "rows n"]) -> Float[Array, " rows"]:
        top, gaps = gaps_below_top(y.T)
        return _finish(_method(len(gaps)).value(gaps), top, factor)

    return _over_rows(kernel, y)


def value_and_mean(
    y: Float[Array, "*batch n"], factor: int | None
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """`value`, and ∇ log J from the same terms."""

    def kernel(y: Float[Array, "rows n"]) -> tuple[Array, Array]:
        top, gaps = gaps_below_top(y.T)
        centred, mean = _method(len(gaps)).value_and_mean(gaps)
        return _finish(centred, top, factor), mean.T

    return _over_rows(kernel, y)
