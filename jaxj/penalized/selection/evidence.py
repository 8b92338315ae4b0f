"""Adapting the penalty to the data, by the Laplace approximation to the evidence.

Read the penalty as a normal prior on ψ. The evidence is stationary in a weight λ when the
penalty's energy, n λ Σ weight · (bend − rest)², equals the degrees of freedom that the fit spends
(Fellner and Schall). That holds for the whole mesh, and also for each part of it. So each round
makes a rough fit and then moves three things: the overall weight, a field of local weights,
and the blend of shapes at which the hinges rest.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxj.penalized.penalties.adapted import AdaptedCurvature
from jaxj.penalized.penalties.interface import Vector
from jaxj.penalized.selection.balance import Balance
from jaxj.penalized.selection.blend import Rest
from jaxj.penalized.selection.field import MAX_LOG_STEP, Field
from jaxj.penalized.selection.prior import Prior
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.minimize import Stopping, minimize
from jaxj.penalized.solver.problem import Problem

_MAX_ROUNDS = 12
_SETTLED = 0.08  # the change in log weight, where the freedom is, that counts as none
_ROUGH_TOL = 0.3
_FIRST_WEIGHT = 0.3  # times 1/n
_MAX_WEIGHT = 1e3  # times 1/n. Past this the fit no longer changes, and only gets stiffer
# The prior's deviation for a bend is at most this. Across a wide gap in the data ψ would otherwise
# dive so deep that Newton's method could not bring it up again for a point beyond.
_WIDEST_BEND = 30.0
_GAINS = 1.3, 4.0
_SLIGHT_GAIN = 0.05  # in log evidence, for which the overall weight is not moved again


class Adapted(NamedTuple):
    """A problem with unit smoothing whose penalty is adapted, and nearly its solution."""

    problem: Problem
    penalty: AdaptedCurvature
    values: Vector
    freedom: float
    steps: int


def adapt(
    problem: Problem,
    prior: Prior,
    start: Vector,
    size: float,
    free: int,
    stopping: Stopping,
    reweigh: Callable[[Vector], Vector],
    report: Callable[..., None],
) -> Adapted:
    """`free` affine functions cost nothing. `reweigh(values)` gives the data's vertex weights."""
    stencils = prior.curvature.stencils
    count = len(start)
    field = Field(problem, prior)
    log_weight = np.log(_FIRST_WEIGHT / size)
    blend = np.zeros(len(prior.shapes))
    rough = stopping._replace(tol=np.maximum(stopping.tol, _ROUGH_TOL))
    balance = Balance(*_GAINS, MAX_LOG_STEP)
    values = start
    steps = 0

    def current_penalty() -> AdaptedCurvature:
        weights = prior.curvature.weights * np.exp(log_weight + field.at_hinges())
        weights += 1 / (size * _WIDEST_BEND**2)
        zeros = np.zeros(count)
        bends = blend @ prior.shapes
        return AdaptedCurvature(stencils, weights, bends, zeros, 1.0, zeros, np.empty((0, count)))

    def posed(penalty: AdaptedCurvature) -> Problem:
        return dataclasses.replace(problem, penalty=penalty, vertex_weights=reweigh(values))

    for index in range(_MAX_ROUNDS):
        penalty = current_penalty()
        current = posed(penalty)
        solution = minimize(current, values, rough, inspect=lambda hessian: hessian)
        values = solution.values
        steps += int(solution.steps)
        hessian = solution.finding if solution.converged else Hessian(current, values)
        weights = penalty.weights
        by_simplex = (hessian.inverse_on_cells() * hessian.masses).sum((1, 2)).clip(0)
        freedom = max(by_simplex.sum() - free, 1e-3)
        report(freedom=f"{freedom:.1f}")

        previous_blend = blend
        rest = Rest(hessian, prior, weights, size)
        blend, shifted = rest.best(blend, values, free)
        energies = size * weights * (stencils.bends(shifted) - blend @ prior.shapes) ** 2
        if current.mass(shifted) < 1.5:
            values = shifted

        excess = np.log(freedom / energies.sum())
        step = min(balance.step(log_weight, excess), np.log(_MAX_WEIGHT / size) - log_weight)
        log_weight += step
        if index == 0:
            continue  # until the overall weight is about right, local ones only chase it
        movement = field.update(by_simplex, energies, freedom)
        is_level = freedom * excess * step / 4 < _SLIGHT_GAIN
        change = max(0 if is_level else abs(step), movement) * min(1, freedom)
        if max(change, abs(blend - previous_blend)[prior.is_normal].max(initial=0)) < _SETTLED:
            break
    penalty = dataclasses.replace(current_penalty(), doubts=rest.doubts(blend))
    return Adapted(posed(penalty), penalty, values, freedom, steps)
