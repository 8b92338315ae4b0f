"""The exact fit in one dimension, by an active set of knots, for many samples at once.

Newton's method solves for the values at the knots, and drops any knot whose bend would
turn convex. Each segment then gains the point where a new bend would help the most.

The samples lie end to end in the same arrays, so they share one tridiagonal system, and a
thousand small fits take little more than one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.geometry.triangulate import upper_hull
from jaxj.linalg import tridiagonal
from jaxj.log_concave.solver.cloud import Cloud, Estimate, Outcome, Start
from jaxj.log_concave.solver.integrals import corner_masses, overreach, pair_masses

_MAX_ROUNDS = 200
_MAX_STEPS = 500
_ROUGH = 1e-3  # the Newton decrement that will do while knots are still being added
_EXACT = 1e-16

PerPoint = Float[np.ndarray, " n"]
PerKnot = Float[np.ndarray, " k"]
Knots = Int[np.ndarray, " k"]


class Lines(NamedTuple):
    """Samples of two or more distinct points, each in order and with weights that sum to one."""

    x: PerPoint
    weights: PerPoint
    owners: Int[np.ndarray, " n"]  # the sample that each point belongs to, from 0 upward

    def firsts(self, points: Knots | slice) -> Int[np.ndarray, " samples"]:
        """Where each sample begins, among some of the points."""
        owners = self.owners[points]
        return np.searchsorted(owners, np.arange(owners[-1] + 1))

    def lengths(self, points: Knots | slice) -> Float[np.ndarray, " gaps"]:
        """From each of some points to the next, and zero from one sample to the next."""
        x, owners = self.x[points], self.owners[points]
        return (x[1:] - x[:-1]) * (owners[1:] == owners[:-1])

    def ends(self) -> Knots:
        firsts = self.firsts(slice(None))
        return np.column_stack([firsts, np.append(firsts[1:], len(self.x)) - 1]).ravel()


class Solved(NamedTuple):
    knots: Knots
    heights: PerPoint  # the normalized log-densities
    converged: bool
    steps: int


def solve(cloud: Cloud, start: Start | None, report: Callable[[float], None]) -> Outcome:
    """The fit of one sample."""
    lines = Lines(cloud.points[:, 0], cloud.weights, np.zeros(len(cloud.weights), int))
    if start is not None:
        guess = np.union1d(lines.ends(), start.knots)
        on_hull = guess[upper_hull(cloud.points[guess], start.heights[guess])[0]]
        start = Start(np.union1d(lines.ends(), on_hull), start.heights)
    knots, heights, converged, steps = solve_all(lines, start, report)
    return Outcome(Estimate(knots, pairs(np.arange(len(knots))), heights), converged, steps)


def solve_all(
    lines: Lines, start: Start | None = None, report: Callable[[float], None] = lambda _: None
) -> Solved:
    """A start must be concave, with each sample's two ends among its knots."""
    if start is None:
        ends = lines.ends()
        start = Start(ends, -np.log(lines.lengths(ends)[::2])[lines.owners])
    knots, heights = start
    additions = knots[:0]
    best = np.full(lines.owners[-1] + 1, -np.inf)
    accuracy = _ROUGH
    steps = 0
    for _ in range(_MAX_ROUNDS):
        knots = np.union1d(knots, additions)
        knots, values, settled, taken = _solve_on_knots(lines, knots, heights[knots], accuracy)
        steps += taken
        segment, ahead = _places(lines, knots)
        heights = values[segment] + ahead * np.diff(values, append=0)[segment]
        likelihoods = np.bincount(lines.owners, lines.weights * heights)
        report(likelihoods[0])
        # A sample whose last additions gained nothing has reached the limit of rounding.
        is_gaining = likelihoods > best + (accuracy if accuracy == _ROUGH else 0) / 10
        best = np.maximum(best, likelihoods)
        additions = _best_additions(lines, knots, heights, segment, ahead)
        additions = additions[is_gaining[lines.owners[additions]]]
        if len(additions) == 0 and accuracy == _ROUGH:
            accuracy = _EXACT
            best[:] = -np.inf
        elif len(additions) == 0:
            return Solved(knots, heights, settled, steps)
    return Solved(knots, heights, False, steps)


def pairs(values: np.ndarray) -> np.ndarray:
    """The two ends of each segment."""
    both = np.empty((len(values) - 1, 2), values.dtype)
    both[:, 0] = values[:-1]
    both[:, 1] = values[1:]
    return both


def at_ends(left: Float[np.ndarray, " gaps"], right: Float[np.ndarray, " gaps"]) -> PerKnot:
    """Each knot's total, from the left and the right end of each segment."""
    totals = np.zeros(len(left) + 1)
    totals[:-1] = left
    totals[1:] += right
    return totals


def _places(lines: Lines, knots: Knots) -> tuple[Int[np.ndarray, " n"], PerPoint]:
    """The knot at or before each point, and how far the point is toward the next."""
    segment = np.repeat(np.arange(len(knots)), np.diff(knots, append=len(lines.x)))
    lengths = np.append(lines.lengths(knots), 0)
    return segment, (lines.x - lines.x[knots][segment]) / np.where(lengths, lengths, 1)[segment]


