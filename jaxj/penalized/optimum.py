"""The optimum of a formulated problem, with its penalty chosen if that was asked for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax

from jaxj.backend.arrays import to_host
from jaxj.backend.precision import in_float64
from jaxj.mesh.chart import Chart
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.interface import Scalar
from jaxj.penalized.selection.choice import Choice, choose
from jaxj.penalized.solver.descent import descend
from jaxj.penalized.solver.minimize import Solution, Stopping, minimize
from jaxj.penalized.solver.problem import Problem


class Method(NamedTuple):
    """The options that shape a compiled program."""

    chooses: bool
    adapts: bool
    optimizer: optax.GradientTransformation | None


class Optimum(NamedTuple):
    solution: Solution
    choice: Choice | None

    def problem(self, posed: Problem) -> Problem:
        """The one that it solves."""
        if self.choice is None:
            return posed.with_capped_stiffness()
        penalty = posed.penalty if self.choice.penalty is None else self.choice.penalty
        chosen = dataclasses.replace(posed, penalty=penalty, smoothing=self.choice.smoothing)
        return chosen.with_capped_stiffness()


def optimize(
    chart: Chart,
    posed: Formulation,
    size: Scalar,
    stoppings: tuple[Stopping, Stopping],
    method: Method,
    report: Callable[..., None] | None = None,
) -> Optimum:
    """Newton's method chooses the penalty, and finds a rough start for any other optimizer."""
    stopping, by_newton = stoppings
    if method.optimizer is not None:
        by_newton = by_newton.rough(posed.problem.penalty)
    if method.chooses:
        optimum = Optimum(*choose(chart, posed, size, by_newton, method.adapts, report))
    else:
        problem = posed.problem.with_capped_stiffness()
        optimum = Optimum(minimize(problem, posed.start, by_newton).solution, None)
    if method.optimizer is None:
        return optimum

    problem = optimum.problem(posed.problem).staged(chart.topology.graph)
    arguments = problem, optimum.solution.values, size, stopping
    run = functools.partial(descend, optimizer=method.optimizer)
    if isinstance(posed.start, np.ndarray):
        solution = to_host(in_float64(run, np.dtype(float), *arguments))
    else:
        solution = run(*arguments)
    steps = optimum.solution.steps + solution.steps
    return optimum._replace(solution=solution._replace(steps=steps))
