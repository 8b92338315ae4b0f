"""The one method of selection, from a formulated problem to the penalty that was chosen for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxj.fitting.result import SmoothingPath
from jaxj.mesh.chart import Chart
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.penalized.penalties.log_scale import LogScale
from jaxj.penalized.penalties.reference import Reference
from jaxj.penalized.selection import plain_smoothing, search
from jaxj.penalized.selection.adaptation import Adaptation
from jaxj.penalized.selection.intrinsic import IntrinsicAdaptation
from jaxj.penalized.solver.minimize import Solution, Stopping
from jaxj.penalized.solver.problem import Problem

# On that scale, the share of the degrees of freedom against which the search balances the penalty's
# energy. The evidence's own balance, 1, is better on smooth laws and worse on real rows.
FREEDOM_SHARE = 0.7


class Choice(NamedTuple):
    """The penalty is None unless it was adapted. The path is padded with zeros."""

    smoothing: Scalar
    penalty: Penalty | None
    path: SmoothingPath
    has_settled: Bool[Any, ""]


def choose(
    chart: Chart,
    posed: Formulation,
    size: Scalar,
    stopping: Stopping,
    adapts: bool,
    run: Callable[[search.Task, Vector], search.Search],
) -> tuple[Solution, Choice]:
    """Adapting needs the Hessian's factor. Without it, only the overall weight is chosen."""
    plain = posed.problem
    xp = plain.xp
    problem, adaptation, start = plain, None, posed.start
    if adapts and plain.layout is not None and len(chart.topology.hinges) > 0:
        problem, adaptation, start = _prepared(chart, posed, size)
    nullity = 1
    if plain.penalty.frees_affine_functions:
        has_tension = isinstance(adaptation, IntrinsicAdaptation)
        nullity = chart.topology.piece_count + (0 if has_tension else chart.free_slopes())
    _, weights = plain.likelihood.value_and_gradient(start)
    least = plain.penalty.least_smoothing((weights * xp.exp(posed.start)).sum(), posed.finest)
    smoothings = search.Smoothings(*plain.penalty.first_and_most_smoothing(size, start), least)
    share = 1.0 if adaptation is None or not _has_a_log_scale(chart, plain) else FREEDOM_SHARE
    task = search.Task(
        problem, adaptation, size, nullity, smoothings, stopping, share, posed.floors
    )
    found = run(task, start)

    chosen = task.posed(found)
    path = found.path
    if adaptation is None:
        return found.solution, Choice(chosen.smoothing, None, path, found.has_settled)
    # Only the product of the smoothing and the weights counts, so the smoothing is free to be the
    # one that would suit the plain penalty.
    smoothing = xp.maximum(plain_smoothing.estimate(plain, found.solution.values, size), least)
    assert isinstance(chosen.penalty, Curvature)
    penalty = chosen.penalty.scaled(chosen.smoothing / smoothing)
    path = path._replace(smoothing=smoothing * (path.smoothing / chosen.smoothing))
    return found.solution, Choice(smoothing, penalty, path, found.has_settled)


def _has_a_log_scale(chart: Chart, problem: Problem) -> bool:
    """Censored rows on a line do."""
    return chart.dim == 1 and problem.likelihood.landmarks() is not None


def _prepared(
    chart: Chart, posed: Formulation, size: Scalar
) -> tuple[Problem, Adaptation | IntrinsicAdaptation, Vector]:
    """The problem with the penalty that is to be adapted, how to adapt it, and where to start."""
    problem = posed.problem
    xp = problem.xp
    if chart.is_intrinsic:
        return problem, IntrinsicAdaptation.of(chart, posed, size), posed.start
    if _has_a_log_scale(chart, problem):
        scale = LogScale.of(chart, posed.groups, size)
        problem = problem.with_penalty(scale.plain(chart.stencils()))
        adaptation = Adaptation.on_a_log_scale(problem, scale)
        guess = scale.start()
    else:
        reference = Reference.of(chart, posed.ellipsoid, posed.groups, size)
        adaptation = Adaptation.of(chart, problem, reference)
        guess = reference.mixture.student_log_density(reference.vertices(chart))
    guess -= guess.max()
    start = xp.where(posed.has_solution, guess - xp.log(problem.mass_bound(guess)), np.nan)
    return problem, adaptation, start
