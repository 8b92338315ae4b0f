"""The fit in two or more dimensions.

Each round picks a working set, lets Adam move it to a new triangulation, and solves exactly
on that. The best result is kept, so every stop leaves a log-concave density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import ConvexHull

from jaxj.estimator import data
from jaxj.estimator.log_concave import descent
from jaxj.estimator.log_concave.interior_point import InteriorPoint
from jaxj.estimator.log_concave.sample import Estimate, Outcome, Sample, Start
from jaxj.estimator.log_concave.tent import Tent
from jaxj.estimator.rows import Rows
from jaxj.mesh.triangulate import upper_hull

MAX_ROUNDS = 300
_MAX_RATE = 0.03
_FLAT = 3e-3  # a knot that bends less than this many bowls is dropped, or fewer for a small tol
_FINAL_GAP = 1e-11

Members = Int[np.ndarray, " m"]
Heights = Float[np.ndarray, " n"]


class _Candidate(NamedTuple):
    solver: InteriorPoint
    interpolation: sparse.csr_array

    @property
    def heights(self) -> Heights:
        return self.interpolation @ self.solver.values

    @property
    def likelihood(self) -> float:
        return float(self.solver.weights @ self.solver.values)


class _WorkingSet:
    """Chooses the points that may be knots in each round."""

    def __init__(self, sample: Sample) -> None:
        self.sample, (count, dim) = sample, sample.points.shape
        self.rng = np.random.default_rng(0)
        self.additions = (dim - 1) * max(300, round(8 * count**0.5))
        self.waiting = np.ones(count)  # rounds since each point was last a member
        rows = Rows(sample.points, sample.weights)
        sphere = data.Ellipsoid(np.zeros(dim), np.eye(dim))
        centre, colouring = data.robust(rows, data.improve(rows, sphere)[0], count)
        # It is strictly convex, and only linear far out, where an outlier may be.
        self.bowl = np.sqrt(4 + (((sample.points - centre) @ np.linalg.inv(colouring)) ** 2).sum(1))

    def jitter(self, heights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """Heights in general position, which leave Qhull no tie to break."""
        return heights + (1e-9 + 1e-11 * np.ptp(heights)) * self.rng.random(len(heights))

    def true_knots(self, knots: Members, heights: Heights, flat: float) -> Members:
        """A slightly convex addition sinks the flat vertices beneath the hull."""
        lifted = self.jitter(heights[knots] + flat * self.bowl[knots])
        return knots[np.unique(upper_hull(self.sample.points[knots], lifted)[0])]

    def extend(self, knots: Members, heights: Heights) -> Members:
        """Add points at random, favouring the tails and those that have waited longest."""
        priority = np.log(self.waiting) - heights / 2 + self.rng.gumbel(size=len(heights))
        priority[knots] = np.inf
        members = np.sort(np.argsort(-priority)[: len(knots) + self.additions])
        self.waiting[members] = 1e-3
        self.waiting += 1
        return members

    def share_weights(
        self, members: Members, heights: Heights
    ) -> tuple[Members, Float[np.ndarray, " m"]]:
        """Hand each other point's weight to the members around it, on the same flat piece."""
        if len(members) == len(heights):
            return members, self.sample.weights
        lifted = self.jitter(heights[members] - _FLAT / 10 * self.bowl[members])
        tent = Tent.over(self.sample, members, lifted)
        return tent.knots, tent.interpolation(self.sample.points).T @ self.sample.weights


def solve(
    sample: Sample,
    start: Start | None,
    tol: float,
    report: Callable[[float], None],
    max_rounds: int | None = None,
) -> Outcome:
    """Run rounds until the latest ones, together, gain at most half of `tol`."""
    working, points = _WorkingSet(sample), sample.points
    boundary = np.arange(len(points))
    if len(points) > working.additions:
        boundary = ConvexHull(points, qhull_options="Qt Q12").vertices
    knots, heights = (boundary, -2 * working.bowl) if start is None else start
    members = working.extend(np.union1d(boundary, knots), heights)
    best = _pose(sample, members, working.jitter(heights[members]), 1e-2)
    unsolved = best.likelihood
    best.solver.run(1e-3 if start is None else max(tol / 10, _FINAL_GAP))
    gain = 1 if start is None else best.likelihood - unsolved
    history, rate, converged = [best.likelihood], 0.0, False

    # The fewer of the points a round can try, the more rounds it takes to halve the shortfall.
    least_window = max(2, round((len(points) / working.additions) ** 0.5 / 1.5))
    # In the plane most points lie on flat pieces, whose triangulation long steps only scramble.
    boldness = 0.025 if points.shape[1] == 2 else 0.1
    while not converged and len(history) <= (max_rounds or MAX_ROUNDS):
        # Heights that are off by δ cost about δ²/2 in likelihood.
        rate = min(_MAX_RATE, max(rate / 3, boldness * max(gain, tol / 10, 1e-12) ** 0.5))
        heights, knots = best.heights, best.solver.tent.knots
        if len(points) > working.additions:
            knots = working.true_knots(knots, heights, np.clip(tol**0.5, _FLAT / 30, _FLAT))
        members, weights = working.share_weights(working.extend(knots, heights), heights)
        moved = descent.descend(points[members], weights, working.jitter(heights[members]), rate)
        candidate = _pose(sample, members, working.jitter(moved), rate)
        candidate.solver.run(max(min(gain, 1e-2) / 100, tol / 100, _FINAL_GAP))
        gain = candidate.likelihood - best.likelihood
        # A triangulation that rounding has spoilt would not fill the same hull.
        volumes = (each.solver.tent.sizes.sum() for each in (candidate, best))
        if gain > 0 and math.isclose(*volumes, rel_tol=1e-7):
            best = candidate
        history.append(best.likelihood)
        report(best.likelihood)
        window = max(least_window, len(history) // 3)
        converged = len(history) > window and history[-1] - history[-1 - window] <= tol / 2
    if max_rounds is None:
        best.solver.run(_FINAL_GAP)
    tent, steps = best.solver.tent, descent.STEPS * (len(history) - 1)
    converged = converged and best.solver.gap <= max(tol, 100 * _FINAL_GAP)
    return Outcome(Estimate(tent.knots, tent.simplices, best.heights), converged, steps)


def _pose(
    sample: Sample, members: Members, heights: Float[np.ndarray, " m"], scale: float
) -> _Candidate:
    """Set up the exact problem, with the true weights, on the triangulation of these heights."""
    tent = Tent.over(sample, members, heights)
    matrix, start = (
        tent.interpolation(sample.points),
        heights[np.searchsorted(members, tent.knots)],
    )
    return _Candidate(InteriorPoint(tent, matrix.T @ sample.weights, start, scale), matrix)
