"""The one method of selection, from a formulated problem to the penalty that was chosen for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxj.backend.compile import compiled_for_jax
from jaxj.fitting.result import SmoothingPath
from jaxj.mesh.chart import Chart
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.penalized.selection import plain_smoothing, search
from jaxj.penalized.selection.adaptation import Adaptation
from jaxj.penalized.solver.minimize import Solution, Stopping
from jaxj.penalized.solver.problem import Problem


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
    report: Callable[..., None] | None,
) -> tuple[Solution, Choice]:
    """Unless it `adapts`, only the overall weight is chosen."""
    task, start = compiled_for_jax(_task, posed.start, "adapts")(
        chart, posed, size, stopping, adapts
    )
    found = search.run(task, start, report)
    return found.solution, compiled_for_jax(_choice, start)(posed.problem, task, found)


def _task(
    chart: Chart, posed: Formulation, size: Scalar, stopping: Stopping, adapts: bool
) -> tuple[search.Task, Vector]:
    """Also returns the values to start from."""
    plain = posed.problem
    xp = plain.xp
    problem, adaptation, start = plain, None, posed.start
    if adapts and len(chart.topology.hinges) > 0:
        adaptation, guess = Adaptation.of(chart, posed, size)
        problem = plain.with_penalty(adaptation.first) if adaptation.first.is_warped else plain
        guess = guess - guess.max()
        start = xp.where(posed.has_solution, guess - xp.log(plain.mass_bound(guess)), np.nan)
    nullity = 1
    if plain.penalty.frees_affine_functions:
        has_tension = adaptation is not None and adaptation.first.tension is not None
        nullity = chart.topology.piece_count + (0 if has_tension else chart.free_slopes())
    _, weights = plain.likelihood.value_and_gradient(start)
    least = plain.penalty.least_smoothing((weights * xp.exp(posed.start)).sum(), posed.finest)
    first, most = plain.penalty.first_and_most_smoothing(size, start)
    smoothings = search.Smoothings(first, most, least)
    task = search.Task(problem, adaptation, size, nullity, smoothings, stopping, posed.floors)
    return task, start


def _choice(plain: Problem, task: search.Task, found: search.Search) -> Choice:
    chosen = task.posed(found)
    path = found.path
    if task.adaptation is None:
        return Choice(chosen.smoothing, None, path, found.has_settled)
    # Only the product of the smoothing and the weights counts, so the smoothing is free to be the
    # one that would suit the plain penalty.
    estimate = plain_smoothing.estimate(plain, found.solution.values, task.size)
    smoothing = plain.xp.maximum(estimate, task.smoothings.least)
    penalty = chosen.penalty.scaled(chosen.smoothing / smoothing)
    path = path._replace(smoothing=smoothing * (path.smoothing / chosen.smoothing))
    return Choice(smoothing, penalty, path, found.has_settled)
