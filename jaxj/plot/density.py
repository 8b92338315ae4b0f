"""One density on one set of axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.axes import Axes

from jaxj.backend.arrays import ArrayLike
from jaxj.data.censored import Censored
from jaxj.density import Density
from jaxj.fitting.result import Fit, check_kind
from jaxj.mesh.kinds import require_flat
from jaxj.plot import labels
from jaxj.plot.bulk import Bulk, mark_spikes
from jaxj.plot.curves import add_legend, curve_on_scale, density_curve, draw_band, draw_rug, styled
from jaxj.plot.grid import GridDensity
from jaxj.plot.layers import Layer, bars_on, framed
from jaxj.plot.levels import DEPTH, Levels, triangles_of, vertex_logs
from jaxj.plot.maps import MESH_LINES, axes_for_map, draw_map
from jaxj.plot.particles import Particles
from jaxj.plot.scales import Scale, density_label, scales_of
from jaxj.plot.subject import MASSES, Subject, checked_masses, scatter
from jaxj.plot.survival import draw_curves

_MASS_IN_VIEW = 0.997
_BAND_IN_VIEW = 1.5  # times the curve's top

Box = Float[np.ndarray, "2 d"]
Masses = Float[np.ndarray, " k"]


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

    The view covers the data, all but the faintest part of the density, and whatever the axes held
    before. A thin spike is cut off and marked. For censored rows the view ends with the last point
    that was observed. In the plane, a log axis follows the density alone, and may leave
    out far points. Column names label the axes, as plain text.

    A density on a polygon, the sphere, a surface or a network is drawn as a map. For the sphere,
    `ax` may have one of matplotlib's geographic projections, such as "mollweide".

    On a log axis the mesh is still linear in x, so faint contours can be ragged near zero.

    Args:
        density: A `Density`, or a `Fit`, whose 95% band is drawn too in one dimension.
        ax: Where to draw. By default, a new figure. Each density there gets its own colour. If an
            axis already has a scale, such as "log", the density is per unit of that scale. On polar
            axes, a period goes once around.
        kind: "density", or "sf" for the survival curve, "cdf" or "hazard". Above one dimension
            those three are drawn for each marginal. They allow for a fit's `cure_fraction`.
        data: Points to show with it. Of `Censored` rows, the exact ones are shown.
        mesh: Show the mesh too, in one or two dimensions, and widen the view to all of it.
        log: Draw the logarithm. Contours are then evenly spaced, and fill the support.
        masses: The probability inside each contour.
        **style: `color`, `label` for the legend, and anything else for matplotlib's `plot` or
            `tricontourf`, or for the collection that draws a network or a surface. `levels` asks
            for contours by density in place of mass.

    Returns:
        The axes.
    """
    check_kind(kind)
    subject = Subject.of(density, data)
    shares = checked_masses(masses)
    law = subject.density
    dim = law.mesh.dim
    if kind != "density":
        require_flat(law.mesh, f'kind="{kind}"')
    is_map = kind == "density" and law.mesh.chart.is_intrinsic
    if is_map:
        ax = axes_for_map(ax, law)
    elif ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    if is_map or (kind == "density" and dim == 2):
        _areas(ax, subject, shares, mesh, log, style)
    elif kind == "density":
        _curves(ax, subject, mesh and dim == 1, log, style)
    else:
        draw_curves(
            ax, subject, _view(subject, shares[0], mesh and dim <= 2, log), kind, log, style
        )
    if not is_map and dim <= (2 if kind == "density" else 1):
        labels.name_axes(ax, law.space, dim)
    return ax


def _view(subject: Subject, mass: float, mesh: bool, log: bool) -> Box:
    law = subject.density
    values = vertex_logs(law)
    if mesh:
        corners = np.vstack([law.mesh.chart.vertices(), subject.points])
        return np.array([corners.min(0), corners.max(0)])
    if log:
        floor = values.max() - DEPTH
    else:
        floor = float(np.log(law.hdr_level(max(_MASS_IN_VIEW, mass)))) - 1e-3
    return subject.as_observed(subject.view(floor))


def _areas(
    ax: Axes, subject: Subject, masses: Masses, mesh: bool, log: bool, style: dict[str, Any]
) -> None:
    law = subject.density
    label = style.pop("label", None)
    layer = Layer.after(len(bars_on(ax)), style.pop("color", None))
    if law.mesh.chart.is_intrinsic:
        draw_map(ax, subject, Levels.of(law, masses, layer, style, log), mesh, style)
    else:
        _contours(ax, subject, masses, layer, mesh, log, style)
    if label is not None:
        layer.add_to_legend(ax, label)


