"""What the pictures of curves share: their points, their bands and their rugs."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxj.density import Density
from jaxj.density.mesh_law import tail_of
from jaxj.fitting.result import Fit
from jaxj.plot import labels
from jaxj.plot.levels import vertex_logs
from jaxj.plot.particles import Particles
from jaxj.plot.scales import Scale
from jaxj.plot.subject import Subject

_CURVE_POINTS = 2000
_MARGINAL_POINTS = 200
_MASS_LEFT = 1e-4  # beyond each end of a curve that has a tail

Curve = Float[np.ndarray, " k"]
Ends = Float[np.ndarray, " 2"]


def styled(subject: Subject, axis: int, style: dict[str, Any]) -> dict[str, Any]:
    """With a marginal's entry in the legend. A curve on a line needs none."""
    if subject.density.mesh.dim == 1:
        return style
    name = subject.names[axis] if subject.names else f"axis {axis}"
    return style | {
        "label": labels.entry(f"{style['label']}: {name}" if "label" in style else name)
    }


def add_legend(ax: Axes, subject: Subject, style: dict[str, Any]) -> None:
    if subject.density.mesh.dim > 1:
        labels.legend(ax, title="Marginals")
    elif not str(style.get("label", "_")).startswith("_"):
        labels.legend(ax)


def draw_rug(ax: Axes, places: Float[np.ndarray, " n"], row: int, colour: Any) -> None:
    if len(places):
        heights = np.full(len(places), 0.97 if ax.name == "polar" else 0.02 + 0.03 * row)
        rug: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform()}
        rug["alpha"] = np.clip(100 / len(places), 0.03, 0.3)
        ax.plot(places, heights, "." if ax.name == "polar" else "|", **rug)


def draw_band(
    ax: Axes, fit: Fit, scale: Scale, t: Curve, kind: str, log: bool, colour: Any
) -> Float[np.ndarray, "2 _"]:
    """Returns its ends. A fit that has no band is drawn without one."""
    with contextlib.suppress(ValueError), np.errstate(divide="ignore"):
        ends = np.asarray(fit.band(t, kind=kind), float)
        if kind == "density":
            ends = ends * np.exp(scale.log_widths(t))[None]
        ends = np.log(ends) if log else ends
        ax.fill_between(scale.placed(t), *ends, color=colour, alpha=0.2, linewidth=0)
        return ends
    return np.empty((2, 0))


def density_curve(
    law: Density, axis: int, ends: Ends, particles: Particles | None = None
) -> tuple[Curve, Curve]:
    """Points, and the log-density of one coordinate there. It is exact up to three dimensions."""
    if law.mesh.dim == 1:
        return curve_on_line(law, ends)
    if particles is not None and law.mesh.dim > 3:
        return particles.curve(axis)
    t = graded(law, axis, ends, _MARGINAL_POINTS)
    return t, np.asarray(law.marginal(axis).log_prob(t), float)


def curve_on_scale(scale: Scale, ends: Ends) -> tuple[Curve, Curve]:
    """The same per unit of the axis, at points that it spaces evenly."""
    t = scale.evenly(ends, _CURVE_POINTS if scale.law.mesh.dim == 1 else _MARGINAL_POINTS)
    logs = np.asarray(scale.law.marginal(scale.column).log_prob(t), float)
    return t, logs + scale.log_widths(t)


def curve_on_line(density: Density, ends: Ends | None = None) -> tuple[Curve, Curve]:
    """ψ along each segment from left to right, with a break wherever the mesh has a gap.

    Any tail is drawn on to the ends, or to where next to no mass is left.
    """
    chart = density.mesh.chart
    t = chart.vertices()[:, 0]
    pairs = np.take_along_axis(chart.simplices, t[chart.simplices].argsort(1), 1)
    left, right = pairs[t[pairs[:, 0]].argsort()].T
    count = max(2, _CURVE_POINTS // len(left))
    gaps = count * (1 + np.flatnonzero(t[left[1:]] > t[right[:-1]]))

    def along(ends: Curve) -> Curve:
        return np.insert(np.linspace(ends[left], ends[right], count, axis=1).ravel(), gaps, np.nan)

    places = along(t)
    if (tail := tail_of(density)) is None:
        return places, along(vertex_logs(density))
    shares = np.clip(_MASS_LEFT / density.tail_weight, 1e-12, 0.5)
    reach = tail.on().columns[0].icdf(np.array([shares, 1 - shares]))
    reach = np.append(reach, [] if ends is None else ends).clip(*tail.limits[:, 0])
    below = np.linspace(min(reach.min(), t.min()), t.min(), _MARGINAL_POINTS, endpoint=False)
    above = np.linspace(max(reach.max(), t.max()), t.max(), _MARGINAL_POINTS, endpoint=False)
    places = np.concatenate([below[below < t.min()], places, above[above > t.max()][::-1]])
    return places, np.asarray(density.log_prob(places[:, None]), float)


def graded(density: Density, axis: int, ends: Ends, count: int) -> Curve:
    """Points between two ends: half of them evenly spaced, and half crowded as the mesh is."""
    column = density.mesh.chart.vertices()[:, axis]
    tail = tail_of(density)
    ends = np.clip(ends, *((column.min(), column.max()) if tail is None else tail.limits[:, axis]))
    inside = np.sort(column[(column >= ends[0]) & (column <= ends[1])])
    places = np.union1d(ends, inside)
    by_length = (places - ends[0]) / (np.ptp(ends) or 1)
    measure = by_length + np.searchsorted(inside, places) / max(len(inside), 1)
    return np.interp(np.linspace(0, measure[-1], count), measure, places)
