"""Minimizing one problem by Newton's method, and the derivatives of its solution."""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxj.backend import loops
from jaxj.backend.arrays import Flag, namespace
from jaxj.backend.opaque import opaque
from jaxj.backend.precision import in_float64
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.newton import HalvingState, NewtonState, newton
from jaxj.penalized.solver.problem import Problem

# For the fits that only steer the search. It is usually met in one step.
ROUGH_TOL = 0.3

_MOST_MISSES = 8  # after which rounding has ruined the factor, and each step costs a hundredfold
_ROUGH_SOFTNESS = 1e-3


class Stopping(NamedTuple):
    tol: Scalar
    max_steps: Int[Any, ""]
    softness: Scalar  # at which a penalty with a corner stops hardening

    def rough(self, penalty: Penalty) -> "Stopping":
        """For a fit that only steers a later one."""
        xp = namespace(self)
        tol = xp.maximum(self.tol, ROUGH_TOL / (1 if penalty.is_quadratic else 10))
        return self._replace(tol=tol, softness=xp.maximum(self.softness, _ROUGH_SOFTNESS))


class Solution(NamedTuple):
    values: Vector
    converged: Bool[Any, ""]
    steps: Int[Any, ""]

    @classmethod
    def at(cls, start: Vector) -> "Solution":
        xp = namespace(start)
        return cls(start, xp.bool_(False), xp.int32(0))


class Minimum(NamedTuple):
    solution: Solution
    hessian: Hessian  # of the last step
    mass: Scalar  # ∫ exp φ


class _Stage(NamedTuple):
    softness: Scalar
    solution: Solution
    optimizer: tuple[NewtonState, HalvingState]


def minimize(problem: Problem, start: Vector, stopping: Stopping) -> Minimum:
    """A penalty with a corner hardens by stages."""
    xp = problem.xp

    def harden(stage: _Stage) -> _Stage:
        softness = xp.maximum(stage.softness / 10, stopping.softness)
        return _Stage(
            softness, *_iterate(problem.with_softness(softness), stage.solution, stopping)
        )

    def unfinished(stage: _Stage) -> Flag:
        return (stage.softness > 1.5 * stopping.softness) & stage.solution.converged

    before_first = 10 * problem.penalty.first_softness(stopping.softness)
    ready = Solution.at(start)._replace(converged=xp.bool_(True))
    first = _Stage(before_first, ready, newton(problem, stopping.tol).init(start))
    softness, solution, (last, halving) = loops.while_loop(xp, unfinished, harden, first)
    softened = problem.with_softness(softness)
    factor = None if last.blocks is None else cast(Any, problem.layout).storage.factor(last.blocks)
    hessian = Hessian(softened, solution.values, last.duals, last.masses, factor, last.information)
    return Minimum(solution, hessian, halving.mass)


def _iterate(problem: Problem, start: Solution, stopping: Stopping) -> tuple[Solution, Any]:
    xp = problem.xp

    def step(state: tuple[Solution, Any]) -> tuple[Solution, Any]:
        (values, _, steps), inner = state
        posed = problem.after(steps - start.steps)
        loss, gradient, masses, information = posed.linearized(values)
        update, inner = newton(posed, stopping.tol).update(
            gradient,
            inner,
            values,
            value=loss,
            grad=gradient,
            masses=masses,
            information=information,
        )
        return Solution(values + update, inner[0].settled & xp.isfinite(loss), steps + 1), inner

    def unfinished(state: tuple[Solution, Any]) -> Flag:
        values, converged, steps = state[0]
        has_hope = xp.isfinite(values).all() & (state[1][0].misses < _MOST_MISSES)
        return ~converged & (steps < stopping.max_steps) & has_hope

    state = (
        start._replace(converged=xp.bool_(False)),
        newton(problem, stopping.tol).init(start.values),
    )
    return loops.while_loop(xp, unfinished, step, state)


def differentiable(problem: Problem, solution: Vector) -> Vector:
    """The solution, with the derivatives that keep the gradient of the loss at zero.

    They are NaN if conjugate gradients run out of steps.
    """
    as_root = functools.partial(_as_root, accuracy=float(np.finfo(solution.dtype).eps) ** 1.5)
    if problem.penalty.runs_in_numpy:
        return in_float64(as_root, solution.dtype, problem, solution)
    return opaque(as_root, problem, solution)  # a user's penalty keeps to the mesh's dtype


def _as_root(problem: Problem, solution: Vector, accuracy: float) -> Vector:
    solution, still = lax.stop_gradient((solution, problem))

    def condition(values: Vector) -> Vector:
        return problem.gradient(values) + jnp.where(problem.unused, values - solution, 0)

    def invert(unused: Any, target: Vector) -> Vector:
        result, solved = Hessian.at(still, solution).solve(target, accuracy)
        return jnp.where(solved, result, jnp.nan)

    def solve(times: Any, target: Vector) -> Vector:
        return lax.custom_linear_solve(times, target, invert, symmetric=True)

    return lax.custom_root(condition, solution, lambda _, root: root, solve)
