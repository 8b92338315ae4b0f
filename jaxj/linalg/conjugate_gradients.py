"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import Flag, matmul

Vector = Float[Any, " k"]


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Float[Any, ""]  # residualᵀ P⁻¹ residual, before the last step
    first_energy: Float[Any, ""]
    steps: Int[Any, ""]
    solved: Bool[Any, ""]


def solve(
    xp: ModuleType,
    times: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    target: Vector,
    accuracy: float,
    max_steps: int,
) -> tuple[Vector, Bool[Any, ""]]:
    """The solution, and whether it was reached before `max_steps`.

    It is reached when the residual's energy has fallen by the factor `accuracy`, or when rounding
    leaves no curvature. Unlike JAX's test, that does not depend on how the rows are scaled.
    """

    def step(state: _State) -> _State:
        is_first = state.steps == 0
        suggestion = precondition(state.residual)
        energy = matmul(state.residual, suggestion)
        first_energy = xp.where(is_first, energy, state.first_energy)
        direction = suggestion + energy / state.energy * state.direction
        image = times(direction)
        curvature = matmul(direction, image)
        curved = curvature > 0
        length = energy / xp.where(curved, curvature, 1)
        length = xp.where(curved, length, is_first.astype(length.dtype))
        return _State(
            solution=state.solution + length * direction,
            residual=state.residual - length * image,
            direction=direction,
            energy=energy,
            first_energy=first_energy,
            steps=state.steps + 1,
            solved=(energy <= accuracy * first_energy) | ~curved,
        )

    def unfinished(state: _State) -> Flag:
        return ~state.solved & (state.steps < max_steps)

    zeros = xp.zeros_like(target)
    one = xp.ones((), target.dtype)
    start = _State(zeros, target, zeros, one, one, xp.int32(0), xp.bool_(False))
    end = loops.while_loop(xp, unfinished, step, start)
    return end.solution, end.solved
