"""From a summary to a problem in whitened coordinates, and a place to start."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxj._arrays import describe_rows, is_traced, matmul, namespace
from jaxj.estimator import resolution
from jaxj.estimator.hessian import Cells, Vector
from jaxj.estimator.penalties import PenaltyFunction, make_penalty
from jaxj.estimator.problem import Problem
from jaxj.estimator.smoothing import Evidence
from jaxj.estimator.summary import Summary
from jaxj.estimator.whitening import whitening_of
from jaxj.mesh import Mesh


class Formulation(NamedTuple):
    problem: Problem
    evidence: Evidence
    start: Vector  # NaN if there is no solution
    shift: Float[Array, ""]  # φ − ψ


def formulate(
    summary: Summary, smoothing: Float[Array, ""], penalty: str | PenaltyFunction
) -> Formulation:
    """Raises an error if the problem has no solution, unless something is traced."""
    xp, mesh, total = namespace(summary), summary.mesh, summary.total_weight
    # The sums are scaled before they are rounded to the mesh's dtype, whose range may be small.
    with np.errstate(all="ignore"):
        gaps = resolution.typical_gaps(mesh, summary._histograms / total)
        parts = summary._moments / total, gaps, summary._weights.sample_size(xp)
    moments, gaps, size = (part.astype(mesh.vertices.dtype) for part in parts)
    result, usable, starved = _formulate(
        mesh, moments, gaps, size, summary._faults == 0, smoothing, penalty
    )
    if is_traced(usable, starved):
        return result
    if not usable:
        raise ValueError(
            "On this mesh the data are empty, invalid, or collinear to within rounding. Supply "
            "distinct points that span every dimension, or a mesh that is closer around them."
        )
    if (mask := np.asarray(starved)).any():
        raise ValueError(
            f"With smoothing=0 the likelihood has no maximum: there is no data near "
            f"{describe_rows(mask, 'vertices')}. Use a positive smoothing, or a coarser mesh."
        )
    return result


@functools.partial(jax.jit, static_argnames="penalty")
def _formulate(
    mesh: Mesh,
    moments: Cells,
    gaps: Float[Array, " d"],
    size: Float[Array, ""],
    clean: Bool[Array, ""],
    smoothing: Float[Array, ""],
    penalty: str | PenaltyFunction,
) -> tuple[Formulation, Bool[Array, ""], Bool[Array, " vertices"]]:
    """Also returns whether the data are usable, and the vertices that would go to −inf."""
    whitening = whitening_of(mesh, moments, lax.stop_gradient(size))
    shift = whitening.log_scale + mesh._frame.log_scale
    sizes = jnp.exp(mesh._log_determinants() - shift)
    weights = mesh._gather_corners(moments.sum(2))
    roughness = make_penalty(penalty, mesh, whitening.factor)
    problem = Problem(mesh, sizes, weights, roughness, smoothing)

    units = abs(mesh._frame.colouring).max(0)  # kept apart, since their squares may underflow
    colouring = matmul(whitening.factor.T, mesh._frame.colouring / units[None])
    deviations = units * jnp.linalg.norm(colouring, axis=0)
    evidence = Evidence(moments, size, (gaps / deviations).max())
    # A point on a facet gives the opposite corner a weight that is only rounding.
    shares = jnp.broadcast_to(moments.sum((1, 2))[:, None], mesh.simplices.shape)
    noise = 32 * jnp.finfo(weights.dtype).eps * mesh._gather_corners(shares)
    starved = (weights <= noise) & ~problem.unused & (smoothing == 0)
    usable = clean & whitening.full_rank & (smoothing >= 0)

    # Student's t is a safe start for tails of any weight. It need only be roughly normalized.
    bowl = -(3 + mesh.dim) / 2 * jnp.log1p(whitening.squared_radii(mesh._local()) / 3)
    mass = (sizes * jnp.exp(bowl[mesh.simplices].mean(1))).sum() / math.factorial(mesh.dim)
    start = jnp.where(usable & ~starved.any(), bowl - jnp.log(mass), jnp.nan)
    return Formulation(problem, evidence, start, shift), usable, starved
