"""A density in the plane on a grid, for the pictures whose contours are not straight on a mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.plot.scales import Scale

_POINTS = 361  # along each side
_FLOOR = 1e-30  # of the peak. It stands for no density, whose logarithm cannot be contoured

Grid = Float[np.ndarray, "rows columns"]


class GridDensity(NamedTuple):
    """The log-density at the points (x, y), and the probability that each point stands for."""

    x: Grid
    y: Grid
    logs: Grid
    masses: Grid

    @classmethod
    def of(cls, x: Grid, y: Grid, masses: Grid, areas: Grid) -> "GridDensity":
        heights = masses / areas
        return cls(x, y, np.log(heights.clip(_FLOOR * heights.max())), masses)

    @classmethod
    def on_scales(cls, scales: list[Scale], view: Float[np.ndarray, "2 2"]) -> "GridDensity":
        """Per unit of each axis."""
        sides, widths, steps = [], [], []
        for scale, linear in zip(scales, view.T, strict=True):
            side = scale.evenly(scale.ends(linear), _POINTS)
            sides.append(side)
            widths.append(scale.log_widths(side))
            steps.append(abs(np.gradient(scale.stretched(side))))
        x, y = np.meshgrid(*sides, indexing="ij")
        logs = np.asarray(scales[0].law.log_prob(np.stack([x, y], -1)), float)
        areas = np.outer(*steps)
        masses = np.exp(logs + np.add.outer(*widths)) * areas
        return cls.of(scales[0].placed(x), y, masses, areas)

    def log_levels(self, masses: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The logarithm of `hdr_level`."""
        order = np.argsort(-self.logs, axis=None)
        held = np.cumsum(self.masses.ravel()[order])
        return np.interp(masses, held / held[-1], self.logs.ravel()[order])
