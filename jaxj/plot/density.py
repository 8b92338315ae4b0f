"""One density on one set of axes."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.axes import Axes

from jaxj._arrays import ArrayLike
from jaxj.density import Density
from jaxj.fitting.result import Fit
from jaxj.plot.levels import DEPTH, Levels
from jaxj.plot.maps import draw_contours, draw_map
from jaxj.plot.subject import MASSES, Subject, checked_masses

_MASS_IN_VIEW = 0.997
_CURVE_POINTS = 2000

Curve = Float[np.ndarray, " k"]


def plot_density(
    density: Density | Fit,
    ax: Axes | None = None,
    *,
    data: Float[ArrayLike, "n d"] | None = None,
    mesh: bool = False,
    log: bool = False,
    masses: Sequence[float] = MASSES,
    **style: Any,
) -> Axes:
    """Draw a curve in one dimension, contours by mass in two, and each marginal above that.

    The view covers the data and all but the faintest part of the density. A DataFrame's column
    names label the axes.

    A density on a polygon, the sphere, a surface or a network is drawn as a map. For the sphere,
    `ax` may have one of matplotlib's geographic projections, such as "mollweide".

    Args:
        density: A `Density`, or a `Fit`, whose 95% band is drawn too in one dimension.
        ax: Where to draw. By default, a new figure.
        data: Points to show with it.
        mesh: Show the mesh too, in one or two dimensions, and widen the view to all of it.
        log: Draw the log-density. Its contours are then evenly spaced, and fill the support.
        masses: The probability inside each contour.
        **style: Passed to matplotlib's `plot` or `tricontourf`, or to the collection that draws a
            network or a surface. `levels` asks for contours by density in place of mass.
    """
    subject = Subject.of(density, data)
    shares = checked_masses(masses)
    law = subject.density
    dim = law.mesh.dim
    if law.mesh.mapping.is_intrinsic:
        return draw_map(ax, subject, Levels.of(law, shares, log, style), mesh, style)
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    values = np.asarray(law.values, float)
    if mesh and dim <= 2:
        floor = values.min() - 1
    elif log:
        floor = values.max() - DEPTH
    else:
        floor = float(np.log(law.hdr_level(max(_MASS_IN_VIEW, shares[0])))) - 1e-3
    view = subject.view(floor)
    if dim == 2:
        draw_contours(ax, subject, Levels.of(law, shares, log, style), mesh, style)
        ax.set(xlim=view[:, 0], ylim=view[:, 1])
    else:
        _curves(ax, subject, view, mesh, log, style)
    if subject.names and dim <= 2:
        ax.set(**dict(zip(("xlabel", "ylabel"), subject.names, strict=False)))
    return ax


def _curves(
    ax: Axes, subject: Subject, view: np.ndarray, mesh: bool, log: bool, style: dict[str, Any]
) -> None:
    law = subject.density
    dim = law.mesh.dim
    scale = np.asarray if log else np.exp
    for axis in range(dim):
        t, logs = curve_on_line(law) if dim == 1 else marginal_curve(law, axis, view[:, axis])
        name = subject.names[axis] if subject.names else f"axis {axis}"
        label: dict[str, Any] = {"label": name} if dim > 1 else {}
        (line,) = ax.plot(t, scale(logs), **label | style)
        if len(subject.points):
            heights = np.full(len(subject.points), 0.02 + 0.03 * axis)
            rug: dict[str, Any] = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
            ax.plot(subject.points[:, axis], heights, "|", alpha=0.3, **rug)
    top = ax.dataLim.ymax
    if dim > 1:
        ax.legend(title="Marginals")
    elif subject.fit is not None:
        _band(ax, subject.fit, t, log, line.get_color())
    if dim == 1:
        top = min(top, 3 * float(law.hdr_level(0.1)))  # a spike with little mass may leave the view
    if dim == 1 and mesh:
        ax.plot(law.mesh.mapping.vertices(), scale(law.values), ".", color=line.get_color())
    ax.set(xlim=(view.min(), view.max()), ylabel="log-density" if log else "density")
    if not log:
        ax.set_ylim(0, 1.05 * min(ax.dataLim.ymax, 1.5 * top))


def _band(ax: Axes, fit: Fit, t: Curve, log: bool, colour: Any) -> None:
    """A fit that has no band is drawn without one."""
    with contextlib.suppress(ValueError), np.errstate(divide="ignore"):
        ends = np.asarray(fit.band(t))
        ax.fill_between(t, *(np.log(ends) if log else ends), color=colour, alpha=0.2, linewidth=0)


def curve_on_line(density: Density) -> tuple[Curve, Curve]:
    """ψ along each segment from left to right, with a break wherever the mesh has a gap."""
    mapping = density.mesh.mapping
    t = mapping.vertices()[:, 0]
    pairs = np.take_along_axis(mapping.simplices, t[mapping.simplices].argsort(1), 1)
    left, right = pairs[t[pairs[:, 0]].argsort()].T
    count = max(2, _CURVE_POINTS // len(left))
    gaps = count * (1 + np.flatnonzero(t[left[1:]] > t[right[:-1]]))

    def along(ends: Curve) -> Curve:
        return np.insert(np.linspace(ends[left], ends[right], count, axis=1).ravel(), gaps, np.nan)

    return along(t), along(np.asarray(density.values, float))


def graded(density: Density, axis: int, ends: Float[np.ndarray, " 2"], count: int) -> Curve:
    """Points between two ends: half of them evenly spaced, and half crowded as the mesh is."""
    column = density.mesh.mapping.vertices()[:, axis]
    ends = np.clip(ends, column.min(), column.max())
    even = np.linspace(ends[0], ends[1], 1000)
    inside = np.sort(column[(column >= ends[0]) & (column <= ends[1])])
    measure = np.linspace(0, 1, len(even)) + np.searchsorted(inside, even) / max(len(inside), 1)
    return np.interp(np.linspace(0, measure[-1], count), measure, even)


def marginal_curve(
    density: Density, axis: int, ends: Float[np.ndarray, " 2"]
) -> tuple[Curve, Curve]:
    t = graded(density, axis, ends, 150)
    return t, np.asarray(density.marginal(axis).log_prob(t), float)
