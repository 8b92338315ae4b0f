"""Checking a finished fit's marginals against the rows themselves.

`Diagnosis` sees only sums over simplices, so it misses what goes wrong within one. On a line the
mesh follows the quantiles, and little can.
"""

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import to_host
from jaxj.density import Density
from jaxj.density.queries.projection import Projection
from jaxj.mesh import integrals
from jaxj.recording.sketch import Sketch
from jaxj.special.integrals import J

# By which a marginal distribution function may leave the rows', past one over the root of their
# size. A fit to real tables seldom comes near it, and one that passes it shows in a plot.
MARGINAL_GAP = 0.07

_SHARES = np.linspace(0.05, 0.95, 19)

Row = Float[np.ndarray, " _"]


def stray_from(rows: Sketch, law: Density, size: float) -> bool:
    """Whether some column's distribution function leaves the steps of the rows'.

    A rough one, with each simplex's mass at its centre, says where the exact one is worth its cost.
    """
    if law.mesh.dim == 1 or law.mesh.chart.is_intrinsic:
        return False
    chart = law.mesh.chart
    heights = integrals.corner_heights(chart, to_host(law.values))
    masses = J(heights)
    allowed = MARGINAL_GAP + size**-0.5
    for axis in np.flatnonzero(np.logical_not(law.mesh.periodic)):
        column, shares = rows.points[:, axis], rows.weights / rows.weights.sum()
        t = np.unique(np.quantile(column, _SHARES, weights=shares, method="inverted_cdf"))
        below, up_to = 1 - _mass_up_to(-t, -column, shares)[::-1], _mass_up_to(t, column, shares)
        places = chart.vertices()[chart.simplices, axis]
        fitted = _mass_up_to(t, places.mean(1), masses)
        is_suspect = np.maximum(below - fitted, fitted - up_to) > allowed / 2
        if is_suspect.any():
            fitted[is_suspect] = Projection(heights, (places,)).cdf(t[is_suspect])
            if np.maximum(below - fitted, fitted - up_to).max() > allowed:
                return True
    return False


def _mass_up_to(t: Row, places: Row, masses: Row) -> Row:
    """At each of some distinct points, once they are put in order."""
    return np.bincount(np.searchsorted(np.sort(t), places), masses, len(t) + 1).cumsum()[:-1]
