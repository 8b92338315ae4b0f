"""The optax loop, and derivatives of its solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxj.estimator.hessian import Cells, Hessian, Vector
from jaxj.estimator.newton import newton
from jaxj.estimator.penalties import TotalVariation
from jaxj.estimator.problem import Problem

_FIRST_SOFTNESS = 0.1


class Stopping(NamedTuple):
    tol: Float[Array, ""]
    max_steps: Int[Array, ""]
    softness: Float[Array, ""]  # where total variation's ends


class Solution(NamedTuple):
    values: Vector
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    trace: Float[Array, ""]  # tr(H⁻¹ C), if `minimize` was given the cells of C

    @classmethod
    def at(cls, start: Vector) -> "Solution":
        return cls(start, jnp.bool_(False), jnp.int32(0), jnp.asarray(jnp.nan, start.dtype))


def minimize(
    problem: Problem,
    start: Vector,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
    cells: Cells | None = None,
) -> Solution:
    """Run an optimizer, or Newton's method, for which total variation hardens by stages."""
    if optimizer is not None:
        problem = problem.with_softness(stopping.softness)
        solution = _iterate(problem, Solution.at(start), stopping, optimizer, None)
        if cells is None:
            return solution
        return solution._replace(trace=Hessian(problem, solution.values).trace(cells))
    if not isinstance(problem.penalty, TotalVariation):
        return _iterate(problem, Solution.at(start), stopping, None, cells)

    def stage(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        softness = jnp.maximum(state[0] / 10, stopping.softness)
        return softness, _iterate(problem.with_softness(softness), state[1], stopping, None, cells)

    def unfinished(state: tuple[Array, Solution]) -> Array:
        return (state[0] > 1.5 * stopping.softness) & state[1].converged

    softness = jnp.asarray(10 * _FIRST_SOFTNESS, start.dtype)
    first = softness, Solution.at(start)._replace(converged=jnp.bool_(True))
    return lax.while_loop(unfinished, stage, first)[1]


def _iterate(
    problem: Problem,
    start: Solution,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
    cells: Cells | None,
) -> Solution:
    method = optax.with_extra_args_support(optimizer or newton(problem, stopping.tol, cells))

    def step(state: tuple[Solution, Any]) -> tuple[Solution, Any]:
        (values, _, steps, trace), inner = state
        loss, gradient = jax.value_and_grad(problem.loss)(values)
        update, inner = method.update(
            gradient, inner, values, value=loss, grad=gradient, value_fn=problem.loss
        )
        moved = (values + update).astype(values.dtype)
        if optimizer is None:
            converged, trace = inner[0].settled, inner[0].trace
        else:
            # Only the gradient is trusted: a failed line search can step uphill in silence.
            converged = abs(gradient).sum() <= stopping.tol
            moved = jnp.where(converged, values, moved)
        return Solution(moved, converged & jnp.isfinite(loss), steps + 1, trace), inner

    def unfinished(state: tuple[Solution, Any]) -> Array:
        values, converged, steps, _ = state[0]
        return ~converged & (steps < stopping.max_steps) & jnp.isfinite(values).all()

    state = start._replace(converged=jnp.bool_(False)), method.init(start.values)
    # Some optimizers' states change dtype in their first step, which a loop does not allow.
    shapes = jax.eval_shape(step, state)
    state = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, shapes)
    return lax.while_loop(unfinished, step, state)[0]


def differentiable(problem: Problem, solution: Vector) -> Vector:
    """The solution, with the derivatives that keep the gradient of the loss at zero."""
    solution, still = lax.stop_gradient((solution, problem))
    accuracy = float(jnp.finfo(solution.dtype).eps) ** 1.5

    def condition(values: Vector) -> Vector:
        return jax.grad(problem.loss)(values) + jnp.where(problem.unused, values - solution, 0)

    def solve(times: Any, target: Vector) -> Vector:
        hessian = Hessian(still, solution)
        return lax.custom_linear_solve(
            times, target, lambda _, b: hessian.solve(b, accuracy), symmetric=True
        )

    return lax.custom_root(condition, solution, lambda _, root: root, solve)
