"""The fit to censored rows, by sequential quadratic programming on a changing set of knots.

Each step offers every segment the point where a new bend would help the most, and maximizes a
quadratic model among the concave functions on those knots. The likelihood is not concave, so the
model takes its curvatures by their size. Dümbgen, Rufibach and Schuhmacher (2014) use EM.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import nnls

from jaxj.log_concave.solver.active_set import Knots, PerKnot
from jaxj.log_concave.solver.integrals import overreach
from jaxj.log_concave.solver.intervals import Grid, Likelihood, PerPoint

_MAX_STEPS = 500
_MAX_HALVINGS = 40
_LEAST_CURVATURE = 1e-8, 0.1  # in a model, as a share of the usual: at the least, and at first
_FIRST_DEPTH = 30  # of the start, at the furthest finite end


class Estimate(NamedTuple):
    """The log-density at some points of the grid, and the mass at infinity."""

    knots: Knots
    values: PerKnot
    cured: float

    def heights(self, grid: Grid) -> PerPoint:
        """Each is measured from its segment's higher end, which keeps its digits at a cliff."""
        x = grid.x[self.knots]
        top = self.values.argmax()
        split = self.knots[top]
        rising = np.interp(-grid.x[:split], -x[top::-1], self.values[top::-1])
        return np.append(rising, np.interp(grid.x[split:], x[top:], self.values[top:]))

    def likelihood(self, grid: Grid) -> Likelihood:
        return grid.at(self.heights(grid), self.cured)


class Solved(NamedTuple):
    estimate: Estimate
    converged: bool
    steps: int


def first_estimate(grid: Grid, centre: float, reach: float, cured: float) -> Estimate:
    """A Laplace law, which is wide enough to reach every row."""
    knots = np.unique([0, np.searchsorted(grid.x, centre), len(grid.x) - 1])
    slope = min(1, _FIRST_DEPTH * grid.unit / reach)
    return Estimate(
        knots, np.log(slope / 2) - slope * abs(grid.x[knots] - centre) / grid.unit, cured
    )


def solve(grid: Grid, estimate: Estimate, tol: float, report: Callable[[float], None]) -> Solved:
    """It stops once a full step promises less than `tol`."""
    likelihood = estimate.likelihood(grid)
    least, floor = _LEAST_CURVATURE
    for steps in range(1, _MAX_STEPS + 1):
        proposal = _proposal(estimate, likelihood, floor)
        is_small = proposal.slope < tol
        if is_small and floor == least:
            return Solved(estimate, True, steps)
        moved = _line_search(proposal, likelihood)
        if moved is None and (is_small or floor >= 1):
            return Solved(estimate, is_small, steps)
        if moved is not None:
            length, estimate, likelihood = moved
            report(likelihood.value)
        is_trusted = moved is not None and length > 0.3
        floor = least if is_small else max(least, floor / 3) if is_trusted else 10 * floor
    return Solved(estimate, False, _MAX_STEPS)


class _Proposal(NamedTuple):
    """A step in the values and the mass at infinity, and the likelihood's slope along it.

    The whole step takes the bends that `will_be_flat` to zero. Those that `are_new` start there.
    """

    start: Estimate
    step: Float[np.ndarray, " k+1"]
    slope: float
    are_new: np.ndarray
    will_be_flat: np.ndarray

    def at(self, length: float) -> Estimate:
        knots, values, cured = self.start
        is_kept = ~(self.will_be_flat & (self.are_new | (length == 1)))
        values = values + length * self.step[:-1]
        return Estimate(knots[is_kept], values[is_kept], max(0, cured + length * self.step[-1]))


