"""The best concave ψ on one triangulation, by Mehrotra's primal-dual interior-point method.

It minimizes ∫ exp ψ − w · ψ, subject to Aψ ≥ 0, where A has one row for each hinge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.linalg.systems import FrontalSystem, PlanarSystem
from jaxj.log_concave.solver.integrals import corner_masses, overreach
from jaxj.log_concave.solver.tent import Tent
from jaxj.special.integrals import rough_second_derivatives

_MAX_STEPS = 150
_FEASIBLE = 1e-11
# In units of how far the values have to move. Low multipliers would allow only short steps.
_FIRST_SLACK = 0.05
_FIRST_GAP = 7
_BLOCKED = 0.1

Vector = Float[np.ndarray, " k"]
PerHinge = Float[np.ndarray, " hinges"]


class _Point(NamedTuple):
    values: Vector
    slacks: PerHinge
    multipliers: PerHinge


class InteriorPoint:
    """A solve that can be resumed."""

    def __init__(self, tent: Tent, weights: Vector, start: Vector, scale: float) -> None:
        """`start` is concave and normalized, and `scale` is about how far it has to move."""
        self.tent = tent
        self.weights = weights
        self.gap = np.inf
        stencils = tent.stencils()
        self._bends = stencils.as_matrix(len(start))
        self._forces = self._bends.T
        system = PlanarSystem if tent.vertices.shape[1] == 2 else FrontalSystem
        self._system = system(tent.simplices, *stencils, tent.vertices)
        self._best = start
        slacks = np.maximum(self._bends @ start, 0) + _FIRST_SLACK * scale
        self._state = _Point(start, slacks, _FIRST_GAP * scale / max(len(slacks), 1) / slacks)

    def run(self, wanted: float) -> Vector:
        """Concave values, once `gap`, the likelihood still to gain, is at most `wanted`."""
        for _ in range(_MAX_STEPS if self.gap > wanted else 0):
            values, slacks, multipliers = self._state
            try:
                imbalance, aim_at = self._linearize()
            except np.linalg.LinAlgError:
                break  # rounding allows no further progress
            move = aim_at(0)
            duality = slacks @ multipliers
            gap = duality + abs(imbalance @ move.values)
            if gap < self.gap and (self._bends @ values >= -_FEASIBLE * (1 + np.ptp(values))).all():
                self._best = values
                self.gap = gap
            if self.gap <= wanted or not np.isfinite(gap):
                break
            if len(slacks):
                move = aim_at(self._corrected_products(move, wanted))
            self._state = self._advanced(move, *self._lengths(move))
        return self._best

    def _linearize(self) -> tuple[Vector, Callable[[PerHinge | float], _Point]]:
        """The Lagrangian's gradient, and Newton's step toward any slack-multiplier products."""
        values, slacks, multipliers = self._state
        simplices = self.tent.simplices
        masses = corner_masses(self.tent.sizes, values[simplices])
        gradient = np.bincount(simplices.ravel(), masses.ravel()) - self.weights
        residual = self._bends @ values - slacks
        solve = self._system.factorize(rough_second_derivatives(masses), multipliers / slacks)

        def aim_at(products: PerHinge | float) -> _Point:
            change = solve(self._forces @ ((products - multipliers * residual) / slacks) - gradient)
            slackening = self._bends @ change + residual
            return _Point(
                change, slackening, (products - multipliers * slackening) / slacks - multipliers
            )

        return gradient - self._forces @ multipliers, aim_at

    def _corrected_products(self, predictor: _Point, wanted: float) -> PerHinge:
        """The further the predictor gets, the lower its corrector can aim."""
        _, slacks, multipliers = self._state
        primal, dual = self._lengths(predictor)
        _, ahead, pulled = self._advanced(predictor, primal, dual)
        duality = slacks @ multipliers
        centre = max(duality * (ahead @ pulled / duality) ** 3, wanted / 4) / len(slacks)
        # The second-order term of a step that is blocked almost at once says little.
        trust = min(1, primal * dual / _BLOCKED)
        return centre - trust * predictor.slacks * predictor.multipliers

    def _lengths(self, move: _Point) -> tuple[float, float]:
        """How much of a move the values and slacks can take, and how much the multipliers can."""
        values, slacks, multipliers = self._state
        limit = 1 / overreach(values.max() - values, move.values).max()
        return min(limit, _room(slacks, move.slacks)), _room(multipliers, move.multipliers)

    def _advanced(self, move: _Point, primal: float, dual: float) -> _Point:
        values, slacks, multipliers = self._state
        return _Point(
            values + primal * move.values,
            slacks + primal * move.slacks,
            multipliers + dual * move.multipliers,
        )


def _room(positive: PerHinge, change: PerHinge) -> float:
    """The longest step, up to 1, that stays a little short of zero."""
    return 1 / max(1, (-change / positive).max(initial=0) / 0.995)
