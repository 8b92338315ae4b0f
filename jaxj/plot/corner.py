"""Every marginal and every pair, of a density or of draws, in a triangle of panels."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxj._inputs import check_count
from jaxj.backend.arrays import ArrayLike
from jaxj.chain.law import TableLaw
from jaxj.chain.result import TableFit
from jaxj.data.draws import Draws
from jaxj.density.law import Law
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit
from jaxj.log_concave.mixture import MixtureFit
from jaxj.mesh.kinds import require_flat
from jaxj.plot import panels
from jaxj.plot.bulk import Bulk, mark_spikes
from jaxj.plot.layers import Layer, framed
from jaxj.plot.levels import Levels, outermost
from jaxj.plot.panels import Panel
from jaxj.plot.subject import MASSES, Subject, checked_masses, points_of, scatter
from jaxj.plot.table import Table
from jaxj.plot.triangle import Triangle

_CREDIBLE_MASSES = 0.68, 0.95


def plot_corner(
    density: Any,
    figure: Figure | None = None,
    *,
    data: Any = None,
    columns: Sequence[str | int] | None = None,
    masses: Sequence[float] | None = None,
    weights: ArrayLike | None = None,
    bounds: ArrayLike | Mapping[Any, Any] | None = None,
    effective_size: ArrayLike | Mapping[Any, float] | None = None,
    label: str | None = None,
    color: Any = None,
    progress: bool = False,
    workers: int | None = None,
) -> np.ndarray:
    """Draw each coordinate's marginal on the diagonal, and each pair's contours below it.

    Given draws, it fits each column and each pair by itself, so there may be any number of columns.
    A column that is constant, or a pair that has no density, is drawn as it is, with a warning.

    So a pair need not have exactly the diagonal's marginals, and no column is periodic. For either,
    fit up to four columns together and plot that.

    The law of a table is drawn from 16,384 of its own rows, slightly blurred. Each level of a
    category is a band.

    Args:
        density: A `Density`, a `TableLaw`, the fit of either, or draws. Those are an array or a
            DataFrame with one in each row, a dictionary of variables as NumPyro's `get_samples`
            returns it, or an ArviZ or xarray posterior with the dimensions "chain" and "draw".
        figure: Where to draw. By default, a new figure. If it holds a corner plot, this one goes on
            top in another colour, and columns with names find their own panels.
        data: Points to show with it. A DataFrame's column names label the axes.
        columns: For the law of a table, the names or indexes of those to draw. By default, all.
        masses: The probability inside each contour of a pair's marginal. By default those of the
            plot beneath, or 68% and 95% for draws, or 25%, 50%, 75%, 90% and 99% for a density.
        weights: One for each draw. An xarray object is matched by its chains and draws.
        bounds: The draws' known limits: a (lower, upper) pair for all columns or for each, with
            None where there is no limit, or a dictionary of pairs by name.
        effective_size: How many independent draws they are worth: one number, one for each column,
            or a dictionary by name. A pair takes the lesser of its two. By default it is the bulk
            effective size of an ArviZ or xarray posterior, and otherwise as for `fit`.
        label: Its entry in the legend.
        color: Any of matplotlib's colours.
        progress: Show a progress bar while draws are fitted.
        workers: How many processes share those fits. By default one for each core, up to eight,
            if there are five columns or more. The picture does not depend on it.

    Returns:
        The d × d array of axes.
    """
    if workers is not None:
        check_count(workers, "workers", 1)
    stream: Iterator[Panel]
    density = density.density if isinstance(density, TableFit) else density
    table = Table.of(density, data, columns) if isinstance(density, TableLaw) else None
    if table is None and columns is not None:
        raise ValueError("columns is for the law of a table. Pass only the columns to be drawn.")
    is_draws = not isinstance(density, Law | Fit | MixtureFit | TableLaw)
    if not is_draws:
        _refuse(weights=weights, bounds=bounds, effective_size=effective_size)
    if table is not None:
        space, dim, points = table.space, len(table.columns), table.points
        names, stream = space.names, table.panels()
    elif is_draws:
        draws = Draws.of(density, weights, bounds, effective_size)
        space, names, dim = draws.space, draws.names, draws.x.shape[1]
        points = points_of(data, dim, space)
        stream = panels.of_draws(draws, workers)
    else:
        subject = Subject.of(density, data)
        require_flat(subject.density.mesh, "A corner plot")
        space, dim, points = subject.density.space, subject.density.mesh.dim, subject.points
        names, stream = subject.names, panels.of_density(subject)
    triangle = Triangle.on(figure)
    if masses is None:
        masses = triangle.masses.tolist() if triangle else _CREDIBLE_MASSES if is_draws else MASSES
    shares = checked_masses(masses)
    places = triangle.places_of(names, dim) if triangle else list(range(dim))

    drawn = []
    count = math.comb(dim + 1, 2)
    with progress_bar(progress and is_draws, "Fitting", "panels", count) as report:
        first = next(stream)  # which starts the helpers, so they get ready while the axes are made
        triangle = triangle or Triangle.new(figure, space, dim, shares, table.room if table else 0)
        layer = triangle.add_layer(color, label, shares)
        for panel in itertools.chain([first], stream):
            own = sorted(panel.columns, key=places.__getitem__)
            ax = triangle.axes[places[own[-1]], places[own[0]]]
            seen = points[:, own][~np.isnan(points[:, own]).any(1)]
            if len(own) == 1:
                _marginal(ax, panel, seen[:, 0], layer, label)
            else:
                upright = panel if tuple(own) == panel.columns else panel.turned()
                _pair(ax, upright, seen, shares, layer)
            drawn.append(panel._replace(area=None))
            report()
    triangle.finish()
    if table is not None:
        table.name_levels(triangle.axes, places)
    if is_draws:
        panels.warn_if_few(draws)
    panels.warn_of(sorted(drawn, key=lambda panel: panel.columns), names)
    return triangle.axes


def _refuse(**options: Any) -> None:
    for name, option in options.items():
        if option is not None:
            raise ValueError(f"{name} is for draws, and this is a density. Pass it to fit.")


def _marginal(
    ax: Axes, panel: Panel, points: Float[np.ndarray, " n"], layer: Layer, label: str | None
) -> None:
    if panel.curve is None:
        ax.axvline(panel.points[0, 0], color=layer.colour, label=label)
        return
    t, logs = panel.curve
    heights = np.exp(logs)
    bulk = Bulk.of(t, heights)
    with framed(ax) as wanted:
        (line,) = ax.plot(t, heights, color=layer.colour, label=label)
        line.sticky_edges.y.append(0)
        wanted.append(np.array([[t[bulk.first], 0], [t[bulk.last], bulk.top]]))
        wanted.append(np.column_stack([points, np.zeros_like(points)]))
    mark_spikes(ax, t, heights, bulk.top, layer.colour)


def _pair(
    ax: Axes,
    panel: Panel,
    points: Float[np.ndarray, "n 2"],
    masses: Float[np.ndarray, " k"],
    layer: Layer,
) -> None:
    source = panel.area
    with framed(ax) as wanted:
        if source is None:
            scatter(ax, panel.points, layer.colour)
            wanted.append(panel.points)
        else:
            bands = Levels.of(source, masses, layer, {}).fill(ax, source)
            wanted.append(outermost(bands))
        scatter(ax, points, layer.ink)
        wanted.append(points)
