"""What the pictures of curves share: their points, their bands and their rugs."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxj.density import Density
from jaxj.fitting.result import Fit
from jaxj.plot.subject import Subject

_CURVE_POINTS = 2000

Curve = Float[np.ndarray, " k"]


def label_of(subject: Subject, axis: int) -> dict[str, Any]:
    """A marginal's entry in the legend. A curve on a line needs none."""
    if subject.density.mesh.dim == 1:
        return {}
    return {"label": subject.names[axis] if subject.names else f"axis {axis}"}


def draw_rug(ax: Axes, subject: Subject, axis: int, colour: Any) -> None:
    if len(subject.points):
        heights = np.full(len(subject.points), 0.02 + 0.03 * axis)
        rug: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform()}
        ax.plot(subject.points[:, axis], heights, "|", alpha=0.3, **rug)


def draw_band(ax: Axes, fit: Fit, t: Curve, kind: str, log: bool, colour: Any) -> None:
    """A fit that has no band is drawn without one."""
    with contextlib.suppress(ValueError), np.errstate(divide="ignore"):
        ends = np.asarray(fit.band(t, kind=kind))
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
