"""The classes of density that a contour plot or a map colours, and their colour bar."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.contour import ContourSet
from matplotlib.tri import Triangulation

from jaxj.density import Density
from jaxj.density.mesh_law import parts_of
from jaxj.density.queries import pointwise
from jaxj.plot.grid import GridDensity
from jaxj.plot.layers import Layer, bars_on, remember

DEPTH = 9  # how far below its peak a log-density is still in view

Marks = Float[np.ndarray, " k"]


class Levels(NamedTuple):
    """The log-densities at the `edges` of the classes, and one colour for each class."""

    edges: Float[np.ndarray, " edges"]
    colours: Any
    ticks: Marks
    labels: list[str]
    title: str
    layer: Layer

    @classmethod
    def of(
        cls,
        source: Density | GridDensity,
        masses: Marks,
        layer: Layer,
        style: dict[str, Any],
        log: bool = False,
        quantity: str = "density",
    ) -> "Levels":
        """It takes `levels`, `colors` and `cmap` out of the style."""
        if isinstance(source, GridDensity):
            used = source.logs[source.logs > source.logs.min()]
        else:
            used = vertex_logs(source)[source.mesh.chart.simplices]
        if log or "levels" in style:
            edges, labels = _by_value(used, style.pop("levels", 10), log)
            ticks = edges[1:]
            title = f"log-{quantity}" if log else quantity
        else:
            ticks = _rising(_log_levels(source, masses))
            edges = np.append(ticks, used.max(initial=ticks[-1]) + 1e-3)
            labels = percentages(masses)
            title = "mass inside the contour"
            if quantity != "density":
                title += f",\nby {quantity}"
        colours = layer.shades(len(edges) - 1)
        if "cmap" in style:
            colours = pyplot.get_cmap(style.pop("cmap"))(np.linspace(0.15, 0.9, len(colours)))
        return cls(edges, style.pop("colors", colours), ticks, labels, title, layer)

    def fill(self, ax: Axes, source: Density | GridDensity, **style: Any) -> ContourSet:
        """Contours of ψ are straight on each triangle, so a density's are drawn exactly."""
        look = {"levels": self.edges, "colors": self.colours} | style
        if isinstance(source, GridDensity):
            bands: ContourSet = ax.contourf(source.x.T, source.y.T, source.logs.T, **look)
        else:
            bands = ax.tricontourf(triangles_of(source), vertex_logs(source), **look)
        if ax.name != "polar":  # where it would trace the seam
            self.layer.outline(bands)
        return bands

    def colouring(self, below: str) -> dict[str, Any]:
        """For a collection whose array holds log-densities. `below` is for those in no class."""
        below = below if self.layer.is_first else "none"
        colours = ListedColormap(self.colours).with_extremes(under=below)
        return {"cmap": colours, "norm": BoundaryNorm(self.edges, colours.N)}

    def add_bar(self, ax: Axes, drawn: Collection, **placement: Any) -> None:
        """Unless an earlier density's bar has the same levels."""
        if self.labels not in bars_on(ax):
            bar = ax.figure.colorbar(drawn, ax=ax, label=self.title, **placement)
            bar.set_ticks(self.ticks.tolist(), labels=self.labels)
        remember(drawn, self.labels)


def vertex_logs(law: Density) -> Float[np.ndarray, " vertices"]:
    """The log-density at each vertex."""
    tail = parts_of(law)[2]
    return np.asarray(pointwise.at_vertices(law.mesh.chart, np.asarray(law.values, float), tail))


def triangles_of(law: Density) -> Triangulation:
    chart = law.mesh.chart
    x, y = chart.vertices().T
    return Triangulation(x, y, chart.simplices)


def outermost(bands: ContourSet) -> Float[np.ndarray, "_ 2"]:
    """The corners of the box around some contours, or no points if they are empty."""
    points = np.vstack([np.empty((0, 2)), *(path.vertices for path in bands.get_paths())])
    return np.array([points.min(0), points.max(0)]) if len(points) else points


def percentages(masses: Marks) -> list[str]:
    return [f"{100 * mass:g}%" for mass in masses]


def _log_levels(source: Density | GridDensity, masses: Marks) -> Marks:
    if isinstance(source, GridDensity):
        return source.log_levels(masses)
    return np.log(np.asarray(source.hdr_level(masses), float))


def _rising(levels: Marks) -> Marks:
    """Log-densities made strictly increasing, and low enough that a plateau is inside its own."""
    gaps = 1e-5 * (1 + abs(levels).max()) * np.arange(len(levels), 0, -1)
    return np.maximum.accumulate(levels) - gaps


def _by_value(values: np.ndarray, marks: Any, log: bool) -> tuple[Marks, list[str]]:
    """`marks` are densities, or log-densities, or how many of them there should be."""
    top = values.max() + 1e-6
    bottom = values.min()
    if np.ndim(marks) == 0:
        span = (max(min(bottom, top - 1), top - DEPTH), top) if log else (0, np.exp(top))
        marks = ticker.MaxNLocator(marks).tick_values(*span)
    marks = np.asarray(marks, float)
    levels = marks.copy() if log else np.log(np.maximum(marks, np.finfo(float).tiny))
    # The lowest band takes in everything beneath it, so that the support shows.
    levels[0] = min(levels[0], bottom - 1)
    return levels, [f"{mark:.4g}" for mark in marks[1:]]
