"""The fit in two or more dimensions.

A few knots give a first fit. Above two dimensions nearly every point ends as a knot, and the loss
is then nearly smooth, so Adam on all the points comes next. If that does not meet the tolerance,
rounds follow. Each picks a working set, lets Adam move it to a new triangulation, and solves
exactly on that. The best result is kept, so every stop leaves a log-concave density.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import ConvexHull

from jaxj.log_concave.solver.adam import Descent
from jaxj.log_concave.solver.candidate import Candidate
from jaxj.log_concave.solver.cloud import Cloud, Outcome, Start
from jaxj.log_concave.solver.first_order import LEAST_TOL, first_order_fit
from jaxj.log_concave.solver.schedule import Schedule
from jaxj.log_concave.solver.working_set import FLAT, Heights, WorkingSet

MAX_ROUNDS = 300
_FINAL_GAP = 1e-11
_ALL_AT_ONCE = 3  # rounds of additions, up to which every point is in every round
_FIRST_KNOTS = 200
_BEFORE_ROUNDS = 2e-3  # the shortfall from which rounds do better than Adam alone
_BLUR = 0.5  # little, since the exact solve finds the broad shape
_CONCAVITY = 1.5  # times the rate

Report = Callable[[float], None]


def solve(
    cloud: Cloud, start: Start | None, tol: float, report: Report, max_rounds: int | None = None
) -> Outcome:
    working = WorkingSet(cloud, tol)
    count, dim = cloud.points.shape
    is_first_order = dim > 2 and start is None and count > _FIRST_KNOTS
    best, gain = _first_fit(
        working, start, tol, _FIRST_KNOTS if is_first_order else working.additions
    )
    report(best.likelihood)
    steps = 0
    is_smooth = False
    if is_first_order:
        wanted = tol if tol >= LEAST_TOL else _BEFORE_ROUNDS
        best, steps, gain, is_smooth = first_order_fit(working, best, wanted, report)
        if is_smooth and tol >= LEAST_TOL:
            return Outcome(best.estimate(), True, steps)
        if not is_smooth:
            best.solve(gain / 30)

    schedule = Schedule(
        count, dim, count / working.additions, tol, is_smooth, best.likelihood, gain
    )
    earlier = best.heights
    while schedule.shortfall() > tol and schedule.rounds < (max_rounds or MAX_ROUNDS):
        rates = schedule.next_rates()
        drift = schedule.momentum * (best.heights - earlier)
        earlier = best.heights
        candidate = _moved(working, best, drift, rates, tol)
        candidate.solve(max(min(schedule.gain, 1e-2) / 20, tol / 20, _FINAL_GAP))
        gain = candidate.likelihood - best.likelihood
        best = best.or_better(candidate)
        # A round that overshot says nothing of what is left, and the next has no drift.
        if gain > 0 or not drift.any():
            schedule.record(gain, best.likelihood)
        report(best.likelihood)
        steps += len(rates)
    if max_rounds is None:
        best.solve(max(1e4 * tol**3, _FINAL_GAP))
    converged = schedule.shortfall() <= tol and best.gap <= max(tol, 100 * _FINAL_GAP)
    return Outcome(best.estimate(), converged, steps)


def _first_fit(
    working: WorkingSet, start: Start | None, tol: float, additions: int
) -> tuple[Candidate, float]:
    """Also returns a guess at what the next round could gain."""
    cloud = working.cloud
    boundary = np.arange(len(cloud.points))
    if len(boundary) > additions:
        boundary = ConvexHull(cloud.points, qhull_options="Qt Q12").vertices
    knots, heights = (boundary, -2 * working.convex_term) if start is None else start
    members = working.extend(np.union1d(boundary, knots), heights, additions)
    first = Candidate(cloud, members, working.jitter(heights[members]), 1e-2)
    if start is None:
        first.solve(min(1e-2, 10 / len(cloud.points)))
        return first, min(1, 100 / len(cloud.points))
    unsolved = first.likelihood
    first.solve(max(tol / 10, _FINAL_GAP))
    return first, first.likelihood - unsolved


def _moved(
    working: WorkingSet, best: Candidate, drift: Heights, rates: np.ndarray, tol: float
) -> Candidate:
    cloud = working.cloud
    heights = best.heights
    knots = best.tent.knots
    if len(cloud.points) <= _ALL_AT_ONCE * working.additions:
        members = np.arange(len(cloud.points))
    else:
        knots = working.true_knots(knots, heights, np.clip(tol**0.5, FLAT / 30, FLAT))
        members = working.extend(knots, heights, working.additions)
    members, weights = working.share_weights(members, heights)
    # On a flat piece, slight concavity gives Adam even triangles to start from, not random ones.
    start = working.jitter((heights + drift - _CONCAVITY * rates[0] * working.convex_term)[members])
    descent = Descent(cloud.points[members], working.whitened[members], weights, start)
    for rate in rates:
        descent.step(rate, _BLUR)
    return Candidate(cloud, members, working.jitter(descent.heights), rates[0])
