"""The survival curve, the distribution function and the hazard."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxj.density.law import RealLaw
from jaxj.plot.curves import Curve, add_legend, draw_band, draw_rug, graded, styled
from jaxj.plot.layers import framed
from jaxj.plot.scales import Scale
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
    for axis in range(dim):
        scale = Scale(ax.xaxis, density, axis)
        law = density if dim == 1 else density.marginal(axis)
        ends = scale.ends(view[:, axis])
        if not scale.is_linear:
            ends[1] = view[1, axis]
        if kind == "hazard" and not cured:
            ends = np.minimum(ends, float(law.icdf(1 - _SURVIVORS)))
        t = graded(density, axis, ends, _POINTS) if scale.is_linear else scale.evenly(ends, _POINTS)
        curve = _curve(law, t, kind, cured)
        with np.errstate(divide="ignore"):
            heights = np.log(curve) if log else curve
        with framed(ax) as wanted:
            (line,) = ax.plot(scale.placed(t), heights, **styled(subject, axis, style))
            draw_rug(ax, scale.placed(subject.points[:, axis]), axis, line.get_color())
            band = np.empty(0)
            if dim == 1 and subject.fit is not None:
                band = draw_band(ax, subject.fit, scale, t, kind, log, line.get_color())
            if log or ax.get_yscale() != "linear":
                seen = heights[np.isfinite(curve) & (curve > 0)]
                span = seen.min(), seen.max()
            else:
                line.sticky_edges.y.append(0)
                drawn = np.append(curve, band)
                drawn = drawn[np.isfinite(drawn)]
                is_hazard = kind == "hazard"
                span = _hazard_span(law, t, curve, drawn) if is_hazard else _span(drawn, kind)
            wanted.append(np.column_stack([scale.placed(ends), span]))
    add_legend(ax, subject, style)
    ax.set_ylabel(("log " if log else "") + _LABELS[kind])


def _span(drawn: Curve, kind: str) -> tuple[float, float]:
    """From 0 to 1, unless events are so rare that the curve would fill under half of that."""
    least, most = (drawn.min(), 1) if kind == "sf" else (0, drawn.max())
    return (least, most) if 0 < most - least < 0.5 else (0, 1)


def _hazard_span(
    law: RealLaw, t: Curve, curve: Curve, drawn: Float[np.ndarray, " more"]
) -> tuple[float, float]:
    """A pole at the start, and the wider parts of the band, may leave the view."""
    events = np.asarray(law.cdf(t))
    is_in_the_body = np.isfinite(curve) & (events > _SURVIVORS * events.max())
    return 0, min(drawn.max(), 1.5 * curve[is_in_the_body].max(initial=0))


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
