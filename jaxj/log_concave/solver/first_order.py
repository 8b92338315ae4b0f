"""Adam on every point at once, with no exact solve.

Above two dimensions nearly every point ends as a knot, so a factorization would be as large as
the data. But then the loss is also nearly smooth, and a first-order method gets close on its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxj.log_concave.solver.adam import Descent
from jaxj.log_concave.solver.candidate import Candidate
from jaxj.log_concave.solver.working_set import WorkingSet

LEAST_TOL = 3e-4  # Adam alone is not trusted for less
_MIN_STEPS = 12
_QUICK = 25
_MAX_STEPS = 120
_COOLING = 0.7 ** np.arange(1, 16)  # the last steps, which take out Adam's own noise
_MAX_STEP_MULTIPLIER = 5
_BLUR = 2
_MOSTLY = 0.9
_NEARLY_ALL = 0.995
_AFFORDABLE = 1500


class FirstOrderFit(NamedTuple):
    best: Candidate
    steps: int
    gain: float  # about what there may be left to gain
    is_trusted: bool  # whether the loss was smooth enough for that to be known


def first_order_fit(
    working: WorkingSet, first: Candidate, tol: float, report: Callable[[float], None]
) -> FirstOrderFit:
    """Step until the last third of the steps gains under half of `tol`, and then cool."""
    cloud = working.cloud
    # A strictly concave term makes every point a vertex, and rounds off the first fit's creases.
    start = working.jitter(0.85 * first.heights - 0.35 * working.convex_term)
    descent = Descent(cloud.points, working.whitened, cloud.weights, start)
    first_rate = 0.14 * descent.spacing**1.2
    history: list[float] = []
    best_heights = start

    def step(rate: float, max_multiplier: float) -> float:
        nonlocal best_heights
        heights = descent.heights
        likelihood, vertex_share = descent.step(rate, _BLUR, max_multiplier)
        if not history or likelihood > history[-1]:
            best_heights = heights
        history.append(max([likelihood, *history[-1:]]))
        report(max(history[-1], first.likelihood))
        return vertex_share

    gain = np.inf
    while gain > tol / 2 and len(history) < _MAX_STEPS:
        rate = first_rate * (1 + len(history) / 10) ** -1.3
        step(rate, _MAX_STEP_MULTIPLIER)
        if len(history) >= _MIN_STEPS:
            # The longer a run has taken, the slower its tail, and the more is left for each gain.
            gain = (history[-1] - history[2 * len(history) // 3]) * max(1, len(history) / _QUICK)
    for count, factor in enumerate(_COOLING):
        vertex_share = step(factor * rate, 1)
        was_quiet = history[-1] - history[-2 - count] <= tol / 8
        if count >= (2 if was_quiet else 6) and history[-1] - history[-4] <= tol / 12:
            break

    reached = Candidate(cloud, np.arange(len(cloud.points)), best_heights, rate)
    best = first.or_better(reached)
    # Points beneath the tent are corners of the loss, where Adam is slow. They weigh most in a
    # small sample, which can also afford an exact solve.
    needed_share = _NEARLY_ALL if len(cloud.points) <= _AFFORDABLE else _MOSTLY
    is_trusted = best is reached and vertex_share >= needed_share and gain <= tol / 2
    return FirstOrderFit(
        best, len(history), gain if is_trusted else max(gain, 10 * tol), is_trusted
    )
