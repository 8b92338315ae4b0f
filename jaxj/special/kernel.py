"""Running the quadrature on a batch: the choice of method, the layout and the blocking."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxj.backend.loops import fill_blocks
from jaxj.backend.sharding import over_rows
from jaxj.special.quadrature import (
    closed_forms,
    fixed_contour,
    four_nodes,
    saddle_contour,
    scaled,
    three_nodes,
)
from jaxj.special.quadrature.fusion import Store, materialize
from jaxj.special.quadrature.gaps import Centred, Rows

Form: TypeAlias = int | Literal["log"]
"""What to return: J times this whole number, or log J."""

PerRow = Float[Array, " rows"]

_FEW_ROWS = 2080  # for which storing the steps does not repay its compilation
_MANY_ROWS = 2**15  # for which the recursion at four nodes does, since it saves only a fifth

# Each shape is traced once, however many rules and callers ask for it. The program is the same.
_traced_once = functools.partial(jax.jit, static_argnames="form", inline=True)


def _method(rows: Rows) -> tuple[ModuleType, int | None]:
    """Also the rows in a block whose temporaries stay in a CPU's cache, unless it has none.

    With several devices XLA hands a block's steps from thread to thread, so they must not be short.
    A power of two would map all the rows of a temporary to the same few cache lines.
    """
    count, nodes = rows.shape
    if nodes <= 2:
        return closed_forms, None
    if nodes == 3:
        return three_nodes, 8320
    if nodes == 4 and isinstance(count, int) and count >= _MANY_ROWS:
        return four_nodes, 16640
    return (fixed_contour, 528) if nodes <= fixed_contour.MAX_NODES else (saddle_contour, 64)


def _finish(centred: Centred, form: Form, store: Store) -> PerRow:
    """The form asked for. A multiple of J may be in range where neither factor is."""
    top, value = centred
    if form == "log":
        return store([top + value.log()])[0]
    result = value.times(scaled.exp(top)).times(scaled.from_integer(form, top.dtype))
    return store([jnp.where(jnp.isnan(top), top, result.value())])[0]


def _over_rows(kernel: Callable[[ModuleType, Rows, Store], Any], y: Array) -> Any:
    def in_blocks(rows: Rows) -> Any:
        method, size = _method(rows)
        if not isinstance(rows.shape[0], int) or len(rows) <= min(size or _FEW_ROWS, _FEW_ROWS):
            return kernel(method, rows, list)
        if size is None:
            return kernel(method, rows, materialize)
        return fill_blocks(lambda block: kernel(method, block, materialize), rows, size)

    return over_rows(in_blocks, y, y.ndim - 1)


@_traced_once
def value(y: Float[Array, "*batch n"], form: Form) -> Float[Array, "*batch"]:
    """A multiple of J(y), or log J(y)."""

    def kernel(method: ModuleType, rows: Rows, store: Store) -> PerRow:
        # Storing a closed form repays its compilation only where a gradient uses it again.
        return _finish(method.value(rows, store), form, list if method is closed_forms else store)

    return _over_rows(kernel, y)


@_traced_once
def value_and_gradient(
    y: Float[Array, "*batch n"], form: Form
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """`value`, and its gradient from the same terms."""

    def kernel(method: ModuleType, rows: Rows, store: Store) -> tuple[PerRow, Rows]:
        centred, mean = method.value_and_mean(rows, store)
        result = _finish(centred, form, store)
        return result, mean if form == "log" else result[:, None] * mean

    return _over_rows(kernel, y)


def like_value_and_gradient(
    y: Float[Array, "*batch n"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """Arrays of the same types and sharding, which take no time to trace."""
    return over_rows(lambda rows: (rows.sum(1), rows), y, y.ndim - 1)


def like_value(y: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    return like_value_and_gradient(y)[0]
