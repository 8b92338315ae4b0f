"""The characteristic function of a density: J at the complex nodes ψ + i t · x."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxj.backend.arrays import matmul
from jaxj.backend.compile import always_compiled
from jaxj.backend.loops import map_blocks
from jaxj.density.tail import Column, Product
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.special import complex_nodes

_SIMPLICES_PER_BLOCK = 2**14
_TAIL_SHARES = 1 / (1 + np.exp(-np.sinh(np.linspace(-3.3, 3.3, 400))))  # from 1e-6 to 1 − 1e-6


@always_compiled
def characteristic_function(
    mesh: Mesh,
    values: Float[Array, "*batch vertices"],
    tail: Product | None,
    t: Float[Array, "... d"],
) -> Complex[Array, "..."]:
    """`values` must be normalized."""
    return _transform(mesh, values, tail, t, axes=t.ndim - 1)


@on_rows
def _transform(
    chart: Chart,
    values: Float[Array, " vertices"],
    tail: Product | None,
    t: Float[Array, "n d"],
) -> Complex[Array, " n"]:
    heights = integrals.corner_heights(chart, values)
    offsets = chart.vertex_offsets()

    def on_block(block: Float[Array, "b d"]) -> Complex[Array, " b"]:
        phases = matmul(block, offsets.T)[:, chart.simplices]
        nodes = lax.complex(jnp.broadcast_to(heights, phases.shape), phases)
        turn = matmul(block, chart.frame.origin)
        rotation = lax.complex(jnp.cos(turn), jnp.sin(turn))
        of_body = complex_nodes.differentiable(nodes, 1).sum(1)
        if tail is None:
            return rotation * of_body
        pairs = zip(tail.columns, block.T, strict=True)
        of_tail = functools.reduce(jnp.multiply, (_of_column(*pair) for pair in pairs))
        body_share, tail_share = jnp.exp(tail.log_shares).astype(of_body.dtype)
        return rotation * (body_share * of_body + tail_share * of_tail)

    return map_blocks(on_block, t, max(1, _SIMPLICES_PER_BLOCK // len(heights)))


def _of_column(column: Column, t: Float[Array, " b"]) -> Complex[Array, " b"]:
    """With its log-density taken as linear between many quantiles."""
    x = column.icdf(jnp.asarray(_TAIL_SHARES, t.dtype))
    ends = jnp.stack([x[:-1], x[1:]], 1)
    lengths = jnp.maximum(jnp.diff(x), jnp.finfo(x.dtype).tiny)
    heights = column.log_prob(ends) + jnp.log(lengths)[:, None]
    phases = jnp.append(t, 0)[:, None, None] * ends[None]
    nodes = lax.complex(jnp.broadcast_to(heights, phases.shape), phases)
    totals = complex_nodes.differentiable(nodes, 1).sum(1)
    return totals[:-1] / totals[-1]
