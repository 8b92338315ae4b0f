"""`fit`: the penalized maximum likelihood estimator."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxj._arrays import ArrayLike, describe_rows, is_traced, matmul, namespace
from jaxj.density import Density
from jaxj.estimator import data, default_mesh, options, resolution
from jaxj.estimator.descent import Solution, differentiable, minimize
from jaxj.estimator.hessian import Vector
from jaxj.estimator.penalties import PenaltyFunction, make_penalty
from jaxj.estimator.problem import Problem
from jaxj.estimator.progress import progress_bar
from jaxj.estimator.result import Fit, SmoothingPath, warn_unless
from jaxj.estimator.smoothing import Sample, search_smoothing
from jaxj.estimator.summary import Summary, check_mesh, same_mesh, summarize_rows
from jaxj.estimator.whitening import whitening_of
from jaxj.mesh import Mesh


def fit(
    x: Float[ArrayLike, "n d"] | Summary,
    mesh: Mesh | None = None,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    smoothing: Float[ArrayLike, ""] | str = "auto",
    penalty: str | PenaltyFunction = "curvature",
    bounds: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate a density exp ψ, with ψ linear on each simplex of a mesh.

    It maximizes the weighted mean of ψ(x), less ∫ exp ψ, less `smoothing` · penalty(ψ).
    Given a mesh, it works under `jit` and `vmap`, and differentiates in x, the weights and
    the smoothing. There, bad data give NaN and `converged=False` in place of an error.

    Args:
        x: One point in each row, or a flat array in one dimension, or a `Summary`. An
            array that is sharded by rows stays where it is.
        mesh: The support. By default, `default_mesh(x)`.
        weights: One for each row. Whole numbers count as repeats.
        smoothing: A number ≥ 0, or "auto" to choose by leave-one-out likelihood.
        penalty: "curvature", "total_variation" for kinks and ridges, or a smooth convex
            function `penalty(mesh, values)` of ψ at the vertices.
        bounds: Known limits for the default mesh: a (lower, upper) pair for each axis, or
            one pair for all, with None where there is no limit.
        optimizer: Any optax optimizer. The default is Newton's method.
        tol: For Newton's method, the largest relative change in ψ that counts as none. For
            another optimizer, the sum of absolute gradients that counts as zero.
        max_steps: The most steps at one smoothing.
        progress: Show a progress bar for the smoothing search, outside `jit`.

    Examples:
        >>> result = fit(np.random.default_rng(0).normal(size=1000))
        >>> print(result.converged, f"{result.density.prob(0.0):.1f}")
        True 0.4
    """
    options.check(smoothing, penalty, optimizer, tol, max_steps)
    summary = _as_summary(x, mesh, weights, bounds)
    dtype = summary.mesh.vertices.dtype
    stopping = options.stopping(tol, max_steps, optimizer, penalty, dtype)
    automatic = isinstance(smoothing, str)
    given = namespace(smoothing).asarray(1 if automatic else smoothing, dtype)
    setup = _set_up(*_normalized(summary), given, penalty)
    if not is_traced(setup):
        _raise_if_unsolvable(setup)
    problem, sample, start = lax.stop_gradient(setup[:3]) if is_traced(setup) else setup[:3]

    path = None
    if automatic:
        with progress_bar(
            progress and not is_traced(setup), "Choosing the smoothing", "fits"
        ) as report:
            search = search_smoothing(problem, sample, start, stopping, optimizer, report)
        solution, path = search.latest, search.path
        setup = setup._replace(problem=setup.problem.with_smoothing(search.smoothing))
    else:
        solution = _minimize(problem, start, stopping, optimizer)
    result = _conclude(setup, solution, path, stopping.softness, is_traced(setup))
    if not is_traced(result):
        result = _tidy(result, summary.mesh, search.fits if automatic else 0)
    warn_unless(
        result.converged,
        "The fit did not converge. Raise max_steps or smoothing, loosen tol, use the default "
        "optimizer, or enable jax_enable_x64.",
    )
    return result


def _as_summary(
    x: ArrayLike | Summary,
    mesh: Mesh | None,
    weights: ArrayLike | None,
    bounds: ArrayLike | None,
) -> Summary:
    if mesh is not None:
        check_mesh(mesh)
    if bounds is not None and (mesh is not None or isinstance(x, Summary)):
        raise ValueError(
            "bounds shapes the default mesh, so it cannot go with a mesh. Drop one."
        )
    if isinstance(x, Summary):
        if weights is not None or not (mesh is None or same_mesh(mesh, x.mesh)):
            raise ValueError("A summary has its own mesh and weights. Pass them to summarize.")
        return x
    if mesh is None:
        rows = data.as_rows(x, weights)
        return summarize_rows(rows, default_mesh.build(rows, bounds))
    rows = data.as_rows(x, weights, mesh.dim)
    if not is_traced(rows):
        data.mean_and_covariance(rows, data.survey(rows))
    return summarize_rows(rows, mesh)


