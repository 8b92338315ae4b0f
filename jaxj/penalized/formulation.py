"""From a summary to a problem in whitened coordinates, and a place to start."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxj._arrays import cast, held_still, is_traced, matmul, namespace, to_host
from jaxj._inputs import describe_rows
from jaxj.data import resolution, spread
from jaxj.data.summary import Summary
from jaxj.mesh import Mesh
from jaxj.penalized.penalties.interface import Recipe, Scalar, Setting, Vector
from jaxj.penalized.selection.leave_one_out import Observed
from jaxj.penalized.solver.hessian import Cells
from jaxj.penalized.solver.problem import Problem


class Formulation(NamedTuple):
    setting: Setting
    problem: Problem
    observed: Observed
    start: Vector  # NaN if there is no solution
    shift: Scalar  # φ − ψ


class _Shares(NamedTuple):
    """A summary's sums over its total weight."""

    moments: Cells
    gaps: Float[Any, " d"]
    size: Scalar
    clean: Bool[Any, ""]


def formulate(
    summary: Summary, size: Scalar, smoothing: Scalar, recipe: Recipe, on_host: bool
) -> Formulation:
    """Raises an error if the problem has no solution, unless something is traced."""
    mesh = summary.mesh
    total = summary.total_weight
    # The sums are scaled before they are rounded to the mesh's dtype, whose range may be small.
    with np.errstate(all="ignore"):
        gaps = resolution.typical_gaps(mesh.mapping, summary.sums.histograms / total)
        shares = _Shares(summary.sums.moments / total, gaps, size, summary.sums.faults == 0)
    if on_host:
        result, usable, starved = _pose(mesh, *to_host((shares, smoothing, recipe)))
    else:
        result, usable, starved = _compiled_pose(
            mesh, *cast((shares, smoothing), mesh.dtype), recipe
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


def _pose(
    mesh: Mesh, shares: _Shares, smoothing: Scalar, recipe: Recipe
) -> tuple[Formulation, Bool[Any, ""], Bool[Any, " vertices"]]:
    """Also returns whether the data are usable, and the vertices that would go to −inf."""
    mapping = mesh.mapping
    xp = namespace(mapping)
    ellipsoid, full_rank = spread.ellipsoid_of(mapping, shares.moments, held_still(shares.size))
    setting = Setting(mesh, ellipsoid)
    penalty = recipe.build(setting)
    problem = Problem.on(mapping, setting.shift, shares.moments.sum(2), penalty, smoothing)
    observed = Observed(shares.moments, shares.size, (shares.gaps / _deviations(setting)).max())

    # A point on a facet gives the opposite corner a weight that is only rounding.
    nearby = xp.broadcast_to(shares.moments.sum((1, 2))[:, None], problem.cells.shape)
    noise = 32 * float(np.finfo(mesh.dtype).eps) * problem.sum_at_vertices(nearby)
    starved = (problem.vertex_weights <= noise) & ~problem.unused & (smoothing == 0)
    usable = shares.clean & full_rank & (smoothing >= 0)
    start = penalty.start(_bowl(setting, problem), setting.shift)
    start = xp.where(usable & ~starved.any(), start, np.nan)
    return Formulation(setting, problem, observed, start, setting.shift), usable, starved


_compiled_pose = jax.jit(_pose)


def _deviations(setting: Setting) -> Float[Any, " d"]:
    """Of each column, in the user's units."""
    to_user = setting.mesh.mapping.frame.colouring
    units = abs(to_user).max(0)  # kept apart, since their squares may underflow
    colouring = matmul(setting.ellipsoid.colouring, to_user / units[None])
    return units * (colouring**2).sum(0) ** 0.5


def _bowl(setting: Setting, problem: Problem) -> Vector:
    """Student's t is a safe start for tails of any weight. It need only be roughly normalized."""
    xp = problem.xp
    mapping = setting.mesh.mapping
    squared_radii = setting.ellipsoid.squared_radii(mapping.local())
    bowl = -(3 + mapping.dim) / 2 * xp.log1p(squared_radii / 3)
    mass = (problem.sizes * xp.exp(bowl[problem.cells].mean(1))).sum()
    return bowl - xp.log(mass / math.factorial(mapping.dim))
