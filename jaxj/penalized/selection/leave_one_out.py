"""Choosing the smoothing by approximate leave-one-out likelihood, with no refits on folds.

Leaving one of n points out lowers the log-density there by about bᵀH⁻¹b / n, where b is its
barycentric vector. The search walks down from a heavy smoothing with warm starts, stops
past the peak of that score, and fits once more at the top of a parabola through the peak.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Int

from jaxj import _loops
from jaxj._arrays import dot, is_traced, namespace
from jaxj.fitting.result import SmoothingPath
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.selection.balance import Balance
from jaxj.penalized.solver.hessian import Cells, Hessian
from jaxj.penalized.solver.minimize import Solution, Stopping, minimize
from jaxj.penalized.solver.problem import Problem

_MAX_FITS = 32
_RATIO = 4.0
_INFLATION = 1.6  # of the degrees of freedom, since plain leave-one-out undersmooths
_PATIENCE = 6.0  # the fall in summed score that ends the search
_MAX_MATCHING_FITS = 3
_USUAL_SMOOTHING = 1.0  # times 1/n
_GAINS = 1.7, 3.0
_MATCHED = 2.5  # the factor within which a smoothing is as good as the best
_ROUGH_TOL = 3e-2
_ROUGH_SOFTNESS = 1e-3


class Observed(NamedTuple):
    """What the score needs of the data."""

    moments: Cells
    size: Scalar
    gap: Scalar  # between distinct values in the coarsest column, in its deviations

    def leverage(self, hessian: Hessian) -> Scalar:
        """The mean of bᵀH⁻¹b over the data."""
        return hessian.trace(self.moments)


class Search(NamedTuple):
    path: SmoothingPath  # with zeros after the first `fits` entries
    fits: Int[Any, ""]
    smoothing: Scalar  # of the next fit
    latest: Solution
    best: Vector
    closing: Bool[Any, ""]  # whether the next fit is the last
    done: Bool[Any, ""]


def search_smoothing(
    problem: Problem,
    observed: Observed,
    start: Vector,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
    report: Callable[..., None],
) -> Search:
    """One compiled loop if anything is traced. Otherwise Python loops, and can `report`."""
    on_host = isinstance(start, np.ndarray)
    begin, advance = (_begin, _advance) if on_host else (_compiled_begin, _compiled_advance)
    search = begin(problem, observed, start)
    xp = namespace(search, stopping)

    def step(search: Search) -> Search:
        search = advance(search, problem, observed, stopping, optimizer)
        if not is_traced(search):
            report(smoothing=f"{search.smoothing:.2g}")
        return search

    return _loops.while_loop(xp, lambda search: ~search.done, step, search)


def match_smoothing(
    problem: Problem,
    observed: Observed,
    values: Vector,
    freedom: float,
    free: int,
    stopping: Stopping,
    report: Callable[..., None],
) -> tuple[SmoothingPath, int]:
    """A short search on the host, given a good fit and its degrees of freedom. It also returns
    the Newton steps that it took.

    The evidence is greatest where the penalty's energy equals the freedom beyond the `free` affine
    functions. The given fit suggests a smoothing, and each fit made corrects it.
    """
    rough = stopping._replace(tol=np.maximum(stopping.tol, 30 * _ROUGH_TOL))
    least = _least_smoothing(problem, observed, values)
    heavy = problem.penalty.heavy_smoothing(observed.size, values)

    def balanced(values: Vector, freedom: float) -> Scalar:
        energy = 2 * observed.size * problem.penalty.value(values)
        return np.maximum(np.fmin(max(freedom, 1e-3) / energy, heavy), least)

    # The given fit may bend sharply where its own penalty rests, so it suggests too little.
    suggested = balanced(values, freedom + 3**free / 2)
    smoothing = np.maximum((suggested * _USUAL_SMOOTHING / observed.size) ** 0.5, suggested)
    entries = []
    steps = 0
    balance = Balance(*_GAINS)
    for _ in range(_MAX_MATCHING_FITS):
        posed = problem.with_smoothing(smoothing)
        solution = minimize(posed, values, rough, inspect=observed.leverage)
        entries.append(_score(posed, observed, solution, least))
        report(smoothing=f"{smoothing:.2g}")
        values = solution.values
        steps += int(solution.steps)
        excess = np.log(balanced(values, solution.finding - free) / smoothing)
        following = smoothing * np.exp(balance.step(np.log(smoothing), excess))
        following = np.maximum(np.minimum(following, heavy), least)
        if not solution.converged or not abs(np.log(following / smoothing)) > np.log(_MATCHED):
            break
        smoothing = following
    return SmoothingPath(*np.transpose(entries)), steps


def _least_smoothing(problem: Problem, observed: Observed, values: Vector) -> Scalar:
    """Without this floor, rounded data would score best with a spike on each tie."""
    typical_density = dot(problem.vertex_weights, problem.xp.exp(values))
    return problem.penalty.least_smoothing(typical_density, observed.gap)


def _begin(problem: Problem, observed: Observed, start: Vector) -> Search:
    xp = problem.xp
    heavy = problem.penalty.heavy_smoothing(observed.size, start)
    smoothing = xp.maximum(heavy, _RATIO * _least_smoothing(problem, observed, start))
    blank = xp.zeros(_MAX_FITS, start.dtype)
    path = SmoothingPath(blank, blank, blank)
    no = xp.bool_(False)
    return Search(path, xp.int32(0), smoothing, Solution.at(start), start, no, no)


def _advance(
    search: Search,
    problem: Problem,
    observed: Observed,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
) -> Search:
    """Make one fit, score it, and pick the next."""
    xp = problem.xp
    problem = problem.with_smoothing(search.smoothing)
    if optimizer is None:
        stopping = _rough_unless(search.closing, stopping)
    start = xp.where(search.closing, search.best, search.latest.values)
    solution = minimize(problem, start, stopping, optimizer, observed.leverage)
    least = _least_smoothing(problem, observed, solution.values)
    entry = _score(problem, observed, solution, least)

    places = xp.arange(_MAX_FITS)
    path = SmoothingPath(
        *(
            xp.where(places == search.fits, cell, column)
            for cell, column in zip(entry, search.path, strict=True)
        )
    )
    scored = (places <= search.fits) & ~xp.isnan(path.score)
    peak = xp.where(scored, path.score, np.finfo(start.dtype).min).argmax()
    closing = _is_over(path, search.fits, peak, observed.size, problem.cells.shape[1] - 1)
    closing |= search.smoothing <= 1.1 * least
    lighter = xp.maximum(search.smoothing / _RATIO, least)
    following = xp.where(closing, _top_of_parabola(path, peak, search.fits), lighter)
    return Search(
        path=path,
        fits=search.fits + 1,
        smoothing=xp.where(search.closing, search.smoothing, following),
        latest=solution._replace(steps=search.latest.steps + solution.steps),
        best=xp.where(peak == search.fits, solution.values, search.best),
        closing=closing,
        done=search.closing,
    )


_compiled_begin = jax.jit(_begin)
_compiled_advance = jax.jit(_advance, static_argnums=4)


def _rough_unless(is_last: Bool[Any, ""], stopping: Stopping) -> Stopping:
    """A score needs far less accuracy than the result does."""
    xp = namespace(stopping)
    return stopping._replace(
        tol=xp.where(is_last, stopping.tol, xp.maximum(stopping.tol, _ROUGH_TOL)),
        softness=xp.where(
            is_last, stopping.softness, xp.maximum(stopping.softness, _ROUGH_SOFTNESS)
        ),
    )


def _score(problem: Problem, observed: Observed, fit: Solution, least: Scalar) -> SmoothingPath:
    xp = problem.xp
    likelihood = dot(problem.vertex_weights, fit.values) - xp.log(problem.mass(fit.values))
    likelihood -= problem.penalty.ripple(least / problem.smoothing)
    freedom = xp.where(fit.converged, fit.finding - 1, np.nan)
    score = likelihood - _INFLATION * freedom / (observed.size - 1)
    return SmoothingPath(problem.smoothing, score, freedom)


def _is_over(
    path: SmoothingPath, last: Int[Any, ""], peak: Int[Any, ""], size: Scalar, dim: int
) -> Bool[Any, ""]:
    """Whether a lighter smoothing is no longer worth a try."""
    freedom = path.degrees_of_freedom
    past_peak = (path.score[peak] - path.score[last]) * size > _PATIENCE
    stopped_growing = (freedom[last] < 1.01 * freedom[last - 1]) & (freedom[last] > 2 * dim)
    saturated = (last > peak + 1) & stopped_growing
    failed = ~namespace(path).isfinite(path.score[last])
    return past_peak | saturated | failed | (last == _MAX_FITS - 2)


def _top_of_parabola(path: SmoothingPath, peak: Int[Any, ""], last: Int[Any, ""]) -> Scalar:
    """The peak itself, if it has no fit on one side."""
    xp = namespace(path)
    is_inner = (peak > 0) & (peak < last)
    sides = xp.clip(xp.stack([peak - 1, peak + 1]), 0, last)
    runs = xp.where(is_inner, xp.log(path.smoothing[sides] / path.smoothing[peak]), 1)
    slopes = (path.score[sides] - path.score[peak]) / runs
    bend = slopes[0] - slopes[1]
    is_curved = is_inner & (abs(bend) > 0)
    shift = (slopes[0] * runs[1] - slopes[1] * runs[0]) / xp.where(is_curved, bend, 1) / 2
    return path.smoothing[peak] * xp.exp(xp.where(is_curved, shift, 0))
