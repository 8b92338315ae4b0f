"""The least penalty within the cells of a line, where those may differ greatly in width.

A likelihood of counts sees only each cell's mass. Once the counts are huge, the evidence asks for
next to no smoothing, and then rounding error decides the shape within the widest cells.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import add_up, dot, is_traced, namespace, stop_gradient
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.likelihood.observations import Brackets, Observations, Rounding

# Of a cell, where every column is rounded. The likelihood cannot see finer ripples, so without a
# floor on the smoothing the quadrature's error would shape them.
FINEST_DETAIL = 1 / 3
# The height to which that floor holds ripples of the finest detail, in the log-density.
RIPPLE = 0.01

# Of its mass, that an open cell counts with. That lets a tail's shape settle, and leaves it free.
_OPEN_SHARE = 1e-4


def floors(chart: Chart, data: Observations) -> PerHinge | None:
    """At each hinge, the weight of `Curvature.least_smoothing` for its cell's width and density.
    None if there are no such cells."""
    if chart.space_dim > 1 or any(chart.topology.periodic):
        return None
    kinds = filter(None, [data.brackets, _uneven_tiles(data.rounding)])
    each = [_floors(chart, brackets) for brackets in kinds]
    return sum(each) if each else None


def _floors(chart: Chart, brackets: Brackets) -> PerHinge:
    chart, (low, high, shares) = stop_gradient((chart, brackets))
    xp = namespace(chart, low, high, shares)
    stencils = chart.stencils()
    places = chart.vertices()[stencils.vertices, 0]
    middles = xp.median(places, axis=1)
    lengths = xp.ptp(places, axis=1) / 2
    arms = (places - middles[:, None]) / lengths[:, None]
    bends = dot(stencils.weights, arms**2 / 2)  # of a unit curvature, over the squared length
    shares = xp.where(xp.isinf(low) | xp.isinf(high), _OPEN_SHARE * shares, shares)
    low, high = (end.clip(places.min(), places.max()) for end in (low, high))
    masses, widths = _cell_at(middles, low, high, shares)
    wavelengths = FINEST_DETAIL * widths / lengths
    even = masses * FINEST_DETAIL * wavelengths**3 / (2 * np.pi) ** 4 / bends**2
    return 2 * even / RIPPLE


def _cell_at(
    x: Float[Any, " k"], low: Float[Any, " n"], high: Float[Any, " n"], shares: Float[Any, " n"]
) -> tuple[Float[Any, " k"], Float[Any, " k"]]:
    """The share and the width of the rows around each point that no other row's end divides."""
    xp = namespace(x, low, high, shares)
    ends = xp.sort(xp.concatenate([low, high]))
    following = xp.minimum(xp.searchsorted(ends, low, side="right"), len(ends) - 1)
    is_whole = (ends[following] == high) & (low < high)
    masses = add_up(xp.where(is_whole, shares, 0), following, len(ends) + 1)
    places = xp.searchsorted(ends, x, side="right")
    is_held = masses[places] > 0
    first, last = (
        xp.where(is_held, ends[xp.clip(k, 0, len(ends) - 1)], 0) for k in (places - 1, places)
    )
    return masses[places], last - first


def _uneven_tiles(rounding: Rounding | None) -> Brackets | None:
    """The cells that were read for a lattice, from halfway to each neighbour, unless it is even."""
    if rounding is None or is_traced(rounding) or not rounding.cells.units[0] > 0:
        return None
    cells = rounding.cells
    values = cells.rows[:, 0]
    gaps = np.diff(values)
    if len(gaps) < 2 or not (gaps > 0).all():
        return None
    edges = np.concatenate(
        [values[:1] - gaps[0] / 2, values[:-1] + gaps / 2, values[-1:] + gaps[-1] / 2]
    )
    widths = add_up(cells.widths()[:, 0] * cells.shares * cells.is_tile, cells.row, len(values))
    is_wide = (widths > 2 * cells.units[0]) & (widths > np.diff(edges) / 2)
    return Brackets(edges[:-1], edges[1:], rounding.shares * is_wide) if is_wide.any() else None
