"""The optax loop, and derivatives of its solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Bool, Int

from jaxj import _loops
from jaxj._arrays import namespace
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.newton import Inspection, newton
from jaxj.penalized.solver.problem import Problem


class Stopping(NamedTuple):
    tol: Scalar
    max_steps: Int[Any, ""]
    softness: Scalar  # at which a penalty with a corner stops hardening


class Solution(NamedTuple):
    values: Vector
    converged: Bool[Any, ""]
    steps: Int[Any, ""]
    finding: Any  # what `inspect` made of the last Hessian

    @classmethod
    def at(cls, start: Vector) -> "Solution":
        xp = namespace(start)
        return cls(start, xp.bool_(False), xp.int32(0), xp.zeros((), start.dtype))


def minimize(
    problem: Problem,
    start: Vector,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None = None,
    inspect: Inspection | None = None,
) -> Solution:
    """Run an optimizer, or Newton's method, for which a soft penalty hardens by stages."""
    xp = problem.xp
    if optimizer is not None:
        problem = problem.with_softness(stopping.softness)
        solution = _iterate(problem, Solution.at(start), stopping, optimizer, None)
        if inspect is None:
            return solution
        return solution._replace(finding=inspect(Hessian(problem, solution.values)))

    def stage(state: tuple[Scalar, Solution]) -> tuple[Scalar, Solution]:
        softness, solution = state
        softness = xp.maximum(softness / 10, stopping.softness)
        return softness, _iterate(
            problem.with_softness(softness), solution, stopping, None, inspect
        )

    def unfinished(state: tuple[Scalar, Solution]) -> Bool[Any, ""]:
        softness, solution = state
        return (softness > 1.5 * stopping.softness) & solution.converged

    before_first = 10 * problem.penalty.first_softness(stopping.softness)
    ready = Solution.at(start)._replace(converged=xp.bool_(True))
    return _loops.while_loop(xp, unfinished, stage, (before_first, ready))[1]


def _iterate(
    problem: Problem,
    start: Solution,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
    inspect: Inspection | None,
) -> Solution:
    xp = problem.xp
    method = optax.with_extra_args_support(optimizer or newton(problem, stopping.tol, inspect))

    def step(state: tuple[Solution, Any]) -> tuple[Solution, Any]:
        (values, _, steps, finding), inner = state
        loss, gradient = problem.loss_and_gradient(values)
        update, inner = method.update(
            gradient, inner, values, value=loss, grad=gradient, value_fn=problem.loss
        )
        moved = (values + update).astype(values.dtype)
        if optimizer is None:
            converged = inner[0].settled
            finding = inner[0].finding
        else:
            # Only the gradient is trusted: a failed line search can step uphill in silence.
            converged = abs(gradient).sum() <= stopping.tol
            moved = xp.where(converged, values, moved)
        return Solution(moved, converged & xp.isfinite(loss), steps + 1, finding), inner

    def unfinished(state: tuple[Solution, Any]) -> Bool[Any, ""]:
        values, converged, steps, _ = state[0]
        return ~converged & (steps < stopping.max_steps) & xp.isfinite(values).all()

    state = start._replace(converged=xp.bool_(False)), method.init(start.values)
    if optimizer is not None:
        # Some optimizers' states change dtype in their first step, which a loop does not allow.
        shapes = jax.eval_shape(step, state)
        state = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, shapes)
    return _loops.while_loop(xp, unfinished, step, state)[0]


def differentiable(problem: Problem, solution: Vector) -> Vector:
    """The solution, with the derivatives that keep the gradient of the loss at zero.

    They are NaN if conjugate gradients run out of steps.
    """
    solution, still = lax.stop_gradient((solution, problem))
    accuracy = float(np.finfo(solution.dtype).eps) ** 1.5

    def condition(values: Vector) -> Vector:
        _, gradient = problem.loss_and_gradient(values)
        return gradient + jnp.where(problem.unused, values - solution, 0)

    def invert(unused: Any, target: Vector) -> Vector:
        result, solved = Hessian(still, solution).solve(target, accuracy)
        return jnp.where(solved, result, jnp.nan)

    def solve(times: Any, target: Vector) -> Vector:
        return lax.custom_linear_solve(times, target, invert, symmetric=True)

    return lax.custom_root(condition, solution, lambda _, root: root, solve)
