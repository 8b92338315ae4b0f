"""The best concave ψ on one triangulation, by Mehrotra's primal-dual interior-point method.

It minimizes ∫ exp ψ − w · ψ, subject to Aψ ≥ 0, where A has one row for each hinge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxj.estimator.log_concave.integrals import corner_masses, pair_masses, trusted_length
from jaxj.estimator.log_concave.tent import Tent

_MAX_STEPS = 150
_FEASIBLE = 1e-11

Vector = Float[np.ndarray, " k"]
PerHinge = Float[np.ndarray, " hinges"]


class _Point(NamedTuple):
    values: Vector
    slacks: PerHinge
    multipliers: PerHinge


class InteriorPoint:
    """A solve that can be resumed. `values` is always concave, and integrates to one."""

    def __init__(self, tent: Tent, weights: Vector, start: Vector, scale: float) -> None:
        """`start` must be concave, and `scale` is about how far the values have to move."""
        self.tent, self.weights, self.gap = tent, weights, np.inf
        knots, stencils = tent.stencils()
        starts = np.arange(len(knots) + 1) * knots.shape[1]
        self._bends = sparse.csr_array(
            (stencils.ravel(), knots.ravel(), starts), (len(knots), len(start))
        )
        self._forces = self._bends.T
        self._system = _BandedSystem(tent.simplices, knots, stencils, len(start))
        self.values = self._normalized(start)
        slacks = np.maximum(self._bends @ self.values, 0) + scale
        self._state = _Point(self.values, slacks, scale / max(len(slacks), 1) / slacks)

    def run(self, wanted: float) -> None:
        """Go on until `gap`, the likelihood still to gain, is at most `wanted`."""
        best = self.values
        for _ in range(_MAX_STEPS):
            values, slacks, multipliers = self._state
            try:
                imbalance, aim_at = self._linearize()
            except linalg.LinAlgError:
                break  # rounding allows no further progress
            move, duality = aim_at(0), slacks @ multipliers
            gap = duality + abs(imbalance @ move.values)
            if gap < self.gap and (self._bends @ values >= -_FEASIBLE * (1 + np.ptp(values))).all():
                best, self.gap = values, gap
            if self.gap <= wanted or not np.isfinite(gap):
                break
            if len(slacks):
                # The further this predictor gets, the lower its corrector can aim.
                _, ahead, pulled = self._advanced(move)
                centre = max(duality * (ahead @ pulled / duality) ** 3, wanted / 4) / len(slacks)
                move = aim_at(centre - (ahead - slacks) * (pulled - multipliers))
            self._state = self._advanced(move, trusted_length(values, move.values))
        self.values = self._normalized(best)

    def _linearize(self) -> tuple[Vector, Callable[[PerHinge | float], _Point]]:
        """The Lagrangian's gradient, and Newton's step toward any slack-multiplier products."""
        (values, slacks, multipliers), simplices = self._state, self.tent.simplices
        cells = pair_masses(self.tent.sizes, values[simplices])
        gradient = (
            np.bincount(simplices.ravel(), np.einsum("sij->si", cells).ravel()) - self.weights
        )
        residual = self._bends @ values - slacks
        solve = self._system.factorize(cells, multipliers / slacks)

        def aim_at(products: PerHinge | float) -> _Point:
            change = solve(self._forces @ ((products - multipliers * residual) / slacks) - gradient)
            slackening = self._bends @ change + residual
            return _Point(
                change, slackening, (products - multipliers * slackening) / slacks - multipliers
            )

        return gradient - self._forces @ multipliers, aim_at

    def _advanced(self, move: _Point, limit: float = 1) -> _Point:
        values, slacks, multipliers = self._state
        primal, dual = min(limit, _room(slacks, move.slacks)), _room(multipliers, move.multipliers)
        return _Point(
            values + primal * move.values,
            slacks + primal * move.slacks,
            multipliers + dual * move.multipliers,
        )

    def _normalized(self, values: Vector) -> Vector:
        values = values - values.max()
        return values - np.log(corner_masses(self.tent.sizes, values[self.tent.simplices]).sum())


def _room(positive: PerHinge, change: PerHinge) -> float:
    """The longest step, up to 1, that stays a little short of zero."""
    return 1 / max(1, (-change / positive).max(initial=0) / 0.995)


class _BandedSystem:
    """Matrices Σ cells + Aᵀ diag(stiffness) A, in an order that makes them banded."""

    def __init__(
        self,
        simplices: Int[np.ndarray, "simplices d+1"],
        knots: Int[np.ndarray, "hinges d+2"],
        stencils: Float[np.ndarray, "hinges d+2"],
        count: int,
    ) -> None:
        self.upper, (i, j) = (np.triu_indices(simplices.shape[1]), np.triu_indices(knots.shape[1]))
        first = np.append(simplices[:, self.upper[0]], knots[:, i])
        second = np.append(simplices[:, self.upper[1]], knots[:, j])
        graph = sparse.csr_array((np.ones(len(first), bool), (first, second)), (count, count))
        self.order = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
        self.rank = np.argsort(self.order)
        first, second = self.rank[first], self.rank[second]
        offsets = abs(first - second)
        self.shape = count, offsets.max() + 1
        positions = np.minimum(first, second) * self.shape[1] + offsets
        self.cell_positions, positions = np.split(positions, [len(simplices) * len(self.upper[0])])
        products, starts = (
            (stencils[:, i] * stencils[:, j]).ravel(),
            np.arange(len(knots) + 1) * len(i),
        )
        self.spread = sparse.csc_array(
            (products, positions, starts), (np.prod(self.shape), len(knots))
        )

    def factorize(
        self, cells: Float[np.ndarray, "simplices d+1 d+1"], stiffness: PerHinge
    ) -> Callable[[Vector], Vector]:
        flat = self.spread @ stiffness
        np.add.at(flat, self.cell_positions, cells[:, *self.upper].ravel())
        bands = flat.reshape(self.shape).T
        bands[0] = bands[0] * (1 + 1e-14) + 1e-100
        factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
        return lambda b: linalg.cho_solve_banded((factor, True), b[self.order], check_finite=False)[
            self.rank
        ]
