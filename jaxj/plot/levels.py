"""The classes of density that a contour plot or a map colours, and their colour bar."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap

from jaxj.density import Density
from jaxj.plot.subject import percentages, rising, shades

DEPTH = 9  # how far below its peak a log-density is still in view

Marks = Float[np.ndarray, " k"]


class Levels(NamedTuple):
    """The log-densities at the `edges` of the classes, and one colour for each class."""

    edges: Float[np.ndarray, " edges"]
    colours: Any
    ticks: Marks
    labels: list[str]
    title: str

    @classmethod
    def of(cls, law: Density, masses: Marks, log: bool, style: dict[str, Any]) -> "Levels":
        """It takes `levels`, `colors` and `cmap` out of the style."""
        used = np.asarray(law.values, float)[law.mesh.mapping.simplices]
        if log or "levels" in style:
            edges, labels = _by_value(used, style.pop("levels", 10), log)
            ticks = edges[1:]
            title = "log-density" if log else "density"
        else:
            ticks = rising(np.log(np.asarray(law.hdr_level(masses), float)))
            edges = np.append(ticks, used.max() + 1e-3)
            labels = percentages(masses)
            title = "mass inside the contour"
        colours = style.pop("colors", shades(len(edges) - 1, style.pop("cmap", "Blues")))
        return cls(edges, colours, ticks, labels, title)

    def colouring(self, below: str) -> dict[str, Any]:
        """For a collection whose array holds log-densities. `below` is for those in no class."""
        colours = ListedColormap(self.colours).with_extremes(under=below)
        return {"cmap": colours, "norm": BoundaryNorm(self.edges, colours.N)}

    def add_bar(self, ax: Axes, mappable: ScalarMappable, **placement: Any) -> None:
        bar = ax.figure.colorbar(mappable, ax=ax, label=self.title, **placement)
        bar.set_ticks(self.ticks.tolist(), labels=self.labels)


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
