"""From observations on a mesh to a finished `Fit`: formulate, select, optimize and conclude.

The same code runs in NumPy, or compiled if it is traced or goes to an accelerator. Either way the
selection and the optimization are in float64, because a graded mesh is too stiff for float32.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxj.backend.arrays import cast, is_traced, stop_gradient, to_host
from jaxj.backend.compile import always_compiled
from jaxj.backend.devices import on_the_host
from jaxj.backend.precision import as_in_numpy, in_float64
from jaxj.backend.sharding import left_to_xla
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import in_double_precision
from jaxj.penalized import placement
from jaxj.penalized.conclusion import as_fit, conclude
from jaxj.penalized.formulation import formulate
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.optimum import Method, optimize
from jaxj.penalized.options import Options

# Vertices, up to which XLA may work out as it compiles all that depends on a constant mesh alone.
# That spares it a twelfth of its kernels, but takes a second for every 3,000 vertices.
_MOST_FOLDED = 2500


def solve(mesh: Mesh, data: Observations, options: Options) -> Fit:
    spec = options.spec.for_mesh(mesh)
    options = options._replace(spec=spec)
    numbers = mesh, data, options.smoothing, spec, options.tol, options.max_steps
    if spec.runs_in_numpy and not is_traced(numbers):
        with one_thread(), np.errstate(all="ignore"):
            if placement.goes_to(options.device, mesh.chart.topology.graph, data):
                return _solve_on_the_device(mesh, data, options)
            return _solve_in_numpy(mesh, data, options)
    result = _solve_compiled(mesh, data, options)
    is_final = spec.runs_in_numpy or mesh.dtype == np.float64 or options.max_steps is not None
    if is_final or is_traced(result) or result.converged:
        return result
    # A user's penalty is computed in the mesh's dtype, and this one is too stiff for float32.
    with jax.enable_x64(True):
        result = to_host(_solve_compiled(in_double_precision(mesh), data, options))
    return as_fit(mesh, result.density.values, result)


def _solve_in_numpy(mesh: Mesh, data: Observations, options: Options) -> Fit:
    data, smoothing, spec, stoppings = to_host(_numbers(mesh, data, options))
    posed = formulate(mesh, data, smoothing, spec)
    posed.check()
    is_shown = options.progress and options.smoothing is None
    with _progress(is_shown) as report, on_the_host():
        arguments = mesh.chart, posed, data.size, stoppings, _method(options)
        optimum = optimize(*arguments, report if is_shown else None)
    return as_fit(mesh, *conclude(mesh, posed, data, spec, optimum, stoppings[0], traced=False))


def _solve_on_the_device(mesh: Mesh, data: Observations, options: Options) -> Fit:
    """All in float64, as in NumPy. ψ stays there, and so draws its bands and evidence there."""
    with jax.default_device(options.device):
        with as_in_numpy():
            numbers = cast(_numbers(mesh, data, options), np.dtype(float))
            exact, numbers = jax.device_put((in_double_precision(mesh), numbers), options.device)
            values, figures = to_host(_values_and_figures(exact, numbers, options))
        values = jax.device_put(cast(values, mesh.dtype))
    return as_fit(mesh, values, figures)


def _solve_compiled(mesh: Mesh, data: Observations, options: Options) -> Fit:
    numbers = cast(_numbers(mesh, data, options), mesh.dtype)
    run = functools.partial(_values_and_figures, options=options)
    return as_fit(mesh, *left_to_xla(run, jax.P(), mesh, numbers))


def _values_and_figures(mesh: Mesh, numbers: tuple[Any, ...], options: Options) -> tuple[Any, Fit]:
    data, smoothing, spec, stoppings = numbers
    if is_traced(numbers) and mesh.chart.topology.graph.count > _MOST_FOLDED:
        mesh = jax.lax.optimization_barrier(mesh)
    posed = _compiled_formulate(mesh, data, smoothing, spec)
    posed.check()
    traced = is_traced(posed, stoppings)
    method = _method(options)
    arguments = stop_gradient((mesh.chart, posed, data.size, stoppings))
    if options.progress and method.chooses and not is_traced(mesh, numbers, posed):
        with _progress(True) as report:
            optimum = cast(optimize(*arguments, method, report), mesh.dtype)
    elif spec.runs_in_numpy:
        run = functools.partial(_compiled_optimize, method=method)
        optimum = in_float64(run, mesh.dtype, *arguments)
    else:
        optimum = _compiled_optimize(*arguments, method=method)
    return _compiled_conclude(mesh, posed, data, spec, optimum, stoppings[0], traced)


def _numbers(mesh: Mesh, data: Observations, options: Options) -> tuple[Any, ...]:
    smoothing = 1.0 if options.smoothing is None else 1.0 * options.smoothing
    return data, smoothing, options.spec, options.stoppings(mesh.dtype)


def _method(options: Options) -> Method:
    chooses = options.smoothing is None
    return Method(chooses, chooses and options.spec.is_adaptable, options.optimizer)


_progress = functools.partial(progress_bar, title="Choosing the smoothing", unit="fits")
_compiled_formulate = always_compiled(formulate)
_compiled_optimize = always_compiled(optimize, static_argnames="method")
_compiled_conclude = always_compiled(conclude, static_argnames="traced")
