"""From a summary to a finished `Fit`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxj._arrays import is_traced, matmul, namespace, to_device
from jaxj.density import Density
from jaxj.estimator.descent import Solution, Stopping, differentiable, minimize
from jaxj.estimator.formulation import Formulation, formulate
from jaxj.estimator.options import Options
from jaxj.estimator.progress import progress_bar
from jaxj.estimator.result import Fit, SmoothingPath
from jaxj.estimator.smoothing import search_smoothing
from jaxj.estimator.summary import Summary
from jaxj.mesh import Mesh


def solve(summary: Summary, options: Options) -> Fit:
    """Solve in the mesh's dtype, and again in float64 if the problem is too stiff for float32."""
    result, mesh = _solve(summary, options), summary.mesh
    by_default = options.optimizer is None and options.max_steps is None
    if is_traced(result) or result.converged or not by_default or mesh.vertices.dtype != np.float32:
        return result
    with jax.enable_x64(True):
        exact = Mesh._with_dtype(
            mesh._exact_vertices(), np.asarray(mesh.simplices), np.dtype(float)
        )
        result = jax.device_get(_solve(dataclasses.replace(summary, mesh=exact), options))
    result = to_device(result, mesh.vertices.dtype)
    result.density.mesh = mesh
    return result


def _solve(summary: Summary, options: Options) -> Fit:
    smoothing, penalty, optimizer = options.smoothing, options.penalty, options.optimizer
    dtype, automatic = summary.mesh.vertices.dtype, isinstance(smoothing, str)
    stopping = options.stopping(dtype)
    posed = formulate(
        summary, namespace(smoothing).asarray(1 if automatic else smoothing, dtype), penalty
    )
    traced = is_traced(posed, stopping)
    problem, evidence, start, _ = lax.stop_gradient(posed) if traced else posed

    path, fits = None, 0
    if automatic:
        with progress_bar(
            options.progress and not traced, "Choosing the smoothing", "fits"
        ) as report:
            search = search_smoothing(problem, evidence, start, stopping, optimizer, report)
        solution, path, fits = search.latest, search.path, 0 if traced else int(search.fits)
        posed = posed._replace(problem=posed.problem.with_smoothing(search.smoothing))
    else:
        solution = _minimize(problem, start, stopping, optimizer)
    check_mean = optimizer is None and not callable(penalty)
    result = _conclude(posed, solution, path, stopping, traced, check_mean)
    if traced:
        return result
    # Hand back the caller's own mesh, and a path with no padding.
    result.density.mesh = summary.mesh
    path = jax.tree.map(lambda column: jax.device_put(np.asarray(column)[:fits]), result.path)
    return dataclasses.replace(result, path=path)


_minimize = jax.jit(minimize, static_argnames="optimizer")


@functools.partial(jax.jit, static_argnames=("traced", "check_mean"))
def _conclude(
    posed: Formulation,
    solution: Solution,
    path: SmoothingPath | None,
    stopping: Stopping,
    traced: bool,
    check_mean: bool,
) -> Fit:
    problem, values = posed.problem.with_softness(stopping.softness), solution.values
    if traced:
        values = differentiable(problem, values)
    density = Density(problem.mesh, values)
    log_likelihood = (problem.vertex_weights * density.values).sum()
    converged = solution.converged & jnp.isfinite(log_likelihood)
    if check_mean:
        converged &= _has_the_sample_mean(
            *lax.stop_gradient((density, problem.vertex_weights)), stopping.tol
        )
    if path is not None:
        path = path._replace(score=path.score - lax.stop_gradient(posed.shift))
    return Fit(density, converged, solution.steps, log_likelihood, problem.smoothing, path)


def _has_the_sample_mean(
    density: Density, weights: Float[Array, " vertices"], tol: Array
) -> Bool[Array, ""]:
    """The optimum has. Newton's steps can also be small because rounding has stalled them."""
    local = density.mesh._fixed_local
    mean = matmul(weights, local)
    deviations = matmul(weights, (local - mean[None]) ** 2) ** 0.5
    tol = jnp.maximum(tol, jnp.finfo(weights.dtype).eps ** (1 / 3) / 5)
    return (abs(matmul(*density._pieces()) - mean) <= tol * deviations).all()
