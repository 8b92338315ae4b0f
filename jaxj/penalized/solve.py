"""From observations on a mesh to a finished `Fit`: formulate, select, optimize and conclude.

The same code runs in NumPy for concrete arrays on a CPU, and compiled otherwise. Either way the
selection and the optimization are in float64, because a graded mesh is too stiff for float32.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Int

from jaxj._arrays import cast, held_still, is_traced, namespace, to_host
from jaxj._precision import in_float64
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit, SmoothingPath
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.conclusion import Optimum, as_fit, conclude
from jaxj.penalized.formulation import Formulation, formulate
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.options import Options
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.reference import Reference
from jaxj.penalized.selection import search
from jaxj.penalized.selection.adaptation import Adaptation, equivalent_smoothing
from jaxj.penalized.solver.descent import descend
from jaxj.penalized.solver.minimize import Stopping, minimize


class _Method(NamedTuple):
    """The options that shape a compiled program."""

    selects: bool
    adapts: bool
    optimizer: optax.GradientTransformation | None


def solve(mesh: Mesh, data: Observations, options: Options, on_host: bool) -> Fit:
    """`on_host` is a wish, which a traced argument or a user's own penalty overrides."""
    recipe = options.recipe.for_mesh(mesh)
    options = options._replace(recipe=recipe)
    numbers = mesh, data, options.smoothing, recipe, options.tol, options.max_steps
    if on_host and recipe.runs_in_numpy and not is_traced(numbers):
        with one_thread(), np.errstate(all="ignore"):
            return _solve_on_host(mesh, data, options)
    result = _solve_compiled(mesh, data, options)
    is_final = recipe.runs_in_numpy or mesh.dtype == np.float64 or options.max_steps is not None
    if is_final or is_traced(result) or result.converged:
        return result
    # A user's penalty is computed in the mesh's dtype, and this one is too stiff for float32.
    with jax.enable_x64(True):
        exact = Mesh(mesh.mapping.vertices(), mesh.simplices, periodic=mesh.periodic)
        result = _solve_compiled(exact, data, options)
        values, figures = to_host((result.density.values, dataclasses.replace(result, density=None)))
    return as_fit(mesh, values, figures)


def _solve_on_host(mesh: Mesh, data: Observations, options: Options) -> Fit:
    data, smoothing, recipe, stoppings = to_host(_numbers(mesh, data, options))
    posed = formulate(mesh, data, smoothing, recipe)
    posed.check()
    method = _method(options)
    with progress_bar(options.progress and method.selects, "Choosing the smoothing", "fits") as report:
        optimum = _optimize(mesh.mapping, posed, data.size, stoppings, method, report)
    return as_fit(mesh, *conclude(posed, data, recipe, optimum, stoppings[0], False))


def _solve_compiled(mesh: Mesh, data: Observations, options: Options) -> Fit:
    data, smoothing, recipe, stoppings = cast(_numbers(mesh, data, options), mesh.dtype)
    posed = _compiled_formulate(mesh, data, smoothing, recipe)
    posed.check()
    traced = is_traced(posed, stoppings)
    method = _method(options)
    arguments = held_still((_mapping_of(mesh), posed._replace(setting=posed.setting._replace(mesh=None)), data.size, stoppings))
    shown = options.progress and method.selects and not traced
    with progress_bar(shown, "Choosing the smoothing", "fits") as report:
        if not recipe.runs_in_numpy and shown:
            optimum = _optimize(*arguments, method, report)
        elif not recipe.runs_in_numpy:
            optimum = _compiled_optimize(*arguments, method)
        else:
            optimize = functools.partial(_compiled_optimize, method=method)
            optimum = in_float64(optimize, mesh.dtype, *arguments)
    return as_fit(mesh, *_compiled_conclude(posed, data, recipe, optimum, stoppings[0], traced))


def _mapping_of(mesh: Mesh) -> Mapping:
    return mesh.mapping


def _numbers(mesh: Mesh, data: Observations, options: Options) -> tuple[Any, ...]:
    smoothing = 1.0 if options.smoothing is None else 1.0 * options.smoothing
    return data, smoothing, options.recipe, options.stoppings(mesh.dtype)


def _method(options: Options) -> _Method:
    selects = options.smoothing is None
    return _Method(selects, selects and options.recipe.is_adaptable, options.optimizer)


def _optimize(
    mapping: Mapping,
    posed: Formulation,
    size: Scalar,
    stoppings: tuple[Stopping, Stopping],
    method: _Method,
    report: Callable[..., None] = lambda **figures: None,
) -> Optimum:
    """Newton's method selects the penalty, and comes near the optimum for any other optimizer."""
    stopping, by_newton = stoppings
    problem = posed.problem
    if method.optimizer is not None:
        by_newton = by_newton.rough(problem.penalty)
    if method.selects:
        optimum = _select(mapping, posed, size, by_newton, method.adapts, report)
        problem = dataclasses.replace(problem, penalty=optimum.penalty or problem.penalty, smoothing=optimum.smoothing)
    else:
        optimum = Optimum(minimize(problem, posed.start, by_newton)[0])
    if method.optimizer is None:
        return optimum
    arguments = mapping.topology, dataclasses.replace(problem, layout=None), optimum.solution.values, size, stopping
    run = functools.partial(descend, optimizer=method.optimizer)
    if isinstance(posed.start, np.ndarray):
        solution = to_host(in_float64(run, np.dtype(float), *arguments))
    else:
        solution = run(*arguments)
    return optimum._replace(solution=solution._replace(steps=solution.steps + optimum.solution.steps))


def _select(
    mapping: Mapping, posed: Formulation, size: Scalar, stopping: Stopping, adapts: bool,
    report: Callable[..., None],
) -> Optimum:
    plain = posed.problem
    xp = plain.xp
    start = posed.start
    adaptation = None
    if adapts and plain.layout is not None and len(mapping.topology.hinges):
        reference = Reference.of(mapping, posed.setting.ellipsoid, posed.groups, size)
        adaptation = Adaptation.of(mapping, plain, reference)
        guess = reference.mixture.student_log_density(reference.vertices(mapping))
        guess -= guess.max()
        start = guess - xp.log(plain.mass_bound(guess)) + 0 * start
    nullity = 1 + mapping.topology.periodic.count(False) * plain.penalty.frees_affine_functions
    typical_density = (plain.likelihood.value_and_gradient(start)[1] * xp.exp(posed.start)).sum()
    least = plain.penalty.least_smoothing(typical_density, posed.tie_gap)
    task = search.Task(plain, adaptation, size, nullity, least, stopping)
    found = search.run(task, start, report)

    problem = task.posed(found)
    if adaptation is None:
        return Optimum(found.solution, problem.smoothing, None, found.path, found.rounds, found.has_settled)
    # Only the product of the smoothing and the weights counts, so the smoothing is free to be the
    # one that would suit the plain penalty.
    smoothing = xp.maximum(equivalent_smoothing(plain, found.solution.values, size), least)
    ratio = smoothing / problem.smoothing
    penalty = dataclasses.replace(problem.penalty, weights=problem.penalty.weights / ratio)
    path = found.path._replace(smoothing=smoothing * (found.path.smoothing / problem.smoothing))
    return Optimum(found.solution, smoothing, penalty, path, found.rounds, found.has_settled)


_compiled_formulate = jax.jit(formulate)
_compiled_optimize = jax.jit(_optimize, static_argnames="method")
_compiled_conclude = jax.jit(conclude, static_argnames="traced")
