"""The survival curve, the distribution function and the hazard."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxj.density.law import RealLaw
from jaxj.plot.curves import Curve, draw_band, draw_rug, graded, label_of
from jaxj.plot.subject import Subject

_LABELS = {"sf": "survival", "cdf": "distribution function", "hazard": "hazard"}
_POINTS = 400
_SURVIVORS = 0.01  # at which a hazard's view ends. It has a pole where the mesh does


def draw_curves(
    ax: Axes,
    subject: Subject,
    view: Float[np.ndarray, "2 d"],
    kind: str,
    log: bool,
    style: dict[str, Any],
) -> None:
    """One for each column's marginal, with a band if there is only one."""
    density = subject.density
    dim = density.mesh.dim
    cured = subject.cure_fraction
    highest = []
    for axis in range(dim):
        law = density if dim == 1 else density.marginal(axis)
        ends = view[:, axis]
        if kind == "hazard" and not cured:
            ends = np.minimum(ends, float(law.icdf(1 - _SURVIVORS)))
        t = graded(density, axis, ends, _POINTS)
        curve = _curve(law, t, kind, cured)
        with np.errstate(divide="ignore"):
            (line,) = ax.plot(t, np.log(curve) if log else curve, **label_of(subject, axis) | style)
        draw_rug(ax, subject, axis, line.get_color())
        is_in_the_body = np.isfinite(curve) & (np.asarray(law.cdf(t)) > _SURVIVORS)
        highest.append(curve[is_in_the_body].max(initial=0))
    if dim > 1:
        ax.legend(title="Marginals")
    elif subject.fit is not None:
        draw_band(ax, subject.fit, t, kind, log, line.get_color())
    right = t[-1] if dim == 1 and kind == "hazard" else view.max()
    ax.set(xlim=(view.min(), right), ylabel=("log " if log else "") + _LABELS[kind])
    if not log:
        top = min(ax.dataLim.ymax, 1.5 * max(highest)) if kind == "hazard" else 1
        ax.set_ylim(0, 1.03 * top)


def _curve(law: RealLaw, t: Curve, kind: str, cured: float) -> Curve:
    """Of the whole population, of which `law` describes those who are not cured."""
    if kind == "cdf":
        return (1 - cured) * np.asarray(law.cdf(t), float)
    survivors = cured + (1 - cured) * np.asarray(law.sf(t), float)
    if kind == "sf":
        return survivors
    if not cured:
        return np.asarray(law.hazard(t), float)
    return (1 - cured) * np.asarray(law.prob(t), float) / survivors
