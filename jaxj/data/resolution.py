"""How finely each column of a summary was recorded, read from histograms that add."""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float

from jaxj._arrays import AnyArray, add_up, held_still, matmul, namespace
from jaxj.geometry.simplices import fineness
from jaxj.mesh.mapping import Mapping

_BINS = 4096
_UNIT = 10  # widths of a fine simplex
_SHIFT = 0.618  # keeps round numbers off the bins' edges, where rounding would split a tie


def _scale(mapping: Mapping) -> tuple[Float[Any, " d"], Float[Any, " d"]]:
    """Bins are even in asinh(offset / unit), out to ±reach, so they suit a graded mesh."""
    xp = namespace(mapping)
    offsets = matmul(mapping.shape.local, mapping.frame.colouring)
    unit = _UNIT / fineness(offsets[mapping.simplices]).mean(0)
    return unit, xp.arcsinh(abs(offsets).max(0) / unit)


def histograms(
    mapping: Mapping, local: Float[AnyArray, "n d"], weights: Float[AnyArray, " n"]
) -> Float[Any, "d bins"]:
    xp = namespace(local)
    local, weights = held_still((local, weights))
    unit, reach = _scale(mapping)
    offsets = matmul(local, mapping.frame.colouring).T
    position = (xp.arcsinh(offsets / unit[:, None]) / reach[:, None] + 1) * (_BINS / 2 - 1) + _SHIFT
    bins = xp.clip(position.astype(np.int32), 0, _BINS - 1)
    return xp.stack([add_up(weights, column, _BINS) for column in bins])


def typical_gaps(mapping: Mapping, counts: Float[AnyArray, "d bins"]) -> Float[Any, " d"]:
    """For each column, the distance within which four rows in five have a different value."""
    xp = namespace(mapping, counts)
    running_max = np.maximum.accumulate if xp is np else lax.cummax
    unit, reach = _scale(mapping)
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
