"""The log-concave fit to censored rows on a line (Dümbgen, Rufibach and Schuhmacher 2014)."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import to_device
from jaxj.data.boxes import Boxes
from jaxj.density import Density
from jaxj.fitting.result import Fit, Uncertainty
from jaxj.fitting.tails import Tails
from jaxj.linalg.threads import one_thread
from jaxj.log_concave.solver import quadratic_steps
from jaxj.log_concave.solver.active_set import pairs
from jaxj.log_concave.solver.intervals import Grid
from jaxj.log_concave.solver.quadratic_steps import Estimate
from jaxj.mesh import Mesh
from jaxj.recording.sketch import distinct_boxes
from jaxj.recording.worth import size_of_boxes

_PROMISE = 1e-4  # of tol, which the last step may promise. Toward a cliff, steps gain ever less
_TAIL_DEPTH = 37  # below the last end, at which an exponential tail has no mass left in float64
_FIRST_CURE = 0.5  # of the open rows' share


@dataclasses.dataclass(frozen=True)
class NoPivot(Uncertainty):
    reason: ClassVar[str] = "no limit law is known for a log-concave fit to censored rows"


def check(boxes: Boxes, cure: bool) -> None:
    if boxes.window is not None:
        raise ValueError(
            "fit_log_concave cannot take windows of truncation. Use jaxj.fit, which can."
        )
    if boxes.dim > 1:
        raise ValueError(
            f"fit_log_concave takes censored rows on a line, and these have {boxes.dim} columns. "
            "Use jaxj.fit, which takes boxes."
        )
    boxes.check_informative()
    if cure and boxes.counted().is_exact.any():  # the open rows can all count as cured
        boxes._replace(weights=boxes.weights * np.isfinite(boxes.high[:, 0])).check_informative()


def fit_intervals(
    boxes: Boxes, cure: bool, tol: float, dtype: np.dtype, report: Callable[[float], None]
) -> Fit:
    rows, _ = distinct_boxes(boxes)
    grid = Grid.of(rows, cure)
    offset = grid.exact.sum() * np.log(grid.unit)
    (centre,), _ = rows.centre_and_spread()
    (observed,) = rows.finite_range().T
    cured = _FIRST_CURE * float(grid.shares @ grid.may_be_cured)
    with one_thread(), np.errstate(all="ignore"):
        start = quadratic_steps.first_estimate(
            grid, centre.clip(*observed), np.ptp(observed), cured
        )
        estimate, converged, steps = quadratic_steps.solve(
            grid, start, max(_PROMISE * tol, 1e-12), lambda value: report(value - offset)
        )
        estimate = _without_empty_ends(grid, estimate)
        likelihood = _within_its_knots(grid, estimate)

    x, values = _with_short_tails(grid.x[estimate.knots], estimate.values, observed)
    mesh = Mesh(x, pairs(np.arange(len(x))), dtype=dtype)
    density = Density(mesh, to_device(values - np.log(grid.unit), dtype))
    total = likelihood.corners.sum() + estimate.cured
    share = estimate.cured / total
    value = likelihood.value + total - 1 - np.log(total) - offset
    with np.errstate(all="ignore"):
        size = size_of_boxes(boxes)
    figures = to_device((converged, steps, value, 0.0, None, None, size), dtype)
    tails = Tails.of(rows.observed_range(), density, share)
    notes = tails.notes(None)
    if cure and share > 0:
        notes = [*tails.lower_notes(None), _on_the_cure(x, density, share, observed[1])]
    return dataclasses.replace(
        Fit(density, *figures),
        uncertainty=NoPivot(),
        notes=tuple(notes),
        tails=tails,
        cure_fraction=to_device(share, dtype) if cure else None,
    )


def _within_its_knots(grid: Grid, estimate: Estimate) -> quadratic_steps.Likelihood:
    heights = np.interp(grid.x, grid.x[estimate.knots], estimate.values, -1e30, -1e30)
    return grid.at(heights, estimate.cured)


def _without_empty_ends(grid: Grid, estimate: Estimate) -> Estimate:
    """Where the best density ends short of the grid, the search leaves an ever steeper cliff."""
    for kept in slice(1, None), slice(None, -1):
        while len(estimate.knots) > 2:
            shorter = estimate._replace(knots=estimate.knots[kept], values=estimate.values[kept])
            loss = _within_its_knots(grid, estimate).value - _within_its_knots(grid, shorter).value
            if not loss < 1e-10:
                break
            estimate = shorter
    return estimate


def _with_short_tails(
    x: Float[np.ndarray, " k"], values: Float[np.ndarray, " k"], observed: Float[np.ndarray, " 2"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """An exponential tail is cut where it has no mass left."""
    slopes = np.diff(values)[[0, -1]] / np.diff(x)[[0, -1]]
    with np.errstate(divide="ignore"):
        ends = np.where(slopes * [1, -1] > 0, observed - _TAIL_DEPTH / slopes, x[[0, -1]])
    shorter = x.clip(*ends)
    return shorter, np.interp(shorter, x, values)


def _on_the_cure(x: Float[np.ndarray, " k"], density: Density, share: float, last: float) -> str:
    """The last segment could go on as a tail, and take its mass from the cure."""
    before, end = np.asarray(density.values, float)[-2:]
    fall = (before - end) / (x[-1] - x[-2])
    tail = (1 - share) * np.exp(end) / fall if fall > 0 else np.inf
    least = max(0, share - tail) if x[-1] == last else share
    return (
        f"{share:.1%} of the mass lies past {last:.6g}, the last point that was observed, and is "
        f"the cure_fraction. Any fraction from {least:.1%} up to that fits as well, so the mean "
        f"and the quantiles above {1 - share:.3g} are not identified. The density is the law of "
        "the rest."
    )
