"""log ∫ exp ψ in a compiled program, with any batch of ψ along the last axis.

There a corner's values are one row to copy, and the sums at the vertices add whole rows. `vmap`
would put the batch first, and take three times as long. So this has its own derivative rule, under
which it sees the whole batch.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxj.backend.arrays import dot, fusion_barrier, with_rank
from jaxj.backend.opaque import row_by_row
from jaxj.special.quadrature.fusion import materialize
from jaxj.special.quadrature.three_nodes import Triangle
from jaxj.special.rules import log_J_and_mean

Simplices = Int[Array, "simplices corners"]
PerSimplex = Float[Array, " simplices"]
Values = Float[Array, "*batch vertices"]
BatchLast = Float[Array, "simplices *batch"]
_Results = tuple[Float[Array, "*batch"], Float[Array, "*batch simplices"], Values]


def log_normalizer(
    simplices: Simplices, log_determinants: PerSimplex, values: Values
) -> Float[Array, "*batch"]:
    return row_by_row(_value, _value_jvp, simplices, log_determinants, values, shared=2)


class _Integrals(NamedTuple):
    """Each simplex's J is exp(log_scale) / divisor. Each corner has a share of that."""

    log_scale: BatchLast
    divisor: BatchLast | float
    shares: list[BatchLast]


def _differentiable(corners: list[BatchLast]) -> _Integrals:
    logs, means = log_J_and_mean(jnp.stack(corners, -1))
    return _Integrals(logs, 1.0, [means[..., place] for place in range(len(corners))])


def _quickest(corners: list[BatchLast]) -> _Integrals:
    """Triangles need no logarithm, and no array of all their corners."""
    if len(corners) != 3:
        return _differentiable(corners)
    triangle = Triangle.of(corners, materialize)
    top, (mantissa, exponent) = triangle.centred
    shares = [triangle.shares(corner[..., None])[..., 0] for corner in corners]
    return _Integrals(top + exponent * math.log(2), 1 / mantissa, shares)


def _value_and_gradients(
    simplices: Simplices,
    log_determinants: PerSimplex,
    values: Values,
    integrate: Callable[[list[BatchLast]], _Integrals] = _quickest,
) -> _Results:
    """The gradients are each simplex's share of the mass, and each vertex's."""
    by_vertex = jnp.moveaxis(values, -1, 0)
    corners = list(simplices.T)
    log_scale, divisor, shares = integrate([by_vertex[corner] for corner in corners])
    log_scale += with_rank(log_determinants, log_scale.ndim).T
    top = jax.lax.stop_gradient(log_scale.max(0, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0)
    # XLA stores a quotient, where it would compute a product again for each use.
    masses = jnp.exp(log_scale - top) / divisor
    total = fusion_barrier(masses.sum(0, keepdims=True))
    at_vertices = jnp.zeros_like(by_vertex)
    for corner, share in zip(corners, shares, strict=True):
        at_vertices = at_vertices.at[corner].add(masses * share)
    of_simplices, of_vertices = (
        jnp.moveaxis(part / total, 0, -1) for part in (masses, at_vertices)
    )
    return (top + jnp.log(total))[0], of_simplices, of_vertices


def _value(simplices: Simplices, log_determinants: PerSimplex, values: Values) -> Array:
    return _value_and_gradients(simplices, log_determinants, values)[0]


def _value_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, of_simplices, of_vertices = row_by_row(_value_and_gradients, _jvp, *primals, shared=2)
    _, growth, rise = tangents
    return value, dot(of_simplices, with_rank(growth, rise.ndim)) + dot(of_vertices, rise)


def _jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Results, _Results]:
    function = functools.partial(_value_and_gradients, integrate=_differentiable)
    return jax.jvp(function, primals, tangents)
