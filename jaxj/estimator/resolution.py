"""How finely each column of the data was recorded, read from histograms that add."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxj.mesh import Mesh

_BINS = 4096


def _scale(mesh: Mesh) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Bins are even in asinh(offset / unit), out to ±reach, so they suit a graded mesh."""
    distances = abs(jnp.matmul(mesh._fixed_local, mesh._frame.colouring, precision="highest"))
    unit = jnp.exp(jnp.log(distances + 1e-3 * distances.mean(0, keepdims=True)).mean(0))
    return unit, jnp.arcsinh(distances.max(0) / unit)


def histograms(
    mesh: Mesh, local: Float[Array, "n d"], weights: Float[Array, " n"]
) -> Float[Array, "d bins"]:
    mesh, local, weights = lax.stop_gradient((mesh, local, weights))
    unit, reach = (part[None] for part in _scale(mesh))
    offsets = jnp.matmul(local, mesh._frame.colouring, precision="highest")
    # The odd shift keeps round numbers off the edges, where rounding would split a tie.
    position = (jnp.arcsinh(offsets / unit) / reach + 1) * (_BINS / 2 - 1) + 0.618
    bins = jnp.clip(position.astype(jnp.int32), 0, _BINS - 1)
    return jnp.stack([jnp.bincount(column, weights, length=_BINS) for column in bins.T])


def typical_gaps(mesh: Mesh, counts: Float[Array, "d bins"]) -> Float[Array, " d"]:
    """For each column, the distance within which four rows in five have a different value."""
    unit, reach = _scale(mesh)
    steps = (jnp.arange(_BINS, dtype=counts.dtype) - 0.118) / (_BINS / 2 - 1) - 1
    offsets = unit[:, None] * jnp.sinh(reach[:, None] * steps[None])
    below = lax.cummax(jnp.where(counts > 0, offsets, -jnp.inf), 1)[:, :-2]
    above = lax.cummin(jnp.where(counts > 0, offsets, jnp.inf), 1, reverse=True)[:, 2:]
    gaps = jnp.pad(
        jnp.minimum(offsets[:, 1:-1] - below, above - offsets[:, 1:-1]), [(0, 0), (1, 1)]
    )
    # A bin at either end has only one neighbour.
    gaps = (
        gaps.at[:, 0]
        .set(above[:, 0] - offsets[:, 0])
        .at[:, -1]
        .set(offsets[:, -1] - below[:, -1])
    )
    gaps, counts = lax.sort_key_val(jnp.where(jnp.isfinite(gaps), gaps, 0), counts)
    shares = jnp.cumsum(counts, 1) / counts.sum(1, keepdims=True)
    return jnp.where(shares >= 0.79, gaps, jnp.inf).min(1)
