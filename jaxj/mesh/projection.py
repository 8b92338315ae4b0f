"""The function on a mesh that is nearest to a smooth one, in weighted least squares."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxj import _loops
from jaxj._arrays import add_up, namespace, share_out
from jaxj.geometry.facets import rows_as_matrix
from jaxj.mesh.mapping import Mapping

Functions = Float[Any, "k vertices"]
BySimplex = Float[Any, "k simplices"]

_SWEEPS = 5  # more change the squared error by under 2%
_RELAXATION = 1.7  # under the 2 at which Richardson's iteration would diverge


def simplex_means(mapping: Mapping, functions: Functions) -> BySimplex:
    """Of each function at the corners of each simplex."""
    return sum(functions[:, corner] for corner in mapping.simplices.T) / (mapping.dim + 1)


def corrections(
    mapping: Mapping, sags: BySimplex, log_weights: Float[Any, " simplices"]
) -> Functions:
    """What to add to each function's values at the vertices.

    Its `sags` are by how much it lies above its interpolant at the simplices' centres. Where it is
    concave the interpolant is too low, and the more so the coarser the mesh is there.
    """
    xp = namespace(mapping, sags)
    dim = mapping.dim
    count = len(mapping.topology.twins)
    simplices = mapping.topology.twins[mapping.simplices]
    weights = xp.exp(
        xp.maximum(log_weights - log_weights.max(), np.log(np.finfo(sags.dtype).tiny) / 2)
    )
    totals = share_out(weights, simplices, count)
    totals = xp.where(totals > 0, totals, 1)[None]
    shares = xp.broadcast_to(weights[:, None] / (dim + 1), simplices.shape)

    if xp is np:
        to_simplices = rows_as_matrix(simplices, np.full(simplices.shape, 1 / (dim + 1)), count)
        to_vertices = rows_as_matrix(simplices, shares, count).T

        def around_vertices(amounts: BySimplex) -> Functions:
            return (to_vertices @ amounts.T).T / totals

        def on_simplices(functions: Functions) -> BySimplex:
            return (to_simplices @ functions.T).T
    else:

        def around_vertices(amounts: BySimplex) -> Functions:
            return (
                jax.vmap(lambda row: add_up(shares * row[:, None], simplices, count))(amounts)
                / totals
            )

        def on_simplices(functions: Functions) -> BySimplex:
            return functions[:, simplices].mean(2)

    # A quadratic's mean sag is this share of that at the centre.
    target = around_vertices(sags) * (dim + 1) / (dim + 2)

    def sweep(current: Functions) -> Functions:
        image = (current + (dim + 1) * around_vertices(on_simplices(current))) / (dim + 2)
        return current + _RELAXATION * (target - image)

    return _loops.repeat(xp, _SWEEPS - 1, sweep, target)
