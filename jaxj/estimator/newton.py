"""Newton's method for the penalized loss, as an optax transformation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxj.estimator.hessian import Cells, Hessian, Vector
from jaxj.estimator.penalties import TotalVariation
from jaxj.estimator.problem import Problem


class NewtonState(NamedTuple):
    decrement: Float[Array, ""]  # gᵀH⁻¹g, about twice the loss that is left to gain
    settled: Bool[Array, ""]
    signs: Float[Array, " hinges"] | None
    trace: Float[Array, ""]


def scale_by_newton(
    problem: Problem, tol: Array, cells: Cells | None
) -> optax.GradientTransformation:
    """Turn a gradient g into the step −H⁻¹g, and note whether the iteration has settled.

    It has once no value moves by more than `tol`, relative to 1 + |value|, or once the
    decrement is at the level of rounding and has stopped falling. It then uses the last
    factorization to find tr(H⁻¹ C), if it has the cells of C.
    """
    penalty, eps = problem.penalty, float(jnp.finfo(problem.sizes.dtype).eps)

    def init(values: Any) -> NewtonState:
        signs = None
        if isinstance(penalty, TotalVariation):
            # These are exact if the values solve the problem that is ten times softer.
            bends = penalty.hinges.bends(values)
            signs = bends / jnp.hypot(bends, 10 * penalty.softness)
        unknown = jnp.asarray(jnp.inf, values.dtype)
        return NewtonState(unknown, jnp.bool_(False), signs, unknown)

    def update(gradient: Any, state: Any, values: Any = None) -> tuple[Vector, NewtonState]:
        hessian = Hessian(problem, values, state.signs)
        step = -hessian.solve(gradient, 1e-4)
        decrement, signs = -(gradient * step).sum(), state.signs
        settled = (abs(step) <= tol * (1 + abs(values))).all() | (abs(decrement) <= eps**2)
        settled |= (abs(decrement) <= 16 * eps) & (decrement > 0.9 * state.decrement)
        if isinstance(penalty, TotalVariation):
            bends, change = penalty.hinges.bends(values), penalty.hinges.bends(step)
            sizes = penalty.soft_abs(bends)
            signs = jnp.clip((bends + (1 - signs * bends / sizes) * change) / sizes, -1, 1)
            # The softness already costs up to this much loss.
            bias = problem.smoothing * penalty.softness * penalty.weights.sum()
            settled = abs(decrement) <= jnp.maximum(1e-2 * bias, tol**2)
        trace = state.trace
        if cells is not None:
            trace = lax.cond(settled, lambda: hessian.trace(cells), lambda: state.trace)
        return step, NewtonState(decrement, settled, signs, trace)

    return optax.GradientTransformation(init, update)


def newton(
    problem: Problem, tol: Array, cells: Cells | None
) -> optax.GradientTransformationExtraArgs:
    """Newton steps, halved until the loss falls or changes by no more than its rounding."""
    noise = 16 * float(jnp.finfo(problem.sizes.dtype).eps)
    line_search = optax.scale_by_backtracking_linesearch(
        max_backtracking_steps=60,
        decrease_factor=0.5,
        increase_factor=jnp.inf,
        atol=4 * noise,
        rtol=noise,
    )
    return optax.chain(scale_by_newton(problem, tol, cells), line_search)
