"""Boxes, cut into simplices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj._inputs import as_real
from jaxj.backend.arrays import ArrayLike, namespace
from jaxj.geometry.triangulate import kuhn


class Box(NamedTuple):
    """The arguments of `Mesh.grid`, checked. `shape` counts the vertices along each axis."""

    lower: Float[Any, " d"]
    upper: Float[Any, " d"]
    shape: list[int]

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike, shape: int | Sequence[int]) -> "Box":
        """A single number serves every axis."""
        first, last = as_real(lower, "lower"), as_real(upper, "upper")
        counts = np.asarray(shape)
        sizes = {first.size, last.size, counts.size}
        if len(sizes - {1}) > 1 or max(first.ndim, last.ndim, counts.ndim) > 1:
            raise ValueError(
                f"lower, upper and shape need one entry per axis, but have shapes {first.shape}, "
                f"{last.shape} and {counts.shape}."
            )
        if counts.dtype.kind not in "iu" or (counts < 2).any():
            raise ValueError(f"shape counts vertices, so it needs integers of 2 or more: {shape}.")
        xp = namespace(first, last)
        dim = max(sizes)
        first, last = (xp.broadcast_to(xp.asarray(end), (dim,)) for end in (first, last))
        if xp is np and not (np.isfinite([first, last]).all() and (first < last).all()):
            raise ValueError(f"lower must be finite and below upper, but got {first} and {last}.")
        return cls(first, last, np.broadcast_to(counts, dim).tolist())

    @property
    def simplex_count(self) -> int:
        return math.factorial(len(self.shape)) * math.prod(count - 1 for count in self.shape)

    def triangulated(self) -> tuple[Float[Any, "vertices d"], Int[np.ndarray, "simplices corners"]]:
        """Evenly spaced vertices, and the simplices between them."""
        xp = namespace(self.lower, self.upper)
        axes = xp.meshgrid(*map(xp.linspace, *self), indexing="ij")
        return xp.stack(axes, -1).reshape(-1, len(self.shape)), kuhn(self.shape)
