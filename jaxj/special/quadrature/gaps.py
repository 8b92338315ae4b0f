"""Centring: J(y) = exp(top) J(−gaps), where each gap is a node's distance below the largest."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxj.special.quadrature.fusion import larger, smaller
from jaxj.special.quadrature.scaled import Scaled

Row = Float[Array, "*batch"]
Rows = Float[Array, "rows n"]


class Centred(NamedTuple):
    """max y and J(y − max y). A node at −inf makes the top −inf, and one at NaN makes it NaN."""

    top: Row
    value: Scaled


def columns(y: Rows) -> list[Row]:
    """Slices, which XLA copies far faster than it transposes."""
    return [y[:, place] for place in range(y.shape[1])]


def between(upper: Float[Array, "..."], lower: Float[Array, "..."]) -> Float[Array, "..."]:
    """Their distance, which is always finite."""
    return jnp.where(upper == lower, 0, smaller(upper - lower, float(jnp.finfo(lower.dtype).max)))


def is_lower(
    nodes: Float[Array, "..."], lower: Float[Array, "..."], upper: Float[Array, "..."]
) -> Bool[Array, "..."]:
    """Whether each node is the lower of two, by which is nearer.

    Equality would not do. XLA may compute a node twice, and fuse a multiply-add in only one.
    """
    return (nodes == lower) | (nodes - lower < upper - nodes)


def top_of(nodes: Sequence[Row]) -> Row:
    """As in `Centred`."""
    top, bottom = (functools.reduce(end, nodes) for end in (larger, smaller))
    return _flagged(top, bottom, functools.reduce(jnp.logical_or, map(jnp.isnan, nodes)))


def of_few(nodes: Sequence[Row]) -> tuple[Row, list[Row]]:
    """The top and the gaps. XLA vectorizes a few columns best if they are never stacked."""
    largest = functools.reduce(larger, nodes)
    return top_of(nodes), [between(largest, node) for node in nodes]


def of_many(y: Rows) -> tuple[Float[Array, " rows"], Float[Array, "n rows"]]:
    """The top and the gaps."""
    largest = y.max(1)
    top = _flagged(largest, y.min(1), jnp.isnan(y).any(1))
    return lax.optimization_barrier((top, between(largest[None], y.T)))


def _flagged(top: Row, bottom: Row, has_nan: Bool[Array, "*batch"]) -> Row:
    return jnp.where(has_nan, jnp.nan, jnp.where(bottom == -jnp.inf, top + bottom, top))
