"""`fit`: the penalized maximum likelihood estimator."""

import optax
from jaxtyping import Float

from jaxj._arrays import ArrayLike, is_traced
from jaxj.estimator import data, default_mesh
from jaxj.estimator.options import Options
from jaxj.estimator.penalties import PenaltyFunction
from jaxj.estimator.result import Fit, warn_unless
from jaxj.estimator.solve import solve
from jaxj.estimator.summary import Summary, check_mesh, same_mesh, summarize_rows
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
        >>> import numpy as np
        >>> result = fit(np.random.default_rng(0).normal(size=1000))
        >>> print(result.converged, f"{result.density.prob(0.0):.1f}")
        True 0.4
    """
    options = Options(smoothing, penalty, optimizer, tol, max_steps, progress)
    summary = _as_summary(x, mesh, weights, bounds)
    result = solve(summary, options)
    warn_unless(
        result.converged,
        "The fit did not converge. Raise max_steps, loosen tol, use the default optimizer or a "
        "less extreme smoothing, or enable jax_enable_x64.",
    )
    return result


def _as_summary(
    x: ArrayLike | Summary, mesh: Mesh | None, weights: ArrayLike | None, bounds: ArrayLike | None
) -> Summary:
    if mesh is not None:
        check_mesh(mesh)
    if bounds is not None and (mesh is not None or isinstance(x, Summary)):
        raise ValueError("bounds shapes the default mesh, so it cannot go with a mesh. Drop one.")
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
