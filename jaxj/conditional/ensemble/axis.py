"""The two coordinates of the response: its warp t, and its marginal rank u."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend.arrays import namespace
from jaxj.conditional.ensemble.warp import Warp
from jaxj.density import Density
from jaxj.density.mesh_law import parts_in_float64
from jaxj.density.queries import coordinate

Row = Float[Any, "..."]

_FAR = 1e6  # in t, where an open end is put. An infinity would make derivatives NaN


class Axis(NamedTuple):
    """Responses are offsets from the marginal mesh's origin, which keep their digits in float32.

    Attributes:
        marginal: The response's own law.
        warp: To t.
        limits: Of the moving densities.
    """

    marginal: Any
    warp: Warp
    limits: Float[Any, " 2"]

    @classmethod
    def of(cls, marginal: Density, warp: Warp, limits: Float[np.ndarray, " 2"]) -> "Axis":
        return cls(coordinate.law_of(*parts_in_float64(marginal), 0), warp, limits)

    def warped(self, y: Row) -> Row:
        xp = namespace(self, y)
        return xp.where(xp.isinf(y), xp.sign(y) * _FAR, self.warp(xp.where(xp.isinf(y), 0, y)))

    def ranks(self, y: Row, is_upper: Bool[Any, "..."] | bool = False) -> Row:
        """u, or 1 − u where the upper side is wanted."""
        if isinstance(is_upper, bool):
            law, y = (self.marginal.mirrored(), -y) if is_upper else (self.marginal, y)
            return law.lower_tail(y)
        return namespace(self, y).where(is_upper, self.ranks(y, True), self.ranks(y))

    def at_ranks(self, beyond: Row, is_upper: Bool[Any, "..."]) -> Row:
        """The inverse of `ranks`."""
        xp = namespace(self, beyond)
        info = np.finfo(beyond.dtype)
        nearer = xp.maximum(xp.minimum(beyond, xp.maximum(1 - beyond, info.eps)), info.tiny**0.5)
        return coordinate.from_either_end(self.marginal, nearer, (beyond > 0.5) == is_upper)
