"""From an optimum to a `Fit`: the normalized density, its derivatives, and its status."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxj.backend.arrays import cast, is_traced, stop_gradient, to_device
from jaxj.density.density import already_normalized
from jaxj.fitting.result import Fit, SmoothingPath
from jaxj.fitting.status import Status, equals, first_of
from jaxj.mesh import Mesh, integrals
from jaxj.penalized.diagnosis import Diagnosis
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.likelihood import pieces
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.optimum import Optimum
from jaxj.penalized.penalties.fitted import FittedPenalty
from jaxj.penalized.penalties.interface import PenaltySpec, Scalar, Vector
from jaxj.penalized.posterior import Laplace
from jaxj.penalized.solver.minimize import Stopping, differentiable


def conclude(
    mesh: Mesh,
    posed: Formulation,
    data: Observations,
    spec: PenaltySpec,
    optimum: Optimum,
    stopping: Stopping,
    traced: bool,
) -> tuple[Vector, Fit]:
    """ψ, normalized and in the user's units, and a `Fit` that has all but its density."""
    chart = mesh.chart
    solution, choice = optimum
    problem = optimum.problem(posed.problem).with_softness(stopping.softness)
    values = differentiable(problem, solution.values) if traced else solution.values
    values = values - stop_gradient(values[problem.simplices].max())
    masses = problem.vertex_masses(values)
    _, weights = problem.likelihood.value_and_gradient(values)
    values = (values - problem.xp.log(masses.sum()))[chart.topology.twins] - posed.shift
    was_chosen = choice is not None or spec.own_smoothing is not None
    if was_chosen and chart.topology.piece_count > 1:
        fitted = problem.xp.exp(integrals.log_masses(chart, values))
        shifts = pieces.shifts(chart, posed.completed, fitted, data.size)
        values = integrals.normalized(chart, values + shifts)
    log_likelihood = data.log_likelihood(chart, values)

    as_solved = posed._replace(problem=problem)
    diagnosis = Diagnosis(*stop_gradient((chart, as_solved, masses / masses.sum(), weights)))
    status = diagnosis.why_it_stopped(solution, log_likelihood, stopping)
    converged = equals(status, Status.converged)
    if choice is not None:
        status = first_of((~converged, status), otherwise=diagnosis.why_to_doubt(choice, data.size))

    of_fitted = log_likelihood
    if data.rounding is not None or data.censoring is not None:
        of_fitted = problem.likelihood.value(values) + chart.mean_log_jacobian(data.recorded)
    penalty = FittedPenalty.of(
        chart,
        problem.penalty,
        problem.smoothing if was_chosen else None,
        stop_gradient(values),
        stop_gradient(data.rounding),
        stop_gradient(problem.likelihood.roughly().with_landmarks()),
        of_fitted,
    )
    path = None if choice is None else _in_users_units(choice.path, stop_gradient(posed.shift))
    figures = converged, solution.steps, log_likelihood, problem.smoothing, path, penalty, data.size
    return values, Fit(None, *figures, uncertainty=Laplace(), status=status)  # type: ignore[arg-type]


def as_fit(mesh: Mesh, values: Vector, figures: Fit) -> Fit:
    path = None if figures.path is None else _unpadded(figures.path)
    # Like a mesh's derived arrays, the penalty's stay where they are.
    penalty = cast(figures.penalty, mesh.dtype)
    rest: dict[str, Any] = {"density": None, "path": path, "penalty": None}
    figures = to_device(dataclasses.replace(figures, **rest), mesh.dtype)
    density = already_normalized(mesh, to_device(values, mesh.dtype))
    return dataclasses.replace(figures, density=density, penalty=penalty)


def _unpadded(path: SmoothingPath) -> SmoothingPath:
    """A traced path keeps its length, with NaN for the fits that were not made."""
    if is_traced(path):
        return jax.tree.map(lambda column: jnp.where(path.smoothing > 0, column, np.nan), path)
    is_made = np.asarray(path.smoothing) > 0
    return jax.tree.map(lambda column: np.asarray(column)[is_made], path)


def _in_users_units(path: SmoothingPath, shift: Scalar) -> SmoothingPath:
    return path._replace(score=path.score - shift)
