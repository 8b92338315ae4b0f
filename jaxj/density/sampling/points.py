"""Exact draws from densities on a mesh: a simplex by its mass, and then a point within it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxj._arrays import combine
from jaxj._compile import always_compiled
from jaxj._sharding import draw_over_rows
from jaxj.density.sampling import barycentric
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.mapping import Mapping


@functools.partial(always_compiled, static_argnames="sample_shape")
def draw(
    key: PRNGKeyArray,
    mesh: Mesh,
    values: Float[Array, "*batch vertices"],
    sample_shape: tuple[int, ...],
) -> Float[Array, "... d"]:
    """No gradient flows through them."""
    mesh, values = jax.lax.stop_gradient((mesh, values))
    simplex_key, point_key = jax.random.split(key)
    shape = sample_shape + values.shape[:-1]
    chances = jax.random.uniform(simplex_key, shape, jnp.result_type(values, mesh.dtype))
    corners, heights = _choose(mesh, values, chances, axes=len(shape))
    weights = draw_over_rows(barycentric.sample, point_key, heights)
    return _place(mesh, (corners, weights), axes=len(shape))


@on_rows
def _choose(
    mapping: Mapping, values: Float[Array, " vertices"], chances: Float[Array, " n"]
) -> tuple[Int[Array, "n corners"], Float[Array, "n corners"]]:
    totals = jnp.cumsum(jax.nn.softmax(integrals.log_masses(mapping, values)))
    corners = mapping.simplices[jnp.searchsorted(totals, totals[-1] * (1 - chances))]
    return corners, values[corners]


@on_rows
def _place(mapping: Mapping, rows: tuple[Any, Any]) -> Float[Array, "n d"]:
    corners, weights = rows
    return mapping.clip(mapping.frame.from_local(combine(weights, mapping.local()[corners])))
