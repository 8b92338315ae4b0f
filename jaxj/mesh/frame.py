"""Local coordinates, in which float32 survives large offsets and mixed units."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import is_traced, matmul, namespace


def split_digits(x: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """x rounded to `dtype`, and what the rounding lost."""
    high = x.astype(dtype)
    return high, (x - high.astype(x.dtype)).astype(dtype)


def whitening_of(centred: Float[Any, "n d"]) -> Float[Any, "d d"]:
    """The triangular W for which `centred @ W` has second moments I."""
    xp = namespace(centred)
    factor = xp.linalg.qr(centred / len(centred) ** 0.5, mode="r")
    return xp.linalg.inv(factor * xp.sign(xp.diagonal(factor))[:, None])


class Frame(NamedTuple):
    """The map z = (x − origin) @ whitening. Its matrices are triangular."""

    origin: Float[Array, " d"]
    origin_residual: Float[Array, " d"]
    whitening: Float[Array, "d d"]
    colouring: Float[Array, "d d"]

    @classmethod
    def around(cls, points: Float[Any, "n d"], dtype: np.dtype) -> "Frame":
        """A frame that `dtype` holds exactly, with the points centred and whitened."""
        xp = namespace(points)
        origin = xp.median(points, axis=0)
        whitening = whitening_of(points - points.mean(0, keepdims=True)).astype(dtype)
        colouring = xp.linalg.inv(whitening.astype(points.dtype))
        return cls(*split_digits(origin, dtype), whitening, colouring)

    def to_local(self, x: Float[Any, "n d"]) -> tuple[Float[Any, "n d"], Float[Any, " n"]]:
        """The local coordinates, and how far rounding may have moved them."""
        dtype, rounding = self.origin.dtype, float(np.finfo(np.result_type(x.dtype, "f")).eps)
        if isinstance(x, np.ndarray) and not is_traced(self):
            origin, residual, whitening = (np.asarray(part, float) for part in self[:3])
            with np.errstate(invalid="ignore", over="ignore"):
                slack = np.abs(x) @ np.abs(whitening).sum(1) * (2 * rounding)
                return (x - origin - residual) @ whitening, slack
        high, low = split_digits(x, dtype)
        centred = (high - self.origin[None]) + (low - self.origin_residual[None])
        error = rounding * abs(high) + 2 * float(np.finfo(dtype).eps) * abs(centred)
        return matmul(centred, self.whitening), matmul(error, abs(self.whitening).sum(1))

    def from_local(self, z: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self.origin[None] + (self.origin_residual[None] + matmul(z, self.colouring))

    @property
    def log_scale(self) -> Float[Array, ""]:
        """The log of the volume of a local unit cube."""
        xp = namespace(self)
        return -xp.log(xp.diagonal(xp.asarray(self.whitening))).sum()
