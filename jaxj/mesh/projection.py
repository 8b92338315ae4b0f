"""The function on a mesh that is nearest to a smooth one, in weighted least squares."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import by_columns, namespace, share_out
from jaxj.mesh.chart import Chart

Functions = Float[Any, "k vertices"]
BySimplex = Float[Any, "k simplices"]

_SWEEPS = 4  # more change the squared error by under 2%
_RELAXATION = 1.7  # under the 2 at which Richardson's iteration would diverge


def simplex_means(chart: Chart, functions: Functions) -> BySimplex:
    """Of each function at the corners of each simplex."""
    xp = namespace(chart, functions)
    return xp.take(functions, chart.simplices.T, 1, mode="clip").mean(1)


def corrections(chart: Chart, sags: BySimplex, log_weights: Float[Any, " simplices"]) -> Functions:
    """What to add to each function's values at the vertices.

    Its `sags` are by how much it lies above its interpolant at the simplices' centres. Where it is
    concave the interpolant is too low, and the more so the coarser the mesh is there.
    """
    xp = namespace(chart, sags)
    corners = chart.dim + 1
    twins = chart.topology.twins
    simplices = by_columns(twins[chart.simplices])
    weights = xp.exp(log_weights - log_weights.max()) + float(np.finfo(sags.dtype).tiny) ** 0.5
    totals = share_out(weights, simplices, len(twins))

    def around_vertices(amounts: BySimplex) -> Functions:
        def of_one(row: Float[Any, " simplices"]) -> Float[Any, " vertices"]:
            return share_out(weights * row, simplices, len(twins))

        sums = np.stack(list(map(of_one, amounts))) if xp is np else jax.vmap(of_one)(amounts)
        return (sums / xp.where(totals > 0, totals, 1)[None])[:, twins]

    # A quadratic's mean sag is this share of that at the centre.
    target = around_vertices(sags) * corners / (corners + 1)

    def sweep(current: Functions) -> Functions:
        neighbourhood = around_vertices(simplex_means(chart, current))
        return current + _RELAXATION * (
            target - (current + corners * neighbourhood) / (corners + 1)
        )

    return loops.repeat(xp, _SWEEPS, sweep, target)
