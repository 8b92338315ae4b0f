"""The fit with no options: on the default mesh, with a penalty adapted to the sample."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxj._arrays import to_host
from jaxj.data.cells import Scatter
from jaxj.data.summary import Summary
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit
from jaxj.geometry.facets import rows_as_matrix
from jaxj.geometry.whitening import Ellipsoid
from jaxj.mesh import integrals
from jaxj.mesh.mapping import Mapping
from jaxj.penalized import solve
from jaxj.penalized.formulation import Formulation, formulate
from jaxj.penalized.options import Options
from jaxj.penalized.penalties import Setting
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.selection import evidence, leave_one_out
from jaxj.penalized.selection.prior import Prior
from jaxj.penalized.selection.survey import Survey
from jaxj.penalized.solver.minimize import minimize


def fit_automatically(survey: Survey, summary: Summary, options: Options) -> Fit:
    mesh = summary.mesh
    mapping = mesh.mapping
    stopping = to_host(options.stopping(mesh.dtype))
    reweigh, size = _vertex_weights(survey, summary)
    plain = formulate(summary, size, np.float64(1), options.recipe, on_host=True)
    if plain.problem.layout is None:
        return solve.solve(summary, size, options)

    if survey.ties.are_exact:  # the summary's histograms can take a narrow cluster for a tie
        plain = plain._replace(observed=plain.observed._replace(gap=np.float64(0)))
    centre, _ = mapping.frame.to_local(survey.ellipsoid.centre)
    setting = Setting(mesh, Ellipsoid(centre, survey.ellipsoid.colouring @ mapping.frame.whitening))
    prior = Prior.of(survey, setting)
    guess = survey.pilot.log_density(setting.ellipsoid.whiten(mapping.local()))
    start = integrals.normalized(mapping, guess) + plain.shift
    free = 1 + mapping.topology.periodic.count(False)
    rough = dataclasses.replace(plain.problem, is_rough=True)
    with progress_bar(options.progress, "Choosing the smoothing", "fits") as report:
        adapted = evidence.adapt(rough, prior, start, size, free, stopping, reweigh, report)
        solution = minimize(
            dataclasses.replace(adapted.problem, is_rough=False), adapted.values, stopping
        )
        path, steps = leave_one_out.match_smoothing(
            rough, plain.observed, solution.values, adapted.freedom, free, stopping, report
        )
    solution = solution._replace(steps=solution.steps + adapted.steps + steps)
    posed = _on_the_recorded_rows(plain, adapted, solution.values, path.smoothing[-1])
    values, figures = solve.conclude(posed, solution, stopping, traced=False, by_newton=True)
    path = path._replace(score=path.score - plain.shift)
    return solve.as_fit(mesh, values, figures._replace(path=path))


def _vertex_weights(survey: Survey, summary: Summary) -> tuple[Callable[[Vector], Vector], float]:
    """The data's vertex weights as a function of the fit, and the sample size behind them.

    They depend on the fit where rows were rounded: each then counts throughout its cell.
    """
    mapping = summary.mesh.mapping
    twins = mapping.topology.twins
    corner_weights = summary.sums.moments.sum(2) / summary.total_weight
    recorded = np.bincount(twins[mapping.simplices].ravel(), corner_weights.ravel(), len(twins))
    ties = survey.ties
    is_whole = ties.sketch.rate == 1
    if ties.are_exact or not (is_whole or ties.is_coarse(survey.sample)):
        return lambda values: recorded, survey.size
    size = survey.size if is_whole else min(survey.size, ties.sketch.counts.sum())
    return _spread_over_cells(mapping, survey.scatter, recorded), size


def _spread_over_cells(
    mapping: Mapping, scatter: Scatter, recorded: Vector
) -> Callable[[Vector], Vector]:
    twins = mapping.topology.twins
    simplex, barycentric = mapping.locate(mapping.query(scatter.points))
    matrix = rows_as_matrix(twins[mapping.simplices[simplex]], np.asarray(barycentric), len(twins))
    offsets = mapping.vertex_offsets()[:, np.logical_not(mapping.topology.periodic)]

    def reweigh(values: Vector) -> Vector:
        return _with_the_mean_of(recorded, matrix.T @ scatter.following(matrix @ values), offsets)

    return reweigh


def _with_the_mean_of(
    recorded: Vector, weights: Vector, coordinates: Float[np.ndarray, "vertices k"]
) -> Vector:
    """The weights, tilted very slightly, so that the fit keeps the sample's mean."""
    weights = weights / weights.sum()
    if coordinates.shape[1] == 0:
        return weights
    z = Ellipsoid.of(coordinates, weights).whiten(coordinates)
    return weights * (1 + z @ (recorded @ z))


def _on_the_recorded_rows(
    plain: Formulation, adapted: evidence.Adapted, values: Vector, smoothing: Scalar
) -> Formulation:
    """The same problem, with the plain smoothing as its own and all else inside its penalty."""
    penalty = adapted.penalty
    moved = plain.problem.vertex_weights - adapted.problem.vertex_weights
    penalty = dataclasses.replace(
        penalty,
        weights=penalty.weights / smoothing,
        tilt=moved / smoothing,
        smoothing=smoothing,
        solution=values - plain.shift,
    )
    problem = dataclasses.replace(plain.problem, penalty=penalty, smoothing=smoothing)
    return plain._replace(problem=problem)
