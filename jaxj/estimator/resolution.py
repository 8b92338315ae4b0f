"""How finely each column of the data was recorded, read from histograms that add."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxj._arrays import is_traced, matmul, namespace
from jaxj.mesh import Mesh

_BINS = 4096
_SHIFT = 0.618  # keeps round numbers off the bins' edges, where rounding would split a tie


def _scale(xp: Any, mesh: Mesh) -> tuple[Float[Any, " d"], Float[Any, " d"]]:
    """Bins are even in asinh(offset / unit), out to ±reach, so they suit a graded mesh."""
    local, colouring = xp.asarray(mesh._fixed_local), xp.asarray(mesh._frame.colouring)
    distances = abs((local[..., None] * colouring[None]).sum(1))
    unit = xp.exp(xp.log(distances + 1e-3 * distances.mean(0, keepdims=True)).mean(0))
    return unit, xp.arcsinh(distances.max(0) / unit)


def histograms(
    mesh: Mesh, local: Float[Array, "n d"], weights: Float[Array, " n"]
) -> Float[Array, "d bins"]:
    mesh, local, weights = lax.stop_gradient((mesh, local, weights))
    unit, reach = (part[None] for part in _scale(jnp, mesh))
    offsets = matmul(local, mesh._frame.colouring)
    position = (jnp.arcsinh(offsets / unit) / reach + 1) * (_BINS / 2 - 1) + _SHIFT
    bins = jnp.clip(position.astype(jnp.int32), 0, _BINS - 1)
    return jnp.stack([jnp.bincount(column, weights, length=_BINS) for column in bins.T])


def typical_gaps(mesh: Mesh, counts: Float[Any, "d bins"]) -> Float[Any, " d"]:
    """For each column, the distance within which four rows in five have a different value."""
    xp = namespace(mesh, counts)
    running_max = lax.cummax if is_traced(mesh, counts) else np.maximum.accumulate
    unit, reach = _scale(xp, mesh)
    steps = (xp.arange(_BINS, dtype=counts.dtype) + 0.5 - _SHIFT) / (_BINS / 2 - 1) - 1
    offsets = unit[:, None] * xp.sinh(reach[:, None] * steps[None])

    def to_previous(offsets: Any, counts: Any) -> Any:
        reached = running_max(xp.where(counts > 0, offsets, -np.inf), 1)[:, :-1]
        return offsets - xp.pad(reached, [(0, 0), (1, 0)], constant_values=-np.inf)

    to_next = to_previous(-offsets[:, ::-1], counts[:, ::-1])[:, ::-1]
    gaps = xp.minimum(to_previous(offsets, counts), to_next)
    gaps = xp.where(xp.isfinite(gaps), gaps, 0)
    order = xp.argsort(gaps, axis=1)
    shares = xp.cumsum(xp.take_along_axis(counts, order, 1), 1) / counts.sum(1, keepdims=True)
    return xp.where(shares >= 0.79, xp.take_along_axis(gaps, order, 1), np.inf).min(1)
