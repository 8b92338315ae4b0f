"""Running the quadrature on a batch: the choice of method, the layout and the blocking."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxj._loops import map_blocks
from jaxj._sharding import over_rows
from jaxj.special.quadrature import closed_forms, fixed_contour, saddle_contour, scaled
from jaxj.special.quadrature.fusion import materialize

Form: TypeAlias = int | Literal["log"]
"""What to return: J times this whole number, or log J."""

# Each shape is traced once, however many rules and callers ask for it. The program is the same.
_traced_once = functools.partial(jax.jit, static_argnames="form", inline=True)


def gaps_below_top(
    y: Float[Array, "rows n"],
) -> tuple[Float[Array, " rows"], Float[Array, "n rows"]]:
    """max y, and each node's finite distance below it. A node at −inf makes the top −inf."""

    def gap(top: Array, nodes: Array) -> Array:
        return jnp.where(nodes == top, 0, jnp.minimum(top - nodes, jnp.finfo(y.dtype).max))

    if y.shape[1] <= fixed_contour.MAX_NODES:
        columns = [y[:, i] for i in range(y.shape[1])]
        top, bottom = (functools.reduce(end, columns) for end in (jnp.maximum, jnp.minimum))
        gaps = jnp.stack([gap(top, column) for column in columns])
        invalid = jnp.isnan(top)
    else:
        top, bottom = y.max(1), y.min(1)
        invalid = jnp.isnan(y).any(1)
        gaps = gap(top[None], y.T)
    top = jnp.where(bottom == -jnp.inf, top + bottom, top)
    return lax.optimization_barrier((jnp.where(invalid, jnp.nan, top), gaps))


def _method(nodes: int) -> ModuleType:
    if nodes <= 2:
        return closed_forms
    return fixed_contour if nodes <= fixed_contour.MAX_NODES else saddle_contour


def _finish(centred: scaled.Scaled, top: Float[Array, " rows"], form: Form) -> Array:
    """The form asked for. A multiple of J may be in range where neither factor is."""
    if form == "log":
        return top + centred.log()
    result = centred.times(scaled.exp(top)).times(scaled.from_integer(form, top.dtype))
    return jnp.where(jnp.isnan(top), top, result.value())


Kernel: TypeAlias = Callable[[Array, Array], list[Array]]
"""From `gaps_below_top` to results whose last axis is the rows."""


def _in_blocks(kernel: Kernel, y: Float[Array, "rows n"], cheap: bool) -> list[Array]:
    """The results, rows first. A CPU works in blocks whose temporaries stay in its cache."""
    rows, nodes = y.shape
    size = 512 if nodes <= fixed_contour.MAX_NODES else 64
    is_one_block = cheap or not isinstance(rows, int) or rows <= size

    def settle(parts: list[Array]) -> list[Array]:
        """The first part, a number for each row, is the one that is worth storing."""
        return parts if is_one_block else [*materialize(parts[:1]), *parts[1:]]

    def block(y: Float[Array, "size n"]) -> list[Array]:
        top, gaps = settle([*gaps_below_top(y)])
        return [part.T for part in settle(kernel(top, gaps))]

    return block(y) if is_one_block else map_blocks(block, y, size)


def _over_rows(kernel: Kernel, y: Float[Array, "*batch n"], cheap: bool = False) -> list[Array]:
    return over_rows(lambda rows: _in_blocks(kernel, rows, cheap), y, y.ndim - 1)


@_traced_once
def value(y: Float[Array, "*batch n"], form: Form) -> Float[Array, "*batch"]:
    """A multiple of J(y), or log J(y)."""

    def kernel(top: Float[Array, " rows"], gaps: Float[Array, "n rows"]) -> list[Array]:
        return [_finish(_method(len(gaps)).value(gaps), top, form)]

    return _over_rows(kernel, y, cheap=y.shape[-1] <= 2)[0]


@_traced_once
def value_and_mean(
    y: Float[Array, "*batch n"], form: Form
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """`value`, and ∇ log J from the same terms."""

    def kernel(top: Float[Array, " rows"], gaps: Float[Array, "n rows"]) -> list[Array]:
        centred, mean = _method(len(gaps)).value_and_mean(gaps)
        return lax.optimization_barrier([_finish(centred, top, form), mean])

    result, mean = _over_rows(kernel, y)
    return result, mean