def _normalized(summary: Summary) -> tuple[Mesh, Array, Array, Array, Array]:
    """The sums over their total, taken before they are rounded to the mesh's dtype."""
    xp, total = namespace(summary), summary.total_weight
    with np.errstate(all="ignore"):
        parts = (
            summary._moments / total,
            summary._histograms / total,
            summary._weights.sample_size(xp),
        )
    moments, histograms, size = (part.astype(summary.mesh.vertices.dtype) for part in parts)
    return summary.mesh, moments, histograms, size, summary._faults == 0


class _Setup(NamedTuple):
    problem: Problem
    sample: Sample
    start: Vector  # NaN if there is no solution
    shift: Float[Array, ""]  # φ − ψ
    usable: Bool[Array, ""]
    starved: Bool[Array, " vertices"]  # those that would go to −inf


@functools.partial(jax.jit, static_argnames="penalty")
def _set_up(
    mesh: Mesh,
    moments: Float[Array, "simplices d+1 d+1"],
    histograms: Float[Array, "d bins"],
    size: Float[Array, ""],
    clean: Bool[Array, ""],
    smoothing: Float[Array, ""],
    penalty: str | PenaltyFunction,
) -> _Setup:
    whitening = whitening_of(mesh, moments, lax.stop_gradient(size))
    shift = whitening.log_scale + mesh._frame.log_scale
    sizes, weights = (
        jnp.exp(mesh._log_determinants() - shift),
        mesh._gather_corners(moments.sum(2)),
    )
    problem = Problem(
        mesh, sizes, weights, make_penalty(penalty, mesh, whitening.factor), smoothing
    )

    deviations = jnp.linalg.norm(matmul(whitening.factor.T, mesh._frame.colouring), axis=0)
    sample = Sample(
        moments, size, (resolution.typical_gaps(mesh, histograms) / deviations).max()
    )
    # A point on a facet gives the opposite corner a weight that is only rounding.
    nearby = mesh._gather_corners(
        jnp.broadcast_to(moments.sum((1, 2))[:, None], mesh.simplices.shape)
    )
    starved = (
        (weights <= 32 * jnp.finfo(weights.dtype).eps * nearby)
        & ~problem.unused
        & (smoothing == 0)
    )
    usable = clean & whitening.full_rank & (smoothing >= 0)

    # Student's t is a safe start for tails of any weight.
    bowl = -(3 + mesh.dim) / 2 * jnp.log1p(whitening.squared_radii(mesh._local()) / 3)
    start = jnp.where(usable & ~starved.any(), bowl - jnp.log(problem.mass(bowl)), jnp.nan)
    return _Setup(problem, sample, start, shift, usable, starved)


def _raise_if_unsolvable(setup: _Setup) -> None:
    if not setup.usable:
        raise ValueError(
            "On this mesh the data are empty, invalid, or collinear to within rounding. Supply "
            "distinct points that span every dimension, or a mesh that is closer around them."
        )
    if (starved := np.asarray(setup.starved)).any():
        raise ValueError(
            f"With smoothing=0 the likelihood has no maximum: there is no data near "
            f"{describe_rows(starved, 'vertices')}. Use a positive smoothing, or a coarser mesh."
        )


_minimize = jax.jit(minimize, static_argnames="optimizer")


@functools.partial(jax.jit, static_argnames="traced")
def _conclude(
    setup: _Setup, solution: Solution, path: SmoothingPath | None, softness: Array, traced: bool
) -> Fit:
    problem, values = setup.problem.with_softness(softness), solution.values
    if traced:
        values = differentiable(problem, values)
    density = Density(problem.mesh, values)
    log_likelihood = (problem.vertex_weights * density.values).sum()
    converged = solution.converged & jnp.isfinite(log_likelihood)
    if path is not None:
        path = path._replace(score=path.score - lax.stop_gradient(setup.shift))
    return Fit(density, converged, solution.steps, log_likelihood, problem.smoothing, path)


def _tidy(result: Fit, mesh: Mesh, fits: int | Array) -> Fit:
    """Hand back the caller's own mesh, and a path with no padding."""
    result.density.mesh = mesh
    path = jax.tree.map(
        lambda column: jax.device_put(np.asarray(column)[: int(fits)]), result.path
    )
    return dataclasses.replace(result, path=path)