def _contours(
    ax: Axes,
    subject: Subject,
    masses: Masses,
    layer: Layer,
    mesh: bool,
    log: bool,
    style: dict[str, Any],
) -> None:
    law = subject.density
    scales = scales_of(ax, law)
    view = _view(subject, masses[0], mesh, log)
    source: Density | GridDensity = law
    is_plain = all(scale.is_linear and not scale.is_angle for scale in scales)
    if not is_plain or (not (mesh or log) and subject.leaves_the_mesh(masses[0])):
        source = GridDensity.on_scales(scales, view)
        view = np.array([[source.x.min(), source.y.min()], [source.x.max(), source.y.max()]])
    levels = Levels.of(
        law if is_plain else source, masses, layer, style, log, density_label(scales)
    )
    with framed(ax) as wanted:
        bands = levels.fill(ax, source, **style)
        levels.add_bar(ax, bands)
        if not scales[0].is_angle:  # leave a margin, so that the edge of the support shows
            bands.sticky_edges.x.clear()
            bands.sticky_edges.y.clear()
        if mesh:
            triangles = triangles_of(law)
            ax.triplot(
                scales[0].placed(triangles.x), triangles.y, triangles.triangles, **MESH_LINES
            )
        points = np.column_stack([scales[0].placed(subject.points[:, 0]), subject.points[:, 1]])
        scatter(ax, points, layer.ink)
        wanted.append(view)
    scales[0].mark_period()


def _curves(ax: Axes, subject: Subject, mesh: bool, log: bool, style: dict[str, Any]) -> None:
    law = subject.density
    scales = scales_of(ax, law)
    is_deep = log or ax.get_yscale() != "linear"
    particles = Particles.of(law) if law.mesh.dim > 2 and not is_deep else None
    view = _view(subject, _MASS_IN_VIEW, mesh, is_deep) if particles is None else particles.box()
    for scale, ends in zip(scales, view.T, strict=True):
        _curve(ax, subject, scale, scale.ends(ends), particles, mesh, log, style)
    add_legend(ax, subject, style)
    scales[0].mark_period()
    if not scales[0].is_angle:
        quantity = density_label(scales[:1])
        ax.set_ylabel(f"log-{quantity}" if log else quantity)


def _curve(
    ax: Axes,
    subject: Subject,
    scale: Scale,
    ends: Float[np.ndarray, " 2"],
    particles: Particles | None,
    mesh: bool,
    log: bool,
    style: dict[str, Any],
) -> None:
    law, axis = scale.law, scale.column
    is_plain = scale.is_linear and scale.period is None
    t, logs = density_curve(law, axis, ends, particles) if is_plain else curve_on_scale(scale, ends)
    heights = logs if log else np.exp(logs)
    is_deep = log or ax.get_yscale() != "linear"
    if is_deep:
        seen = heights[np.isfinite(logs) & (ends[0] <= t) & (t <= ends[1])]
        bottom, top = seen.min(), seen.max()
    else:
        bulk = Bulk.of(scale.stretched(t), heights)
        bottom, top = 0, bulk.top
        if not (mesh or scale.is_angle):
            shown = subject._replace(points=subject.points[scale.shows(subject.points[:, axis])])
            ends = shown.along(axis, t[[bulk.first, bulk.last]])
    with framed(ax) as wanted:
        (line,) = ax.plot(scale.placed(t), heights, **styled(subject, axis, style))
        colour = line.get_color()
        draw_rug(ax, scale.placed(subject.points[:, axis]), axis, colour)
        if subject.fit is not None and law.mesh.dim == 1:
            band = draw_band(ax, subject.fit, scale, t, "density", log, colour)
            if not is_deep and top >= np.nanmax(heights):
                top = min(np.nanmax(band, initial=top), _BAND_IN_VIEW * top)
        if mesh:
            knots = law.mesh.chart.vertices()[:, 0]
            is_known = np.isfinite(t)
            at_knots = np.interp(knots, t[is_known], heights[is_known], np.nan, np.nan)
            ax.plot(scale.placed(knots), at_knots, ".", color=colour)
        if not is_deep:
            line.sticky_edges.y.append(0)
        wanted.append(np.column_stack([scale.placed(ends), [bottom, top]]))
    mark_spikes(ax, t, heights, top, colour)
