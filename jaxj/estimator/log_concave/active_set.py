"""The exact fit in one dimension, by an active set of knots.

Newton's method solves for the values at the knots, and drops any knot whose bend would
turn convex. Each segment then gains the point where a new bend would help the most.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solveh_banded

from jaxj.estimator.log_concave.integrals import corner_masses, pair_masses, trusted_length
from jaxj.estimator.log_concave.sample import Estimate, Outcome, Sample, Start
from jaxj.mesh.triangulate import upper_hull

_MAX_ROUNDS = 200
_MAX_STEPS = 500

Vector = Float[np.ndarray, " k"]
Knots = Int[np.ndarray, " k"]


def solve(sample: Sample, start: Start | None, report: Callable[[float], None]) -> Outcome:
    x, weights, steps, best = sample.points[:, 0], sample.weights, 0, -np.inf
    knots, values = np.array([0, len(x) - 1]), np.full(2, -np.log(x[-1] - x[0]))
    if start is not None:
        guess = np.union1d(knots, start.knots)
        knots = np.union1d(knots, guess[upper_hull(sample.points[guess], start.heights[guess])[0]])
        values = start.heights[knots]
    for _ in range(_MAX_ROUNDS):
        knots, values, settled, taken = _solve_on_knots(x, weights, knots, values)
        heights, steps = np.interp(x, x[knots], values), steps + taken
        likelihood, additions = weights @ heights, _best_additions(x, weights, knots, heights)
        report(likelihood)
        if finished := settled and (len(additions) == 0 or likelihood <= best):
            break
        best, kept, knots = likelihood, knots, np.union1d(knots, additions)
        values = heights[knots]
    else:
        knots = kept
    return Outcome(Estimate(knots, _pairs(np.arange(len(knots))), heights), finished, steps)


def _pairs(values: np.ndarray) -> np.ndarray:
    return np.stack([values[:-1], values[1:]], 1)


def _at_ends(amounts: Float[np.ndarray, "k-1 2"]) -> Vector:
    """Each knot's total, from the two ends of each segment."""
    return np.append(amounts[:, 0], 0) + np.append(0, amounts[:, 1])


def _bends(t: Vector, values: Vector) -> Float[np.ndarray, " k-2"]:
    return -np.diff(np.diff(values) / np.diff(t))


def _knot_weights(x: np.ndarray, weights: np.ndarray, knots: Knots) -> Vector:
    """Share each point's weight between the knots on either side."""
    counts, t = np.diff(knots), x[knots]
    arms = np.repeat(t[1:], counts) - x[:-1], x[:-1] - np.repeat(t[:-1], counts)
    shares = [np.add.reduceat(weights[:-1] * arm, knots[:-1]) / np.diff(t) for arm in arms]
    shares[1][-1] += weights[-1]
    return _at_ends(np.stack(shares, 1))


def _solve_on_knots(
    x: np.ndarray, weights: np.ndarray, knots: Knots, values: Vector
) -> tuple[Knots, Vector, bool, int]:
    shares, settled, steps = _knot_weights(x, weights, knots), False, 0
    while not settled and steps < _MAX_STEPS + len(knots):
        t, steps = x[knots], steps + 1
        cells = pair_masses(np.diff(t), _pairs(values))
        gradient, diagonal = shares - _at_ends(cells.sum(2)), _at_ends(cells[:, [0, 1], [0, 1]])
        # The ridge stands in for masses that underflow.
        bands = [diagonal * (1 + 1e-14) + 1e-100 * shares + 1e-300, np.append(cells[:, 0, 1], 0)]
        step = solveh_banded(bands, gradient, lower=True)
        length, change = trusted_length(values, step), _bends(t, step)
        room = np.full(len(change), np.inf)
        np.divide(np.maximum(_bends(t, values), 0), -change, out=room, where=change < 0)
        values = values + min(length, room.min(initial=1)) * step
        if room.min(initial=np.inf) < length:
            k = room.argmin() + 1
            shares[[k + 1, k - 1]] += shares[k] * np.diff(t[k - 1 : k + 2]) / (t[k + 1] - t[k - 1])
            knots, values, shares = (np.delete(part, k) for part in (knots, values, shares))
        else:
            settled = gradient @ step < 1e-16
    mass = corner_masses(np.diff(x[knots]), _pairs(values)).sum()
    return knots, values - np.log(mass), settled, steps


def _best_additions(x: np.ndarray, weights: np.ndarray, knots: Knots, heights: np.ndarray) -> Knots:
    """A bend at t raises the likelihood at the rate ∫ (F − F_n) up to t."""
    gaps = np.diff(x)
    excess = _at_ends(corner_masses(gaps, _pairs(heights))) - weights
    rates = np.append(0, np.cumsum(np.cumsum(excess)[:-1] * gaps))
    rates -= np.interp(x, x[knots], rates[knots])  # they are zero at the knots, but for rounding
    peaks = np.array([left + rates[left:right].argmax() for left, right in _pairs(knots)])
    return peaks[rates[peaks] > 1e-14 * np.diff(x[knots])]
