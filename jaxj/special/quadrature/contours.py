"""The midpoint rule for Cauchy's integral, J(y) = 1/(2πi) ∮ exp(z) / Π (z − y_i) dz.

With the largest node at 0, the path is the hyperbola z = μ + ζ(u), where
ζ(u) = c (sin α + sin(iu − α)), for 0 < u < L. The lower half of the path is the conjugate of
the upper half, so it costs nothing.

`benchmarks/tune_contours.py` reproduces every constant in this file.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped


class Contour(NamedTuple):
    """A hyperbola, and the number of quadrature points on its upper half."""

    shift: float  # μ
    scale: float  # c
    angle: float  # α
    length: float  # L
    size: int

    def rule(self) -> tuple[Shaped[np.ndarray, " k"], Shaped[np.ndarray, " k"]]:
        """Points ζ and weights w for which 1/(2πi) ∫ f(ζ) dζ ≈ Re Σ w f(ζ), in long double."""
        step = np.longdouble(self.length) / self.size
        phase = 1j * (np.arange(self.size) + 0.5) * step - self.angle
        points = self.scale * (np.sin(np.longdouble(self.angle)) + np.sin(phase))
        return points, self.scale * np.cos(phase) * step / np.arccos(np.longdouble(-1))


# Shift and scale are in units of the saddle's width, and the shift starts at the saddle.
_SADDLE = {
    "float32": Contour(0.968, 4.889, 0.663, 2.168, 9),
    "float64": Contour(1.507, 4.001, 0.571, 3.478, 35),
}


def through_saddle(dtype: np.dtype) -> Contour:
    """The contour for any number of nodes, relative to their saddle point."""
    return _SADDLE[dtype.name]
