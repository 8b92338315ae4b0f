"""Local coordinates, in which float32 survives large offsets and mixed units."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, is_traced, matmul, namespace
from jaxj.statistics.ellipsoid import Ellipsoid


def split_digits(x: Float[AnyArray, "..."], dtype: np.dtype) -> tuple[Any, Any]:
    """x rounded to `dtype`, and what the rounding lost."""
    high = x.astype(dtype)
    return high, (x - high.astype(x.dtype)).astype(dtype)


class Frame(NamedTuple):
    """The map z = (x − origin) @ whitening. Its matrices are triangular."""

    origin: Float[Any, " d"]
    origin_residual: Float[Any, " d"]
    whitening: Float[Any, "d d"]
    colouring: Float[Any, "d d"]

    @classmethod
    def around(
        cls,
        points: Float[AnyArray, "n d"],
        dtype: np.dtype,
        centre: Float[AnyArray, " d"] | None = None,
    ) -> "Frame":
        """A frame that `dtype` holds exactly, with the points whitened. By default it is centred
        on their median."""
        xp = namespace(points)
        origin, residual = split_digits(
            xp.median(points, axis=0) if centre is None else centre, dtype
        )
        whitening = Ellipsoid.of(points).whitening.astype(dtype)
        colouring = xp.linalg.inv(whitening.astype(points.dtype))
        return cls(origin, residual, whitening, colouring)

    @classmethod
    def isotropic(cls, centre: Float[AnyArray, " d"], unit: Any, dtype: np.dtype) -> "Frame":
        """One that keeps angles, and that `dtype` holds exactly."""
        identity = namespace(centre).eye(len(centre), dtype=centre.dtype)
        whitening = (identity / unit).astype(dtype)
        colouring = identity / whitening[0, 0].astype(centre.dtype)
        return cls(*split_digits(centre, dtype), whitening, colouring)

    def to_local(
        self, x: Float[AnyArray, "... d"]
    ) -> tuple[Float[Any, "... d"], Float[Any, "..."]]:
        """The local coordinates, and how far rounding may have moved them."""
        rounding = float(np.finfo(np.result_type(x.dtype, "f")).eps)
        if isinstance(x, np.ndarray) and not is_traced(self):
            origin, residual, whitening = (np.asarray(part, float) for part in self[:3])
            with np.errstate(invalid="ignore", over="ignore"):
                slack = np.abs(x) @ np.abs(whitening).sum(1) * (2 * rounding)
                return (x - origin - residual) @ whitening, slack
        dtype = self.origin.dtype
        high, low = split_digits(x, dtype)
        leading = (None,) * (x.ndim - 1)
        centred = (high - self.origin[leading]) + (low - self.origin_residual[leading])
        error = rounding * abs(high) + 2 * float(np.finfo(dtype).eps) * abs(centred)
        return matmul(centred, self.whitening), matmul(error, abs(self.whitening).sum(1))

    def from_local(self, z: Float[AnyArray, "n d"]) -> Float[Any, "n d"]:
        return self.origin[None] + (self.origin_residual[None] + matmul(z, self.colouring))

    @property
    def log_scale(self) -> Float[Any, ""]:
        """The log of the volume of a local unit cube."""
        xp = namespace(self)
        diagonal = xp.diagonal(self.whitening)
        return -xp.log(diagonal.astype(float) if xp is np else diagonal).sum()
