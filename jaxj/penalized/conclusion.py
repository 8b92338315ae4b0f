"""From an optimum to a `Fit`: the normalized density, its derivatives, and its status."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj import _tuning as tuning
from jaxj._arrays import held_still, is_traced, matmul, namespace, to_device, to_host
from jaxj.density import Density
from jaxj.fitting.result import Fit, SmoothingPath
from jaxj.fitting.status import Status, equals, first_of
from jaxj.mesh import Mesh
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.likelihood.observations import Observations, exact_likelihood
from jaxj.penalized.penalties.fitted import FittedPenalty
from jaxj.penalized.penalties.interface import Penalty, Recipe, Scalar, Vector
from jaxj.penalized.posterior import Laplace
from jaxj.penalized.solver.minimize import Solution, Stopping, differentiable


class Optimum(NamedTuple):
    """A solution, and what was selected for it. Each of those is None if it was given."""

    solution: Solution
    smoothing: Scalar | None = None
    penalty: Penalty | None = None
    path: SmoothingPath | None = None  # with zeros after the first `rounds` entries
    rounds: Int[Any, ""] | None = None
    has_settled: Bool[Any, ""] | None = None


def conclude(
    posed: Formulation,
    data: Observations,
    recipe: Recipe,
    optimum: Optimum,
    stopping: Stopping,
    traced: bool,
) -> tuple[Vector, Fit]:
    """ψ, normalized and in the user's units, and a `Fit` that has all but its density."""
    mapping = posed.setting.mesh.mapping
    was_selected = optimum.smoothing is not None
    problem = posed.problem
    if was_selected:
        penalty = optimum.penalty or problem.penalty
        problem = dataclasses.replace(problem, penalty=penalty, smoothing=optimum.smoothing)
    problem = problem.with_softness(stopping.softness)
    xp = problem.xp
    solution = optimum.solution
    values = differentiable(problem, solution.values) if traced else solution.values
    values = values - held_still(values[problem.simplices].max())
    masses = problem.vertex_masses(values)
    values = (values - xp.log(masses.sum()))[mapping.topology.twins]
    _, weights = problem.likelihood.value_and_gradient(values)
    masses, weights = held_still((masses / masses.sum(), weights))
    values = values - posed.shift
    log_likelihood = exact_likelihood(mapping, data.recorded).value(values)

    columns = matmul(held_still(mapping.local()), _to_columns(mapping))
    has_stalled = problem.penalty.frees_affine_functions & ~_has_the_mean(
        mapping, masses, weights, stopping.tol
    )
    stop = first_of(
        (~posed.has_solution, Status.invalid_data),
        (~xp.isfinite(log_likelihood), Status.not_finite),
        (~solution.converged, Status.max_steps_reached),
        (has_stalled, Status.stalled),
    )
    converged = equals(stop, Status.converged)
    status = stop
    if was_selected:
        assert optimum.has_settled is not None
        status = first_of(
            (~converged, stop),
            (~optimum.has_settled, Status.smoothing_unsettled),
            (posed.tie_gap > 0, Status.unread_ties),
            (_largest_gap(columns, masses, weights) > _allowed_gap(data.size), Status.misfit),
        )

    own_smoothing = optimum.smoothing if was_selected else None
    if not was_selected and recipe.own_smoothing is not None:
        own_smoothing = problem.smoothing
    is_built_in = problem.penalty.runs_in_numpy
    penalty = FittedPenalty(
        penalty=problem.penalty.detached(),
        vertices=mapping.shape.vertices if is_built_in else None,
        smoothing=own_smoothing,
        solution=held_still(values) if is_built_in and own_smoothing is not None else None,
        rounding=held_still(data.rounding) if is_built_in else None,
    )
    path = _path(optimum, held_still(posed.shift))
    figures = converged, solution.steps, log_likelihood, problem.smoothing, path, penalty, data.size
    return values, Fit(None, *figures, uncertainty=Laplace(), status=status)  # type: ignore[arg-type]


def as_fit(mesh: Mesh, values: Vector, figures: Fit) -> Fit:
    path = figures.path
    if path is not None and not is_traced(path):
        is_made = ~np.isnan(np.asarray(path.smoothing))
        path = jax.tree.map(lambda column: np.asarray(column)[is_made], path)
    figures = to_device(dataclasses.replace(figures, path=path), mesh.dtype)
    return dataclasses.replace(figures, density=_density(mesh, values))


def _density(mesh: Mesh, values: Vector) -> Density:
    """`Density` refuses concrete values that are not finite. A fit that diverged keeps them."""
    values = to_device(values, mesh.dtype)
    if is_traced(values) or np.isfinite(np.asarray(values)).all():
        return Density(mesh, values)
    return eqx.tree_at(lambda each: each.values, Density(mesh, jnp.zeros_like(values)), values)


def _path(optimum: Optimum, shift: Scalar) -> SmoothingPath | None:
    """With scores in the user's units, and padded with NaN."""
    if optimum.path is None:
        return None
    xp = namespace(optimum)
    path = optimum.path._replace(score=optimum.path.score - shift)
    is_made = xp.arange(len(path.score)) < optimum.rounds
    return jax.tree.map(lambda column: xp.where(is_made, column, np.nan), path)


def _to_columns(mapping: Mapping) -> Float[Any, "d d"]:
    """From local coordinates to the user's columns, each in units that cannot overflow."""
    return mapping.frame.colouring / abs(mapping.frame.colouring).max(0, keepdims=True)


def _has_the_mean(mapping: Mapping, masses: Vector, weights: Vector, tol: Scalar) -> Bool[Any, ""]:
    """Affine functions are free, so at the optimum the fit has the data's expected mean. Steps can
    also be small because rounding has stalled them."""
    xp = namespace(masses)
    free = np.flatnonzero(np.logical_not(mapping.topology.periodic))
    coordinates = held_still(mapping.local())
    if len(free) < mapping.dim:
        coordinates = matmul(coordinates, _to_columns(mapping)[:, free])
    centred = coordinates - matmul(weights, coordinates)[None]
    deviations = matmul(weights, centred**2) ** 0.5
    tol = xp.maximum(2 * tol, float(np.finfo(mapping.dtype).eps) ** (1 / 3) / 5)
    return (abs(matmul(masses, centred)) <= tol * deviations).all()


def _largest_gap(columns: Float[Any, "vertices d"], masses: Vector, weights: Vector) -> Scalar:
    """Kolmogorov's distance between the fit and the data, both lumped at the vertices."""
    xp = namespace(masses)
    return abs(xp.cumsum((masses - weights)[xp.argsort(columns, axis=0)], 0)).max()


def _allowed_gap(size: Scalar) -> Scalar:
    """Chance passes 2/√n once in 1,500 samples, and smoothing may add a little."""
    return tuning.MARGINAL_BIAS + 2 / size**0.5
