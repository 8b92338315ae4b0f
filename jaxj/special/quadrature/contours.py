"""Quadrature rules for Cauchy's integral, J(y) = 1/(2πi) ∮ exp(z) / Π (z − y_i) dz.

With the largest node at 0, the path is the hyperbola z = μ + ζ(u), where
ζ(u) = c (sin α + sin(iu − α)), and the rule is the midpoint rule on 0 < u < L. The
lower half of the path is the conjugate of the upper half, so it costs nothing.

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


# For each dtype, by the most nodes served. A repeated node counts.
_FIXED = {
    "float32": {
        4: Contour(3.296, 20.485, 1.035, 1.204, 8),
        5: Contour(3.363, 12.449, 0.873, 1.58, 9),
        6: Contour(3.765, 12.099, 0.827, 1.616, 9),
        9: Contour(3.859, 10.655, 0.767, 1.758, 12),
    },
    "float64": {
        4: Contour(3.692, 14.013, 0.855, 2.121, 21),
        5: Contour(3.492, 10.383, 0.779, 2.421, 23),
        6: Contour(3.796, 12.298, 0.833, 2.25, 24),
        9: Contour(3.812, 12.108, 0.822, 2.319, 30),
    },
}

# Shift and scale are in units of the saddle's width, and the shift starts at the saddle.
_SADDLE = {
    "float32": Contour(0.968, 4.889, 0.663, 2.168, 9),
    "float64": Contour(1.507, 4.001, 0.571, 3.478, 35),
}


def for_few_nodes(nodes: int, dtype: np.dtype) -> Contour:
    """The cheapest contour that is exact to a few eps for any `nodes` nodes up to 9."""
    return next(contour for most, contour in _FIXED[dtype.name].items() if nodes <= most)


def through_saddle(dtype: np.dtype) -> Contour:
    """The contour for any number of nodes, relative to their saddle point."""
    return _SADDLE[dtype.name]
