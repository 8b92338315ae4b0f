"""`fit`: the penalized maximum likelihood estimator."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import optax
from jaxtyping import Float

from jaxj._arrays import ArrayLike, is_traced
from jaxj._inputs import check_number
from jaxj.data.sample import Sample, as_rows, column_names
from jaxj.data.summary import Summary, summarize_rows
from jaxj.data.ties import Ties
from jaxj.fitting.result import AtomWarning, Fit, warn_unless
from jaxj.linalg.dense import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import check_mesh, same_mesh
from jaxj.penalized.automatic import fit_automatically
from jaxj.penalized.options import Options
from jaxj.penalized.penalties import PenaltyFunction
from jaxj.penalized.selection import default_mesh
from jaxj.penalized.selection.survey import Survey
from jaxj.penalized.solve import solve


def fit(
    x: Float[ArrayLike, "n d"] | Summary,
    mesh: Mesh | None = None,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    smoothing: Float[ArrayLike, ""] | str = "auto",
    penalty: str | PenaltyFunction = "curvature",
    bounds: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
    effective_size: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate a density exp ψ, with ψ linear on each simplex of a mesh.

    It maximizes the weighted mean of ψ(x), less ∫ exp ψ, less `smoothing` · penalty(ψ).
    With no options it builds a mesh, reads any ties and rounding, and adapts the penalty to the
    data. Given a mesh, it works under `jit` and `vmap`, and differentiates in x, the weights and
    the smoothing. There, bad data give NaN and `converged=False` in place of an error.

    Args:
        x: One point in each row, or a flat array in one dimension, or a `Summary`. An
            array that is sharded by rows stays where it is.
        mesh: The support. By default, `default_mesh(x)`.
        weights: One for each row. Whole numbers are the same as repeated rows.
        smoothing: A number ≥ 0, or "auto" to choose it from the data.
        penalty: "curvature", "total_variation" for kinks and ridges, the `.penalty` of an
            earlier fit on this mesh, or a smooth convex function `penalty(mesh, values)` of ψ at
            the vertices.
        bounds: Known limits for the default mesh: a (lower, upper) pair for each axis, or
            one pair for all, with None where there is no limit.
        periodic: Whether every axis, or each one, wraps around from its upper bound to its lower.
        effective_size: How many independent observations the rows are worth, as for an
            autocorrelated chain or a survey design. By default, ties and weights decide.
        optimizer: An optax optimizer for one array of parameters. The default is Newton's method.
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
    options = Options.of(smoothing, penalty, optimizer, tol, max_steps, progress)
    _check_sources(x, mesh, weights, bounds, periodic, effective_size)
    if isinstance(x, Summary):
        result = _fit_summary(x, effective_size, options)
    elif mesh is None:
        sample = default_mesh.checked_sample(x, weights, bounds, periodic)
        result = _fit_sample(sample, None, effective_size, options)
    elif is_traced(rows := as_rows(x, weights, mesh.dim)):
        result = _fit_summary(summarize_rows(rows, mesh), effective_size, options)
    else:
        result = _fit_sample(Sample.of(rows, names=column_names(x)), mesh, effective_size, options)
    warn_unless(
        result.converged,
        "The fit did not converge. Raise max_steps, loosen tol, use the default optimizer or a "
        "less extreme smoothing, or enable jax_enable_x64.",
    )
    return result


def _check_sources(
    x: Any, mesh: Any, weights: Any, bounds: Any, periodic: Any, effective_size: Any
) -> None:
    if mesh is not None:
        check_mesh(mesh)
    has_mesh = mesh is not None or isinstance(x, Summary)
    if has_mesh and bounds is not None:
        raise ValueError("bounds shapes the default mesh, so it cannot go with a mesh. Drop one.")
    if has_mesh and np.any(periodic):
        raise ValueError(
            "periodic shapes the default mesh, so it cannot go with a mesh. A mesh carries its "
            "own: use Mesh.grid(..., periodic=True)."
        )
    if isinstance(x, Summary):
        is_other_mesh = mesh is not None and not same_mesh(mesh, x.mesh)
        if weights is not None or is_other_mesh:
            raise ValueError("A summary has its own mesh and weights. Pass them to summarize.")
    if effective_size is not None:
        check_number(effective_size, "effective_size", "a finite number above 1")
        if not is_traced(effective_size) and effective_size <= 1:
            raise ValueError(f"effective_size must be above 1, but is {effective_size!r}.")


def _fit_summary(summary: Summary, effective_size: Any, options: Options) -> Fit:
    """Sums do not show ties, so only the weights say what the rows are worth."""
    with np.errstate(all="ignore"):
        by_weights = summary.sums.weights.sample_size()
    return solve(summary, by_weights if effective_size is None else 1.0 * effective_size, options)


def _fit_sample(sample: Sample, mesh: Mesh | None, effective_size: Any, options: Options) -> Fit:
    with one_thread(), np.errstate(all="ignore"):
        ties = Ties.of(sample)
        doubts = []
        size = ties.size if effective_size is None else 1.0 * effective_size
        if mesh is None:
            survey = Survey.of(sample, ties, size)
            summary = summarize_rows(sample.rows, default_mesh.build(survey))
            doubts = default_mesh.doubts(summary.mesh, survey)
        else:
            summary = summarize_rows(sample.rows, mesh)
        if mesh is None and options.adapts:
            result = fit_automatically(survey, summary, options)
        else:
            result = solve(summary, size, options)
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    atoms = ties.atoms(sample)
    for atom in atoms if options.smoothing is None else ():
        advice = "No density describes that, so the fit has a narrow peak there. Fit the other rows"
        warnings.warn(f"{atom} {advice} apart to avoid it.", AtomWarning, stacklevel=3)
    repeats = ties.repeats(sample) if effective_size is None else []
    notes = (*repeats, *ties.rounding(sample), *atoms, *doubts)
    return dataclasses.replace(result, notes=notes, names=sample.names)
