"""Boxes, cut into simplices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj._arrays import ArrayLike, as_real, namespace
from jaxj.mesh.triangulate import kuhn


def even_grid(
    lower: ArrayLike, upper: ArrayLike, shape: int | Sequence[int]
) -> tuple[Float[Any, "vertices d"], Int[np.ndarray, "simplices d+1"]]:
    """The vertices and simplices for `Mesh.grid`. A single number serves every axis."""
    lower, upper, counts = as_real(lower, "lower"), as_real(upper, "upper"), np.asarray(shape)
    xp, sizes = namespace(lower, upper), {lower.size, upper.size, counts.size}
    if len(sizes - {1}) > 1 or max(lower.ndim, upper.ndim, counts.ndim) > 1:
        raise ValueError(
            f"lower, upper and shape need one entry per axis, but have shapes {lower.shape}, "
            f"{upper.shape} and {counts.shape}."
        )
    if counts.dtype.kind not in "iu" or (counts < 2).any():
        raise ValueError(f"shape counts vertices, so it needs integers of 2 or more: {shape}.")
    dim = max(sizes)
    lower, upper = (xp.broadcast_to(xp.asarray(end), (dim,)) for end in (lower, upper))
    if xp is np and not (np.isfinite([lower, upper]).all() and (lower < upper).all()):
        raise ValueError(f"lower must be finite and below upper, but got {lower} and {upper}.")
    shape = np.broadcast_to(counts, dim).tolist()
    axes = xp.meshgrid(*map(xp.linspace, lower, upper, shape), indexing="ij")
    return xp.stack(axes, -1).reshape(-1, dim), kuhn(shape)