class _Chain:
    """The knots, and the data's weight shared out between them."""

    def __init__(self, lines: Lines, knots: Knots, values: PerKnot) -> None:
        segment, ahead = _places(lines, knots)
        onward = np.bincount(segment, lines.weights * ahead)
        self.shares = np.bincount(segment, lines.weights * (1 - ahead))
        self.shares[1:] += onward[:-1]
        self.lines = lines
        self.values = values
        self._set_knots(knots)

    def _set_knots(self, knots: Knots) -> None:
        self.knots = knots
        self.owners = self.lines.owners[knots]
        self.firsts = self.lines.firsts(knots)
        self.lengths = self.lines.lengths(knots)
        self.is_inner = (self.lengths[1:] > 0) & (self.lengths[:-1] > 0)
        self._runs = np.where(self.lengths, self.lengths, 1)

    def bends(self, values: PerKnot) -> PerKnot:
        """The fall in slope at each knot, and zero at a sample's ends."""
        slopes = (values[1:] - values[:-1]) / self._runs
        falls = np.zeros(len(values))
        falls[1:-1] = (slopes[:-1] - slopes[1:]) * self.is_inner
        return falls

    def newton_step(self) -> tuple[PerKnot, Float[np.ndarray, " samples"]]:
        """The step, and each sample's decrement."""
        cells = pair_masses(self.lengths, pairs(self.values))
        beside = cells[:, 0, 1]
        diagonal = at_ends(cells[:, 0, 0], cells[:, 1, 1])
        gradient = self.shares - diagonal - at_ends(beside, beside)
        # The ridge stands in for masses that underflow.
        diagonal = diagonal * (1 + 1e-14) + 1e-100 * self.shares + 1e-300
        step = tridiagonal.solve(diagonal, beside, gradient)
        return step, np.add.reduceat(gradient * step, self.firsts)

    def drop(self, is_dropped: Bool[np.ndarray, " k"]) -> None:
        """No two of them may be neighbours."""
        gone = np.flatnonzero(is_dropped)
        before, after = self.lengths[gone - 1], self.lengths[gone]
        self.shares[gone - 1] += self.shares[gone] * after / (before + after)
        self.shares[gone + 1] += self.shares[gone] * before / (before + after)
        self.shares = self.shares[~is_dropped]
        self.values = self.values[~is_dropped]
        self._set_knots(self.knots[~is_dropped])


def _solve_on_knots(
    lines: Lines, knots: Knots, values: PerKnot, accuracy: float
) -> tuple[Int[np.ndarray, " left"], Float[np.ndarray, " left"], bool, int]:
    """The knots that are left, their normalized values, whether all settled, and the steps."""
    chain = _Chain(lines, knots, values)
    limit = _MAX_STEPS + np.bincount(chain.owners).max()
    settled = False
    steps = 0
    while not settled and steps < limit:
        steps += 1
        step, decrements = chain.newton_step()
        depths = np.maximum.reduceat(chain.values, chain.firsts)[chain.owners] - chain.values
        trusted = 1 / np.maximum.reduceat(overreach(depths, step), chain.firsts)
        change = chain.bends(step)
        room = np.full(len(step), np.inf)
        np.divide(chain.bends(chain.values).clip(0), -change, out=room, where=change < 0)
        lengths = np.minimum(trusted, np.minimum.reduceat(room, chain.firsts))[chain.owners]
        chain.values = chain.values + lengths * step
        is_flat = room <= lengths
        if is_flat.any():
            is_flat[1:] &= ~is_flat[:-1]
            chain.drop(is_flat)
        else:
            settled = decrements.max() < accuracy
    masses = corner_masses(chain.lengths, pairs(chain.values)).sum(1)
    totals = np.bincount(chain.owners[:-1], masses)
    return chain.knots, chain.values - np.log(totals)[chain.owners], bool(settled), steps


def _best_additions(
    lines: Lines, knots: Knots, heights: PerPoint, segment: Int[np.ndarray, " n"], ahead: PerPoint
) -> Int[np.ndarray, " added"]:
    """A bend at t raises the likelihood at the rate ∫ (F − F_n) up to t."""
    gaps = lines.lengths(slice(None))
    excess = at_ends(*corner_masses(gaps, pairs(heights)).T) - lines.weights
    rates = np.append(0, np.cumsum(np.cumsum(excess)[:-1] * gaps))
    # They are zero at the knots, but for rounding and for a rough solve.
    rates -= rates[knots][segment] + ahead * np.diff(rates[knots], append=0)[segment]
    peaks = np.maximum.reduceat(rates, knots)
    is_worthwhile = peaks > 1e-14 * np.append(lines.lengths(knots), 0)
    best = np.flatnonzero((rates == peaks[segment]) & is_worthwhile[segment])
    return best[np.unique(segment[best], return_index=True)[1]]
