"""Newton's method for the penalized loss, as optax transformations.

They are compiled for traced arrays and devices, and run step by step for NumPy arrays.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Bool, Int

from jaxj.backend import loops
from jaxj.backend.arrays import Flag, matmul
from jaxj.linalg.multifrontal import Pattern
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.likelihood.terms import Information
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.problem import Problem

_MAX_HALVINGS = 60
_SUFFICIENT_DECREASE = 1e-4
_MAX_RISE = 30  # above the greatest value, in one step


class NewtonState(NamedTuple):
    decrement: Scalar  # gᵀH⁻¹g, about twice the loss that is left to gain
    settled: Bool[Any, ""]
    duals: Any
    masses: PerSimplex  # of the last Hessian, as are the blocks and the information
    blocks: Any  # of its factor, without the tables, which `vmap` would copy for each member
    information: Information | None
    misses: Int[Any, ""]  # steps in a row that conjugate gradients left unfinished, with a factor

    @classmethod
    def first(cls, problem: Problem, values: Vector) -> "NewtonState":
        xp = problem.xp
        count, corners = problem.simplices.shape
        masses = xp.zeros((count, corners, corners), values.dtype)
        blocks = None
        if problem.layout is not None and not isinstance(problem.layout.storage, Pattern):
            blocks = problem.layout.storage.failed_blocks(values.dtype)
        information = None
        if (landmarks := problem.likelihood.landmarks()) is not None:
            information = Information(masses, xp.zeros(2 * landmarks.vertices.shape, values.dtype))
        duals = problem.penalty.initial_duals(values)
        unknown = xp.asarray(np.finfo(values.dtype).max)
        return cls(unknown, xp.bool_(False), duals, masses, blocks, information, xp.int32(0))


def scale_by_newton(problem: Problem, tol: Scalar) -> optax.GradientTransformationExtraArgs:
    """Turn a gradient g into the step −H⁻¹g, and note whether the iteration has settled.

    It has once no value moves by more than `tol`, relative to 1 + |value|, or once the
    decrement is at the level of rounding and has stopped falling. A step that conjugate gradients
    did not finish settles nothing.
    """
    xp = problem.xp
    eps = float(np.finfo(problem.sizes.dtype).eps)

    def update(
        gradient: Any, state: Any, values: Any = None, **extra: Any
    ) -> tuple[Vector, NewtonState]:
        hessian = Hessian.of(problem, values, extra["masses"], extra["information"], state.duals)
        step, solved = hessian.solve(-gradient, 1e-4)
        decrement = abs(matmul(gradient, step))
        is_small = (abs(step) <= tol * (1 + abs(values))).all() | (decrement <= eps**2)
        has_stalled = (decrement <= 16 * eps) & (decrement > 0.9 * state.decrement)
        # A softened penalty is already wrong by up to its bias, so a fraction of that will do.
        bias = problem.smoothing * problem.penalty.bias()
        is_within_bias = decrement <= xp.maximum(1e-2 * bias, tol**2)
        settled = solved & xp.where(bias > 0, is_within_bias, is_small | has_stalled)
        duals = problem.penalty.next_duals(state.duals, values, step)
        parts = hessian.masses, hessian.factor and hessian.factor.blocks, hessian.information
        misses = xp.where(solved | (hessian.factor is None), 0, state.misses + 1).astype(np.int32)
        return step, NewtonState(decrement, settled, duals, *parts, misses)

    return optax.GradientTransformationExtraArgs(partial(NewtonState.first, problem), update)


class HalvingState(NamedTuple):
    mass: Scalar  # ∫ exp φ, after the last step


class _Trial(NamedTuple):
    length: Scalar
    mass: Scalar
    is_accepted: Flag


def scale_by_halving(problem: Problem) -> optax.GradientTransformationExtraArgs:
    """Halve a step until the loss falls, or changes by no more than its rounding.

    Censored rows may fix only a tail's mass, and steps that change its shape would then be cut
    short by their error in the total. So there each trial is normalized, which is its best level.

    Optax's own line search is a compiled loop, so it cannot run on NumPy arrays.
    """
    xp = problem.xp
    noise = 16 * float(np.finfo(problem.sizes.dtype).eps)
    normalizes = problem.penalty.frees_constants and problem.likelihood.landmarks() is not None

    def update(
        step: Any, state: Any, values: Any = None, **extra: Any
    ) -> tuple[Vector, HalvingState]:
        loss, mass = extra["value"], extra["masses"].sum()
        slope = matmul(extra["grad"], step)

        best = mass - extra["grad"].sum()  # one, but for the rounding of the rows' shares

        def level(mass: Scalar) -> Scalar:
            return xp.log(mass / best)

        def halve(trial: _Trial) -> _Trial:
            length = trial.length / 2
            moved = values + length * step
            new_mass = problem.mass(moved)
            ceiling = loss + _SUFFICIENT_DECREASE * length * slope + noise * (4 + abs(loss))
            new_loss = problem.loss_with_mass(moved, new_mass)
            if normalizes:
                new_loss += xp.where(new_mass > 0, best * (1 + level(new_mass)) - new_mass, np.inf)
            return _Trial(length, new_mass, new_loss <= ceiling)

        def rejected(trial: _Trial) -> Flag:
            return ~trial.is_accepted & (trial.length > first.length * 2.0**-_MAX_HALVINGS)

        # Far below its data, exp φ is so flat that a step can be too long by any factor.
        headroom = values.max() + _MAX_RISE - values
        first = _Trial(2 / xp.maximum((step / headroom).max(), 1), mass, xp.bool_(False))
        last = loops.while_loop(xp, rejected, halve, first)
        drop = level(last.mass) if normalizes else 0
        new_state = HalvingState(xp.where(last.is_accepted, last.mass / xp.exp(drop), mass))
        return xp.where(last.is_accepted, last.length * step - drop, 0), new_state

    def init(values: Any) -> HalvingState:
        return HalvingState(xp.full_like(values[0], np.nan))

    return optax.GradientTransformationExtraArgs(init, update)


def newton(problem: Problem, tol: Scalar) -> optax.GradientTransformationExtraArgs:
    return optax.chain(scale_by_newton(problem, tol), scale_by_halving(problem))
