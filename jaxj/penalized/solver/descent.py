"""Minimizing one problem with a user's optax optimizer."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Bool

from jaxj.backend import loops
from jaxj.backend.compile import always_compiled
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.minimize import Solution, Stopping
from jaxj.penalized.solver.problem import Problem


@functools.partial(always_compiled, static_argnames="optimizer")
def descend(
    problem: Problem,
    start: Vector,
    size: Scalar,
    stopping: Stopping,
    optimizer: optax.GradientTransformation,
) -> Solution:
    """The problem is too stiff for any method that sees only gradients. So the optimizer gets the
    loss summed over the sample, in coordinates that the Hessian at `start` whitens. There its
    curvature is about one, and a unit step is about one standard error."""
    problem = problem.with_softness(stopping.softness)
    colour = _colouring(Hessian.at(problem, start))
    method = optax.with_extra_args_support(optimizer)

    def values_at(point: Vector) -> Vector:
        return start + colour(point) / size**0.5

    def loss(point: Vector) -> Scalar:
        return size * problem.loss(values_at(point))

    def step(state: tuple[Solution, Any]) -> tuple[Solution, Any]:
        (point, _, steps), inner = state
        value, gradient = jax.value_and_grad(loss)(point)
        update, inner = method.update(
            gradient, inner, point, value=value, grad=gradient, value_fn=loss
        )
        # Only the gradient is trusted: a failed line search can step uphill in silence.
        converged = (gradient**2).sum() <= size * stopping.tol**2
        moved = jnp.where(converged, point, (point + update).astype(point.dtype))
        return Solution(moved, converged & jnp.isfinite(value), steps + 1), inner

    def unfinished(state: tuple[Solution, Any]) -> Bool[Any, ""]:
        point, converged, steps = state[0]
        return ~converged & (steps < stopping.max_steps) & jnp.isfinite(point).all()

    origin = 0 * start
    state = Solution.at(origin), method.init(origin)
    # Some optimizers' states change dtype in their first step, which a loop does not allow.
    shapes = jax.eval_shape(step, state)
    state = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, shapes)
    solution = loops.while_loop(jnp, unfinished, step, state)[0]
    return solution._replace(values=values_at(solution.values))


def _colouring(hessian: Hessian) -> Callable[[Vector], Vector]:
    factor = hessian.factor
    if factor is not None:
        return lambda point: factor.colour(point[None])[0]
    scales = hessian.diagonal() ** -0.5
    return lambda point: scales * point
