"""A guard for summaries and traced rows, whose ties cannot be read.

Ties that a mesh can resolve leave simplices that hold several rows with no spread in some column.
"""

import numpy as np

from jaxj.backend.arrays import matmul, namespace
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood.summary import by_simplex
from jaxj.penalized.likelihood.terms import PerSimplex, Scalar
from jaxj.statistics.ellipsoid import Ellipsoid

_NO_SPREAD = 1e-3  # of a simplex's own variance, which is above float32's rounding
_LEAST_ROWS = 4  # in such a simplex, since fewer can lie close by chance
_LEAST_SHARE = 0.1  # of the rows, in such simplices


def gap(chart: Chart, ellipsoid: Ellipsoid, moments: PerSimplex, size: Scalar) -> Scalar:
    """About the widest step to which a column was rounded, in its deviations, or zero.

    It is the mean distance from one tied value to the next.
    """
    groups, uniform = by_simplex(chart, moments)
    xp = namespace(groups)
    to_scores = matmul(ellipsoid.whitening, chart.to_scores(ellipsoid))
    spreads = groups.variances_along(to_scores).T
    room = groups._replace(covariances=uniform).variances_along(to_scores).T
    is_crowded = groups.shares * size > _LEAST_ROWS
    is_tied = is_crowded[None] & (spreads < _NO_SPREAD * room)
    tied = xp.where(is_tied, groups.shares[None], 0)

    scores = matmul(groups.means, to_scores).T
    order = xp.argsort(xp.where(is_tied, scores, np.inf), axis=1)
    scores, tied = (xp.take_along_axis(part, order, 1) for part in (scores, tied))
    steps = xp.diff(scores, axis=1)
    weights = xp.where(steps > _NO_SPREAD, xp.minimum(tied[:, 1:], tied[:, :-1]), 0)
    typical = (weights * steps).sum(1) / (weights.sum(1) + 1e-30)
    return xp.where(tied.sum(1) > _LEAST_SHARE, typical, 0).max()
