"""From a summary to a finished `Fit`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxj._arrays import (
    dot,
    held_still,
    is_on_host,
    is_traced,
    matmul,
    namespace,
    to_device,
    to_host,
)
from jaxj.data.summary import Summary
from jaxj.density import Density
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit, SmoothingPath
from jaxj.linalg.dense import one_thread
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.formulation import Formulation, formulate
from jaxj.penalized.options import Options
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.penalized.posterior import Laplace
from jaxj.penalized.selection.leave_one_out import Search, search_smoothing
from jaxj.penalized.solver.minimize import Solution, Stopping, differentiable, minimize


def solve(summary: Summary, size: Scalar, options: Options) -> Fit:
    """Solve in NumPy where that can be done, and otherwise in one compiled program."""
    options = options._replace(recipe=options.recipe.closed_over(summary.mesh))
    numbers = summary, size, options.smoothing, options.recipe, options.tol, options.max_steps
    if options.optimizer is None and options.recipe.runs_in_numpy and is_on_host(numbers):
        with one_thread(), np.errstate(all="ignore"):
            return _solve(summary, size, options, on_host=True)
    result = _solve(summary, size, options, on_host=False)
    has_defaults = options.optimizer is None and options.max_steps is None
    if is_traced(result) or result.converged or not has_defaults:
        return result
    return _solve_in_float64(summary, size, options) if summary.mesh.dtype == np.float32 else result


def _solve_in_float64(summary: Summary, size: Scalar, options: Options) -> Fit:
    """For a problem that is too stiff for float32."""
    mesh = summary.mesh
    with jax.enable_x64(True):
        exact = Mesh(mesh.mapping.vertices(), mesh.simplices, periodic=mesh.periodic)
        result = _solve(Summary(exact, summary.sums), size, options, on_host=False)
        values = np.asarray(result.density.values)
        figures = Figures(*(getattr(result, name) for name in Figures._fields))
        figures = to_host(figures)
    return as_fit(mesh, values, figures)


def _solve(summary: Summary, size: Scalar, options: Options, on_host: bool) -> Fit:
    mesh = summary.mesh
    optimizer = options.optimizer
    stopping = to_host(options.stopping(mesh.dtype)) if on_host else options.stopping(mesh.dtype)
    smoothing = 1.0 if options.smoothing is None else options.smoothing
    smoothing = namespace(smoothing).asarray(smoothing, float if on_host else mesh.dtype)
    posed = formulate(summary, size, smoothing, options.recipe, on_host)
    traced = is_traced(posed, stopping)
    problem, observed, start = held_still((posed.problem, posed.observed, posed.start))

    path = None
    if options.smoothing is None:
        shown = options.progress and not traced
        with progress_bar(shown, "Choosing the smoothing", "fits") as report:
            search = search_smoothing(problem, observed, start, stopping, optimizer, report)
        solution = search.latest
        path = path_of(search, held_still(posed.shift))
        posed = posed._replace(problem=posed.problem.with_smoothing(search.smoothing))
    else:
        run = minimize if on_host else _compiled_minimize
        solution = run(problem, start, stopping, optimizer)
    finish = conclude if on_host else _compiled_conclude
    values, figures = finish(posed, solution, stopping, traced, optimizer is None)
    return as_fit(mesh, values, figures._replace(path=path))


_compiled_minimize = jax.jit(minimize, static_argnums=3)


def path_of(search: Search, shift: Scalar) -> SmoothingPath:
    """With scores in the user's units, and padded with NaN only if its length is traced."""
    if is_traced(search):
        path = search.path._replace(score=search.path.score - shift)
        made = jnp.arange(len(path.score)) < search.fits
        return jax.tree.map(lambda column: jnp.where(made, column, jnp.nan), path)
    path = jax.tree.map(lambda column: column[: int(search.fits)], to_host(search.path))
    return path._replace(score=path.score - float(shift))


class Figures(NamedTuple):
    """The fields of a `Fit` after its density."""

    converged: Bool[Any, ""]
    steps: Any
    log_likelihood: Scalar
    smoothing: Scalar
    path: SmoothingPath | None
    penalty: Penalty
    effective_size: Scalar


def conclude(
    posed: Formulation, solution: Solution, stopping: Stopping, traced: bool, by_newton: bool
) -> tuple[Vector, Figures]:
    """ψ, normalized and in the user's units, and what there is to say of it."""
    mapping = posed.setting.mesh.mapping
    problem = posed.problem.with_softness(stopping.softness)
    values = differentiable(problem, solution.values) if traced else solution.values
    values = integrals.normalized(mapping, values)
    log_likelihood = dot(problem.vertex_weights, values)
    converged = solution.converged & problem.xp.isfinite(log_likelihood)
    if by_newton and problem.penalty.frees_affine_functions:
        converged &= _has_the_sample_mean(
            *held_still((mapping, values, problem.vertex_weights)), stopping.tol
        )
    size = posed.observed.size
    penalty = problem.penalty.detached()
    return values, Figures(
        converged, solution.steps, log_likelihood, problem.smoothing, None, penalty, size
    )


_compiled_conclude = jax.jit(conclude, static_argnums=(3, 4))


def as_fit(mesh: Mesh, values: Vector, figures: Figures) -> Fit:
    fields = to_device(figures, mesh.dtype)._asdict()
    return Fit(_density(mesh, values), uncertainty=Laplace(), **fields)


def _density(mesh: Mesh, values: Vector) -> Density:
    """`Density` refuses concrete values that are not finite. A fit that diverged keeps them."""
    values = to_device(values, mesh.dtype)
    if is_traced(values) or np.isfinite(np.asarray(values)).all():
        return Density(mesh, values)
    return eqx.tree_at(lambda each: each.values, Density(mesh, jnp.zeros_like(values)), values)


def _has_the_sample_mean(
    mapping: Mapping, values: Vector, weights: Vector, tol: Scalar
) -> Bool[Any, ""]:
    """The optimum has. Newton's steps can also be small because rounding has stalled them."""
    xp = namespace(values)
    free = np.flatnonzero(np.logical_not(mapping.topology.periodic))
    to_user = mapping.frame.colouring / abs(mapping.frame.colouring).max(0, keepdims=True)
    axes = to_user[:, free] if len(free) < mapping.dim else xp.eye(mapping.dim, dtype=values.dtype)
    coordinates = matmul(mapping.local(), axes)
    mean = matmul(weights, coordinates)
    deviations = matmul(weights, (coordinates - mean[None]) ** 2) ** 0.5
    fitted = matmul(matmul(*integrals.shares_and_centres(mapping, values)), axes)
    tol = xp.maximum(tol, float(np.finfo(mapping.dtype).eps) ** (1 / 3) / 5)
    return (abs(fitted - mean) <= tol * deviations).all()
