"""Choosing the smoothing by approximate leave-one-out likelihood, with no refits on folds.

Leaving one of n points out lowers the log-density there by about bᵀH⁻¹b / n, where b is its
barycentric vector. The search walks down from a heavy smoothing with warm starts, stops
past the peak of that score, and fits once more at the top of a parabola through the peak.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxj._arrays import is_traced
from jaxj.estimator.descent import Solution, Stopping, minimize
from jaxj.estimator.hessian import Cells, Vector
from jaxj.estimator.penalties import Curvature, TotalVariation
from jaxj.estimator.problem import Problem
from jaxj.estimator.result import SmoothingPath

_MAX_FITS = 32
_RATIO = 4.0
_INFLATION = 1.6  # of the degrees of freedom, since plain leave-one-out undersmooths
_RIPPLE = 0.01
_PATIENCE = 6.0  # the fall in summed score that ends the search


class Evidence(NamedTuple):
    """What the score needs of the data."""

    moments: Cells
    size: Float[Array, ""]
    gap: Float[Array, ""]  # between distinct values in the coarsest column, in its deviations


class Search(NamedTuple):
    path: SmoothingPath
    fits: Int[Array, ""]
    smoothing: Float[Array, ""]  # of the next fit
    latest: Solution
    best: Vector
    closing: Bool[Array, ""]
    done: Bool[Array, ""]


def _least_smoothing(problem: Problem, evidence: Evidence, values: Vector) -> Float[Array, ""]:
    """The smoothing that damps a ripple from one distinct value to the next to `_RIPPLE`.

    Without it, rounded data would score best with a spike on each tie. Under the curvature
    penalty, a ripple of wavenumber k has the height 2 · density / (smoothing · k⁴).
    """
    density = (problem.vertex_weights * jnp.exp(values)).sum()
    if isinstance(problem.penalty, Curvature):
        return 2 * density * (evidence.gap / (2 * jnp.pi)) ** 4 / _RIPPLE
    if isinstance(problem.penalty, TotalVariation):
        return density * evidence.gap**2 / 6
    return jnp.zeros_like(density)


def _first_smoothing(problem: Problem, evidence: Evidence, start: Vector) -> Float[Array, ""]:
    """One heavy enough that the fit is nearly affine, or far smoother than n points need."""
    if isinstance(problem.penalty, Curvature | TotalVariation):
        return jnp.maximum(
            30 * evidence.size**-0.8, _RATIO * _least_smoothing(problem, evidence, start)
        )
    # The user's penalty has unknown units, so weigh it on a bowl in whitened coordinates.
    rise = abs(problem.penalty(start) - problem.penalty(jnp.full_like(start, start.max())))
    return 1 / jnp.where(rise > 0, rise, 1)


@jax.jit
def _begin(problem: Problem, evidence: Evidence, start: Vector) -> Search:
    blank, no = jnp.full(_MAX_FITS, jnp.nan, start.dtype), jnp.bool_(False)
    path, smoothing = (
        SmoothingPath(blank, blank, blank),
        _first_smoothing(problem, evidence, start),
    )
    return Search(path, jnp.int32(0), smoothing, Solution.at(start), start, no, no)


@functools.partial(jax.jit, static_argnames="optimizer")
def _advance(
    search: Search,
    problem: Problem,
    evidence: Evidence,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
) -> Search:
    """Make one fit, score it, and pick the next."""
    k, problem = search.fits, problem.with_smoothing(search.smoothing)
    if optimizer is None:
        rough = Stopping(*map(jnp.maximum, stopping, (3e-2, 0, 1e-3)))
        stopping = jax.tree.map(functools.partial(jnp.where, search.closing), stopping, rough)
    start = jnp.where(search.closing, search.best, search.latest.values)
    solution = minimize(problem, start, stopping, optimizer, evidence.moments)
    values, freedom = solution.values, solution.trace - 1
    likelihood = (problem.vertex_weights * values).sum() - jnp.log(problem.mass(values))
    score = likelihood - _INFLATION * freedom / (evidence.size - 1)
    least = _least_smoothing(problem, evidence, values)
    if isinstance(problem.penalty, Curvature):
        # Ripples on the ties add their height to the score, and more on a coarse mesh.
        score -= 1.5 * _RIPPLE * least / search.smoothing
    entry = SmoothingPath(search.smoothing, score, freedom)
    path = jax.tree.map(lambda column, cell: column.at[k].set(cell), search.path, entry)

    scores = jnp.where(jnp.isnan(path.score), -jnp.inf, path.score)
    peak = scores.argmax()
    past_peak = (k > peak) & ((scores[peak] - score) * evidence.size > _PATIENCE)
    saturated = (
        (k > peak + 1)
        & (freedom < 1.01 * path.degrees_of_freedom[k - 1])
        & (freedom > 2 * problem.mesh.dim)
    )
    closing = past_peak | saturated | (search.smoothing <= 1.1 * least) | (k == _MAX_FITS - 2)
    closing |= ~jnp.isfinite(score)
    following = jnp.where(
        closing, _top_of_parabola(path, peak), jnp.maximum(search.smoothing / _RATIO, least)
    )
    return Search(
        path,
        k + 1,
        jnp.where(search.closing, search.smoothing, following),
        solution._replace(steps=search.latest.steps + solution.steps),
        jnp.where(peak == k, values, search.best),
        closing,
        search.closing,
    )


def _top_of_parabola(path: SmoothingPath, peak: Int[Array, ""]) -> Float[Array, ""]:
    sides = jnp.array([peak - 1, peak + 1])
    runs = jnp.log(path.smoothing[sides] / path.smoothing[peak])
    slopes = (path.score[sides] - path.score[peak]) / runs
    shift = (slopes[0] * runs[1] - slopes[1] * runs[0]) / (slopes[0] - slopes[1]) / 2
    return path.smoothing[peak] * jnp.exp(jnp.where((peak > 0) & jnp.isfinite(shift), shift, 0))


def search_smoothing(
    problem: Problem,
    evidence: Evidence,
    start: Vector,
    stopping: Stopping,
    optimizer: optax.GradientTransformation | None,
    report: Callable[..., None],
) -> Search:
    """One compiled loop if anything is traced. Otherwise Python loops, and can `report`."""

    def advance(search: Search) -> Search:
        return _advance(search, problem, evidence, stopping, optimizer)

    search = _begin(problem, evidence, start)
    if is_traced(search, stopping):
        return lax.while_loop(lambda search: ~search.done, advance, search)
    while not search.done:
        search = advance(search)
        report(smoothing=f"{search.smoothing:.2g}")
    return search