def _proposal(estimate: Estimate, likelihood: Likelihood, floor: float) -> _Proposal:
    grid = likelihood.grid
    in_heights, in_cure = likelihood.gradient()
    additions = _best_additions(grid, estimate.knots, in_heights)
    knots = np.union1d(estimate.knots, additions)
    start = Estimate(knots, estimate.heights(grid)[knots], estimate.cured)
    basis = _tents(grid, knots)
    gradient = np.append(in_heights @ basis, in_cure * grid.may_be_cured.any())
    matrix, scales = likelihood.information(basis)

    units = (scales + 1e-60) ** -0.5
    curvatures, directions = np.linalg.eigh(matrix * np.outer(units, units))
    colouring = units[:, None] * directions * np.maximum(abs(curvatures), floor) ** -0.5
    constraints = _constraints(grid.x[knots])
    slack = (constraints @ np.append(start.values, start.cured)).clip(0)
    white, is_active = _projected(gradient @ colouring, constraints @ colouring, slack)
    step = colouring @ white
    step[-1] *= grid.may_be_cured.any()
    will_be_flat = np.pad(is_active[:-1], 1)
    return _Proposal(start, step, float(gradient @ step), np.isin(knots, additions), will_be_flat)


def _constraints(x: PerKnot) -> Float[np.ndarray, "k-1 k+1"]:
    """The fall in slope at each inner knot, and the mass at infinity. None may be negative."""
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None] * np.ptp(x)
    matrix = np.pad(-np.diff(slopes, axis=0), (0, 1))
    matrix[-1, -1] = 1
    return matrix


def _projected(
    target: Float[np.ndarray, " n"], rows: Float[np.ndarray, "m n"], slack: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, " n"], np.ndarray]:
    """The nearest z to the target with rows @ z + slack ≥ 0, and which of those are equalities.

    That is Lawson and Hanson's (1974) least distance programming.
    """
    norms = np.linalg.norm(rows, axis=1)
    size = np.linalg.norm(target) + 1e-300
    shortfalls = -(rows @ target + slack) / norms / size
    stacked = np.vstack([rows.T / norms, shortfalls.clip(-2)])  # no move is longer than the target
    multipliers, _ = nnls(stacked, np.eye(len(stacked))[-1], maxiter=100 * len(rows))
    residual = stacked @ multipliers
    return target + size * residual[:-1] / (1 - residual[-1]), multipliers > 0


def _line_search(
    proposal: _Proposal, likelihood: Likelihood
) -> tuple[float, Estimate, Likelihood] | None:
    values = proposal.start.values
    length = float(1 / overreach(values.max() - values, proposal.step[:-1]).max())
    for _ in range(_MAX_HALVINGS):
        estimate = proposal.at(length)
        moved = estimate.likelihood(likelihood.grid)
        if moved.value > likelihood.value + 1e-4 * length * abs(proposal.slope):
            return length, estimate, moved
        length /= 2
    return None


def _best_additions(grid: Grid, knots: Knots, gradient: PerPoint) -> Int[np.ndarray, " added"]:
    """In each segment, the point whose tent over that segment has the steepest rise."""
    x = grid.x
    additions = []
    for first, last in itertools.pairwise(knots):
        if last - first < 2:
            continue
        ahead, behind = x[first + 1 : last] - x[first], x[last] - x[first + 1 : last]
        inner = gradient[first + 1 : last]
        from_right = np.cumsum((inner * behind)[::-1])[::-1] - inner * behind
        rises = behind * np.cumsum(inner * ahead) + ahead * from_right
        best = rises.argmax()
        if rises[best] > 1e-14 * ahead[best] * behind[best]:
            additions.append(first + 1 + best)
    return np.array(additions, int)


def _tents(grid: Grid, knots: Knots) -> Float[np.ndarray, "points k"]:
    """The functions that are one at a knot and zero at the others."""
    segment = np.append(np.repeat(np.arange(len(knots) - 1), np.diff(knots)), len(knots) - 2)
    left, right = grid.x[knots[segment]], grid.x[knots[segment + 1]]
    points = np.arange(len(grid.x))
    tents = np.zeros((len(points), len(knots)))
    tents[points, segment] = (right - grid.x) / (right - left)
    tents[points, segment + 1] = (grid.x - left) / (right - left)
    return tents
