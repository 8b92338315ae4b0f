"""The search for the penalty of most evidence.

Read the penalty as a prior on ψ. The evidence is stationary in its weight when the penalty's
energy equals the degrees of freedom that the fit spends (MacKay 1992; Wood and Fasiolo 2017). So
each round makes a rough fit, and moves the weight toward that balance. For the curvature penalty
it also moves the local weights and the prior mean. The last round fits to full accuracy.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import is_traced, namespace
from jaxj.backend.compile import compiled_for_jax
from jaxj.fitting.result import SmoothingPath
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.selection.adaptation import SETTLED, Adaptation, Parameters, Step
from jaxj.penalized.selection.local_weights import MAX_LOG_STEP
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.minimize import Solution, Stopping, minimize
from jaxj.penalized.solver.problem import Problem

# The least and the most by which the secant method lengthens a fixed-point step.
STEP_MULTIPLIERS = 1.3, 4.0
# Of the overall weight in one round, since a rise is easier to follow than a fall. Data that the
# prior mean suits then reach the heaviest in two rounds.
MAX_LOG_RISE = 4.0
# In log evidence, for which the overall weight is not moved again. It saves rounds.
SLIGHT_GAIN = 0.05
# Rounds, after which steps shrink, so that no cycle lasts. Most searches have ended by then.
DAMPED_AFTER = 6
# By then the steps are too short to matter. A search that gets here says so.
MAX_ROUNDS = 30


class Smoothings(NamedTuple):
    first: Scalar
    most: Scalar
    least: Scalar  # of the plain penalty, below which the ties or their cells would get spikes


class Task(NamedTuple):
    """What stays fixed during a search.

    Attributes:
        problem: With the plain penalty.
        adaptation: How to adapt that, or None to choose only its overall weight.
        size: The effective sample size.
        nullity: How many independent functions the penalty leaves free.
        smoothings: Where to start, and how far to go.
        stopping: For the last fit.
        floors: The least product of the smoothing and each adapted weight, if they have one.
    """

    problem: Problem
    adaptation: Adaptation | None
    size: Scalar
    nullity: Scalar
    smoothings: Smoothings
    stopping: Stopping
    floors: Float[Any, " hinges"] | None = None

    def posed(self, search: "Search") -> Problem:
        smoothing = self.problem.xp.exp(search.log_weight)
        if self.adaptation is None:
            return self.problem.with_smoothing(smoothing).with_capped_stiffness()
        assert search.parameters is not None
        penalty = self.adaptation.penalty(search.parameters, smoothing, self.size)
        floor = self.smoothings.least / smoothing * penalty.plain_weights
        if self.floors is not None:
            floor = self.problem.xp.maximum(floor, self.floors / smoothing)
        penalty = dataclasses.replace(
            penalty, weights=self.problem.xp.maximum(penalty.weights, floor)
        )
        problem = dataclasses.replace(self.problem, penalty=penalty, smoothing=smoothing)
        return problem.with_capped_stiffness()


class Search(NamedTuple):
    log_weight: Scalar
    parameters: Parameters | None
    previous: tuple[Scalar, Scalar]  # the last log weight, and its log of freedom over energy
    solution: Solution  # with the steps of all the rounds
    path: SmoothingPath  # with zeros after the first `rounds` entries
    rounds: Int[Any, ""]
    has_settled: Bool[Any, ""]
    is_closing: Bool[Any, ""]  # whether the next fit is the last
    is_done: Bool[Any, ""]


def run(task: Task, start: Vector, report: Callable[..., None] | None) -> Search:
    """One compiled loop if anything is traced. Otherwise Python loops, and can `report`."""
    begin, advance = compiled_for_jax(_begin, start), compiled_for_jax(_advance, start)

    def step(search: Search) -> Search:
        search = advance(task, search)
        if report is not None and not is_traced(search):
            report(smoothing=f"{np.exp(np.asarray(search.log_weight)):.2g}")
        return search

    search = begin(task, start)
    return loops.while_loop(namespace(search), lambda search: ~search.is_done, step, search)


def _begin(task: Task, start: Vector) -> Search:
    xp = task.problem.xp
    log_weight = xp.log(xp.maximum(task.smoothings.first, task.smoothings.least))
    blank = xp.zeros(MAX_ROUNDS + 1, start.dtype)
    no = xp.bool_(False)
    return Search(
        log_weight=log_weight,
        parameters=None
        if task.adaptation is None
        else task.adaptation.first_parameters(len(start)),
        previous=(log_weight, xp.zeros_like(log_weight)),
        solution=Solution.at(start),
        path=SmoothingPath(blank, blank, blank),
        rounds=xp.int32(0),
        has_settled=no,
        is_closing=no,
        is_done=no,
    )


def _advance(task: Task, search: Search) -> Search:
    """Make one fit and, unless it is the last, move the penalty."""
    xp = task.problem.xp
    problem = task.posed(search).as_rough(~search.is_closing)
    rough = task.stopping.rough(problem.penalty)
    stopping = loops.select(xp, search.is_closing, task.stopping, rough)
    solution, hessian, mass = minimize(problem, search.solution.values, stopping)
    steps = search.solution.steps + solution.steps
    search = search._replace(solution=solution._replace(steps=steps))

    def closed() -> tuple[Search, Scalar]:
        last = search.path.degrees_of_freedom[search.rounds - 1]
        return search._replace(is_done=xp.bool_(True)), last

    moved, degrees = loops.only_if(
        xp, ~search.is_closing, lambda: _move(task, search, hessian), closed
    )
    has_given_up = ~solution.converged & (solution.steps < stopping.max_steps)
    moved = moved._replace(is_closing=moved.is_closing | has_given_up)
    log_likelihood = problem.likelihood.value(solution.values) - xp.log(mass)
    entry = problem.smoothing, log_likelihood - degrees / (task.size - 1), degrees
    is_here = xp.arange(MAX_ROUNDS + 1) == search.rounds
    columns = (xp.where(is_here, *pair) for pair in zip(entry, search.path, strict=True))
    return moved._replace(path=SmoothingPath(*columns), rounds=search.rounds + 1)


def _move(task: Task, search: Search, hessian: Hessian) -> tuple[Search, Scalar]:
    """Also returns the fit's degrees of freedom, without the one that normalizing takes."""
    problem = hessian.problem
    xp = problem.xp
    values = search.solution.values
    inverse = None if task.adaptation is None else hessian.inverse()
    leverages = hessian.leverages(inverse)
    penalized = xp.maximum(leverages.sum() - task.nullity, 1e-3)
    rounds = search.rounds.astype(values.dtype)
    # Later steps shrink, as in stochastic approximation, so that no cycle lasts.
    damping = xp.minimum(1, DAMPED_AFTER / (rounds + 1)) ** 3

    if task.adaptation is None:
        energy = task.size * problem.smoothing * problem.penalty.energy(values)
        step = Step(None, values, energy, xp.zeros_like(energy))
    else:
        assert search.parameters is not None and inverse is not None
        # Until the overall weight is about right, local ones would only chase it.
        local_damping = xp.where(rounds > 0, damping, 0)
        step = task.adaptation.step(
            search.parameters, hessian, inverse, leverages, penalized, task.size, local_damping
        )
    freedom = penalized * (1 if task.adaptation is None else task.adaptation.freedom_share)
    excess = xp.log(freedom / (step.energy + float(np.finfo(values.dtype).tiny)))
    rise = damping * _secant_step(search, excess)
    # Below its floor, a lighter weight would change nothing.
    lightest = task.smoothings.least + float(np.finfo(values.dtype).tiny)
    limits = xp.log(xp.stack([lightest, xp.maximum(lightest, task.smoothings.most)]))
    rise = xp.clip(search.log_weight + rise, *limits) - search.log_weight

    is_level = penalized * excess * rise / 4 < SLIGHT_GAIN
    length = xp.maximum(xp.where(is_level, 0, abs(rise) * xp.minimum(1, penalized)), step.length)
    has_failed = ~xp.isfinite(length + rise) | ~xp.isfinite(values).all()
    has_settled = (length < SETTLED) & (rounds > 0)
    moved = search._replace(
        log_weight=search.log_weight + rise,
        parameters=step.parameters,
        previous=(search.log_weight, excess),
        solution=search.solution._replace(values=step.start),
        has_settled=has_settled,
        is_closing=has_settled | (search.rounds + 1 == MAX_ROUNDS),
    )
    stuck = search._replace(is_closing=xp.bool_(True))
    return loops.select(xp, has_failed, stuck, moved), leverages.sum() - 1


def _secant_step(search: Search, excess: Scalar) -> Scalar:
    """In the log weight, toward where the excess, log(degrees of freedom / energy), is zero.

    It would fall one for one if the fit stood still. The fit follows, so steps must go further.
    """
    xp = namespace(excess)
    least, most = STEP_MULTIPLIERS
    last_log_weight, last_excess = search.previous
    run = search.log_weight - last_log_weight
    slope = xp.where(run == 0, 1, (last_excess - excess) / xp.where(run == 0, 1, run))
    multiplier = 1 / xp.clip(slope, 1 / most, 1 / least)
    return xp.clip(multiplier * excess, -MAX_LOG_STEP, MAX_LOG_RISE)
