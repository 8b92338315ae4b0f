"""One density on one set of axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.axes import Axes

from jaxj._arrays import ArrayLike
from jaxj.data.censored import Censored
from jaxj.density import Density
from jaxj.fitting.result import Fit, check_kind
from jaxj.mesh.kinds import require_flat
from jaxj.plot.curves import curve_on_line, draw_band, draw_rug, label_of, marginal_curve
from jaxj.plot.levels import DEPTH, Levels
from jaxj.plot.maps import draw_contours, draw_map
from jaxj.plot.subject import MASSES, Subject, checked_masses
from jaxj.plot.survival import draw_curves

_MASS_IN_VIEW = 0.997


def plot_density(
    density: Density | Fit,
    ax: Axes | None = None,
    *,
    kind: str = "density",
    data: Float[ArrayLike, "n d"] | Censored | None = None,
    mesh: bool = False,
    log: bool = False,
    masses: Sequence[float] = MASSES,
    **style: Any,
) -> Axes:
    """Draw a curve in one dimension, contours by mass in two, and each marginal above that.

    The view covers the data and all but the faintest part of the density. For censored rows it
    ends with the last point that was observed. A DataFrame's column names label the axes.

    A density on a polygon, the sphere, a surface or a network is drawn as a map. For the sphere,
    `ax` may have one of matplotlib's geographic projections, such as "mollweide".

    Args:
        density: A `Density`, or a `Fit`, whose 95% band is drawn too in one dimension.
        ax: Where to draw. By default, a new figure.
        kind: "density", or "sf" for the survival curve, "cdf" or "hazard". Above one dimension
            those three are drawn for each marginal. They allow for a fit's `cure_fraction`.
        data: Points to show with it. Of `Censored` rows, the exact ones are shown.
        mesh: Show the mesh too, in one or two dimensions, and widen the view to all of it.
        log: Draw the logarithm. Contours are then evenly spaced, and fill the support.
        masses: The probability inside each contour.
        **style: Passed to matplotlib's `plot` or `tricontourf`, or to the collection that draws a
            network or a surface. `levels` asks for contours by density in place of mass.
    """
    check_kind(kind)
    subject = Subject.of(density, data)
    shares = checked_masses(masses)
    law = subject.density
    dim = law.mesh.dim
    if kind != "density":
        require_flat(law.mesh, f'kind="{kind}"')
    elif law.mesh.mapping.is_intrinsic:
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
    if not mesh:
        view = subject.as_observed(view)
    if kind != "density":
        draw_curves(ax, subject, view, kind, log, style)
    elif dim == 2:
        draw_contours(ax, subject, Levels.of(law, shares, log, style), mesh, style)
        ax.set(xlim=view[:, 0], ylim=view[:, 1])
    else:
        _curves(ax, subject, view, mesh, log, style)
    if subject.names and dim <= (2 if kind == "density" else 1):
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
        (line,) = ax.plot(t, scale(logs), **label_of(subject, axis) | style)
        draw_rug(ax, subject, axis, line.get_color())
    top = ax.dataLim.ymax
    if dim > 1:
        ax.legend(title="Marginals")
    elif subject.fit is not None:
        draw_band(ax, subject.fit, t, "density", log, line.get_color())
    if dim == 1:
        top = min(top, 3 * float(law.hdr_level(0.1)))  # a spike with little mass may leave the view
    if dim == 1 and mesh:
        ax.plot(law.mesh.mapping.vertices(), scale(law.values), ".", color=line.get_color())
    ax.set(xlim=(view.min(), view.max()), ylabel="log-density" if log else "density")
    if not log:
        ax.set_ylim(0, 1.05 * min(ax.dataLim.ymax, 1.5 * top))
