"""Exact draws from densities on a mesh: a simplex by its mass, and then a point within it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxj.backend.arrays import dot, matmul
from jaxj.backend.compile import always_compiled
from jaxj.backend.sharding import draw_over_rows
from jaxj.density.sampling import barycentric
from jaxj.density.tail import Product
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.location import Location


@functools.partial(always_compiled, static_argnames="sample_shape")
def draw(
    key: PRNGKeyArray,
    mesh: Mesh,
    values: Float[Array, "*batch vertices"],
    tail: Product | None,
    sample_shape: tuple[int, ...],
) -> Float[Array, "... d"]:
    """No gradient flows through them."""
    mesh, values, tail = jax.lax.stop_gradient((mesh, values, tail))
    simplex_key, point_key = jax.random.split(key)
    shape = sample_shape + values.shape[:-1]
    chances = jax.random.uniform(simplex_key, shape, jnp.result_type(values, mesh.dtype))
    simplices, heights = _choose(mesh, values, chances, axes=len(shape))
    weights = draw_over_rows(barycentric.sample, point_key, heights)
    draws = _place(mesh, Location(simplices, weights), axes=len(shape))
    if tail is None:
        return draws
    least = float(jnp.finfo(draws.dtype).eps) / 2  # zero would be an infinite quantile
    more = jax.random.uniform(
        jax.random.fold_in(key, 2), (*shape, 1 + mesh.dim), draws.dtype, least
    )
    return _with_tail(mesh, tail, (draws, more), axes=len(shape))


@on_rows
def _with_tail(
    chart: Chart, tail: Product, rows: tuple[Float[Array, "n d"], Float[Array, "n _"]]
) -> Float[Array, "n d"]:
    draws, chances = rows
    others = chart.frame.origin[None] + tail.at_shares(chances.T[1:])
    others = jnp.clip(others, *tail.limits[:, None])
    return jnp.where(jnp.log(chances[:, :1]) < tail.log_shares[1], others, draws)


@on_rows
def _choose(
    chart: Chart, values: Float[Array, " vertices"], chances: Float[Array, " n"]
) -> tuple[Int[Array, " n"], Float[Array, "n corners"]]:
    totals = jnp.cumsum(jax.nn.softmax(integrals.log_masses(chart, values)))
    simplices = jnp.searchsorted(totals, totals[-1] * (1 - chances))
    return simplices, values[chart.simplices[simplices]]


@on_rows
def _place(chart: Chart, location: Location) -> Float[Array, "n d"]:
    if chart.dim > 1 and not chart.is_embedded:
        location = _off_the_boundary(chart, location)
    return chart.points_at(location)


def _off_the_boundary(chart: Chart, location: Location) -> Location:
    """By as much as rounding can move a point, which on a map in float32 is up to a metre."""
    simplex, weights = location
    x = chart.points_at(location)
    steps = jnp.finfo(x.dtype).eps * (abs(x) / 2 + 2 * abs(x - chart.frame.origin[None]))
    slopes = matmul(chart.shape.measures.gradients(simplex), chart.frame.whitening.T[None])
    margins = jnp.minimum(dot(abs(slopes), steps[:, None]), 1 / weights.shape[1])
    margins = jnp.where(chart.topology.neighbours[simplex] < 0, margins, 0)
    spare = jnp.maximum(weights - margins, 0)
    kept = (1 - margins.sum(1, keepdims=True)) / spare.sum(1, keepdims=True)
    is_close = (weights < margins).any(1, keepdims=True)
    return Location(simplex, jnp.where(is_close, margins + kept * spare, weights))
