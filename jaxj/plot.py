"""Pictures of densities. Needs matplotlib."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._arrays import ArrayLike, as_points
from jaxj._extras import requires
from jaxj.density import Density

with requires("plot", "jaxj.plot"):
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
    from matplotlib.tri import Triangulation

__all__ = ["plot_density"]

_DEPTH = 9  # how far below its peak a log-density is still in view
_DEPTH_IF_LINEAR = 5


def plot_density(
    density: Density,
    ax: Axes | None = None,
    *,
    data: Float[ArrayLike, "n d"] | None = None,
    mesh: bool = False,
    log: bool = False,
    **style: Any,
) -> Axes:
    """Draw a curve in one dimension, filled contours in two, and each marginal above that.

    The view covers the data and all but the faintest part of the density.

    Args:
        density: A `Density`, such as the `.density` of a fit.
        ax: Where to draw. By default, a new figure.
        data: Points to show with it.
        mesh: Show the mesh too, in one or two dimensions, and widen the view to all of it.
        log: Draw the log-density.
        **style: Passed to matplotlib's `plot` or `tricontourf`.
    """
    if not isinstance(density, Density):
        raise TypeError(
            f"density must be a Density, not {type(density).__name__}. Pass a fit's .density."
        )
    dim = density.mesh.dim
    points = (
        np.empty((0, dim)) if data is None else np.asarray(as_points(data, dim)).reshape(-1, dim)
    )
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    depth = np.inf if mesh and dim <= 2 else _DEPTH if log else _DEPTH_IF_LINEAR
    view = _view(density, points, depth)
    if dim == 2:
        _contours(ax, density, points, mesh, log, style)
        ax.set(xlim=view[:, 0], ylim=view[:, 1])
        return ax
    for axis in range(dim):
        t, logs = _curve(density) if dim == 1 else _marginal(density, axis, view[:, axis])
        label: dict[str, Any] = {"label": f"axis {axis}"} if dim > 1 else {}
        (line,) = ax.plot(t, logs if log else np.exp(logs), **label | style)
        if data is not None:
            heights = np.full(len(points), 0.02 + 0.03 * axis)
            ax.plot(
                points[:, axis],
                heights,
                "|",
                color=line.get_color(),
                alpha=0.3,
                transform=ax.get_xaxis_transform(),
            )
    if dim > 1:
        ax.legend(title="Marginals")
    elif mesh:
        values = np.asarray(density.values)
        ax.plot(
            density.mesh._exact_vertices(),
            values if log else np.exp(values),
            ".",
            color=line.get_color(),
        )
    ax.set(xlim=(view.min(), view.max()), ylabel="log-density" if log else "density")
    if not log:
        ax.set_ylim(0, 1.05 * ax.dataLim.ymax)
    return ax


def _view(
    density: Density, points: Float[np.ndarray, "n d"], depth: float
) -> Float[np.ndarray, "2 d"]:
    values, simplices = np.asarray(density.values), np.asarray(density.mesh.simplices)
    floor = values[simplices].max() - depth
    # Follow each edge down from its higher end, as far as the floor.
    ends = np.stack(np.broadcast_arrays(simplices[:, :, None], simplices[:, None])).reshape(2, -1)
    high, low = ends[:, (values[ends[0]] >= values[ends[1]]) & (values[ends[0]] > floor)]
    share = np.minimum((values[high] - floor) / (values[high] - values[low] + 1e-9), 1)[:, None]
    vertices = density.mesh._exact_vertices()
    shown = np.vstack([(1 - share) * vertices[high] + share * vertices[low], points])
    margin = 0.02 * np.ptp(shown, axis=0)
    return np.array([shown.min(0) - margin, shown.max(0) + margin])


def _curve(density: Density) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """ψ along each segment from left to right, with a break wherever the mesh has a gap."""
    t, pairs = density.mesh._exact_vertices()[:, 0], np.asarray(density.mesh.simplices)
    pairs = np.take_along_axis(pairs, t[pairs].argsort(1), 1)
    pairs = pairs[t[pairs[:, 0]].argsort()]
    count = max(2, 2000 // len(pairs))
    gaps = count * (1 + np.flatnonzero(t[pairs[1:, 0]] > t[pairs[:-1, 1]]))
    t, logs = (
        np.insert(
            np.linspace(ends[pairs[:, 0]], ends[pairs[:, 1]], count, axis=1).ravel(), gaps, np.nan
        )
        for ends in (t, np.asarray(density.values, float))
    )
    return t, logs


def _marginal(
    density: Density, axis: int, ends: Float[np.ndarray, " 2"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    t = np.linspace(ends[0], ends[1], 200)
    return t, np.asarray(density.marginal(axis).log_prob(t))


def _contours(
    ax: Axes,
    density: Density,
    points: Float[np.ndarray, "n 2"],
    mesh: bool,
    log: bool,
    style: dict[str, Any],
) -> None:
    """Contours of ψ are straight on each triangle, so they are drawn exactly, and relabelled."""
    x, y = density.mesh._exact_vertices().T
    triangles, values = (
        Triangulation(x, y, np.asarray(density.mesh.simplices)),
        np.asarray(density.values, float),
    )
    top, bottom = values[triangles.triangles].max() + 1e-6, values[triangles.triangles].min()
    marks, colours = style.pop("levels", 10), pyplot.get_cmap(style.pop("cmap", "Blues"))
    if np.ndim(marks) == 0:
        span = (max(min(bottom, top - 1), top - _DEPTH), top) if log else (0, np.exp(top))
        marks = ticker.MaxNLocator(marks).tick_values(*span)
    marks = np.asarray(marks, float)
    levels = marks.copy() if log else np.log(np.maximum(marks, np.finfo(float).tiny))
    # The lowest band takes in everything beneath it, so that the support shows.
    levels[0] = min(levels[0], bottom - 1)
    style.setdefault("colors", colours(np.linspace(0.05, 0.9, len(levels) - 1)))
    bands = ax.tricontourf(triangles, values, levels=levels, **style)
    bar = ax.figure.colorbar(bands, ax=ax, label="log-density" if log else "density")
    bar.set_ticks(levels[1:].tolist(), labels=[f"{mark:.4g}" for mark in marks[1:]])
    if mesh:
        ax.triplot(triangles, color="0.3", linewidth=0.3, alpha=0.6)
    if len(points):
        size = np.clip(1500 / len(points), 0.5, 8)
        ax.scatter(points[:, 0], points[:, 1], size, color="darkorange", linewidths=0)
