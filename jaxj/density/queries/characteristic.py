"""The characteristic function of a density: J at the complex nodes ψ + i t · x."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxj._arrays import matmul
from jaxj._compile import always_compiled
from jaxj._loops import map_blocks
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.mapping import Mapping
from jaxj.special import complex_nodes

_SIMPLICES_PER_BLOCK = 2**14


@always_compiled
def characteristic_function(
    mesh: Mesh, values: Float[Array, "*batch vertices"], t: Float[Array, "... d"]
) -> Complex[Array, "..."]:
    """`values` must be normalized."""
    return _transform(mesh, values, t, axes=t.ndim - 1)


@on_rows
def _transform(
    mapping: Mapping, values: Float[Array, " vertices"], t: Float[Array, "n d"]
) -> Complex[Array, " n"]:
    heights = integrals.corner_heights(mapping, values)
    offsets = mapping.vertex_offsets()

    def on_block(block: Float[Array, "b d"]) -> Complex[Array, " b"]:
        phases = matmul(block, offsets.T)[:, mapping.simplices]
        nodes = lax.complex(jnp.broadcast_to(heights, phases.shape), phases)
        turn = matmul(block, mapping.frame.origin)
        rotation = lax.complex(jnp.cos(turn), jnp.sin(turn))
        return rotation * complex_nodes.differentiable(nodes, 1).sum(1)

    return map_blocks(on_block, t, max(1, _SIMPLICES_PER_BLOCK // len(heights)))
