"""Running the quadrature on a batch: the choice of method, the layout and the blocking."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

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
    y: Float[Array, "rows n"],
) -> tuple[Float[Array, " rows"], Float[Array, "n rows"]]:
    """max y, and each node's finite distance below it. A node at −inf makes the top −inf."""

    def gap(top: Array, nodes: Array) -> Array:
        return jnp.where(nodes == top, 0, jnp.minimum(top - nodes, jnp.finfo(y.dtype).max))

    if y.shape[1] <= few.MAX_NODES:
        columns = [y[:, i] for i in range(y.shape[1])]
        top, bottom = (functools.reduce(end, columns) for end in (jnp.maximum, jnp.minimum))
        gaps, invalid = jnp.stack([gap(top, column) for column in columns]), jnp.isnan(top)
    else:
        top, bottom, invalid = y.max(1), y.min(1), jnp.isnan(y).any(1)
        gaps = gap(top[None], y.T)
    top = jnp.where(bottom == -jnp.inf, top + bottom, top)
    return lax.optimization_barrier((jnp.where(invalid, jnp.nan, top), gaps))


def _method(nodes: int) -> ModuleType:
    return pair if nodes <= 2 else few if nodes <= few.MAX_NODES else many


def _finish(centred: scaled.Scaled, top: Float[Array, " rows"], factor: int | None) -> Array:
    """factor · J, where either of the two may be out of range on its own, or log J."""
    if factor is LOG:
        return top + centred.log()
    result = centred.times(scaled.exp(top)).times(scaled.from_integer(factor, top.dtype))
    return jnp.where(jnp.isnan(top), top, result.value())


Kernel: TypeAlias = Callable[[Array, Array], list[Array]]
"""From `gaps_below_top` to results whose last axis is the rows."""


def _materialize(parts: list[Array]) -> list[Array]:
    """The parts, unchanged, but computed before they are stored.

    Otherwise jax 0.10 does both at once, in scalar code that takes twice as long, and it
    ignores `optimization_barrier`.
    """

    def set_nan(parts: list[Array]) -> list[Array]:
        return [parts[0].at[0].set(jnp.nan), *parts[1:]]

    return lax.cond(jnp.isnan(parts[0][0]), set_nan, list, parts)


def _in_blocks(kernel: Kernel, y: Float[Array, "rows n"], cheap: bool) -> list[Array]:
    """The results, rows first. A CPU works in blocks whose temporaries stay in its cache."""
    rows, nodes = y.shape
    size = 512 if nodes <= few.MAX_NODES else max(16, 32768 // nodes)

    def whole(y: Float[Array, "rows n"]) -> list[Array]:
        return [part.T for part in kernel(*gaps_below_top(y))]

    def block(y: Float[Array, "size n"]) -> list[Array]:
        return [part.T for part in _materialize(kernel(*_materialize([*gaps_below_top(y)])))]

    if cheap or rows <= 2 * size or any(jax.typeof(y).sharding.spec):
        return whole(y)
    return lax.platform_dependent(y, cpu=lambda y: map_blocks(block, y, size), default=whole)


def _over_rows(kernel: Kernel, y: Float[Array, "*batch n"], cheap: bool = False) -> list[Array]:
    """Apply a kernel to one flat batch, even when `vmap` adds to it."""

    @custom_vmap
    def apply(y: Float[Array, "*batch n"]) -> list[Array]:
        parts = _in_blocks(kernel, y.reshape(-1, y.shape[-1]), cheap)
        return [part.reshape(y.shape[:-1] + part.shape[1:]) for part in parts]

    @apply.def_vmap
    def _(size: int, batched: list[bool], y: Array) -> tuple[list[Array], list[bool]]:
        parts = apply(y)
        return parts, [True] * len(parts)

    return apply(y)


def value(y: Float[Array, "*batch n"], factor: int | None) -> Float[Array, "*batch"]:
    """factor · J(y), or log J(y)."""

    def kernel(top: Float[Array, " rows"], gaps: Float[Array, "n rows"]) -> list[Array]:
        return [_finish(_method(len(gaps)).value(gaps), top, factor)]

    return _over_rows(kernel, y, cheap=y.shape[-1] <= 2)[0]


def value_and_mean(
    y: Float[Array, "*batch n"], factor: int | None
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """`value`, and ∇ log J from the same terms."""

    def kernel(top: Float[Array, " rows"], gaps: Float[Array, "n rows"]) -> list[Array]:
        centred, mean = _method(len(gaps)).value_and_mean(gaps)
        return lax.optimization_barrier([_finish(centred, top, factor), mean])

    result, mean = _over_rows(kernel, y)
    return result, mean
