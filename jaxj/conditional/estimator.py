"""`fit_conditional`: the law of a response, given its covariates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxj._inputs import check_count, check_effective_size
from jaxj.backend.arrays import ArrayLike, is_traced
from jaxj.backend.devices import accelerator_of, on_the_host
from jaxj.conditional import findings
from jaxj.conditional.data import Data, check_size
from jaxj.conditional.ensemble import effort, features, folds
from jaxj.conditional.ensemble.estimate import Ensemble
from jaxj.conditional.ensemble.estimator import fit_ensemble
from jaxj.conditional.ensemble.response import Response
from jaxj.conditional.estimate import Outcome, errors_of
from jaxj.conditional.groups.estimator import Groups, fit_tilts
from jaxj.conditional.result import ConditionalFit
from jaxj.data import reading
from jaxj.data.boxes import EVERYWHERE
from jaxj.data.censored import Censored
from jaxj.data.rows import Rows
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit
from jaxj.fitting.status import gravest
from jaxj.linalg.threads import one_thread
from jaxj.penalized.estimator import fit
from jaxj.penalized.report import Finding, warn_of
from jaxj.recording import notes
from jaxj.recording.repeats import are_many


def fit_conditional(
    y: Float[ArrayLike, "n *d"] | Censored,
    x: Any,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    bounds: Any = None,
    domain: Any = None,
    effective_size: float | None = None,
    resolution: Any = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> ConditionalFit:
    """Estimate the law of y for any value of the covariates x.

    On a line, its location, scale and shape all change with x. Small networks give each row
    log-linear densities, which J normalizes. Adam maximizes their penalized likelihood, and
    cross-validation chooses the penalty and mixes them. If no y is negative, the laws have next to
    no mass below zero, unless `bounds` is given.

    In several columns, the covariates must be categories. Each group's log-density is the pooled
    fit's plus a smooth tilt, which the evidence shrinks toward none.

    The same data give the same fit. It cannot be traced, but its laws can.

    Args:
        y: The response: a flat array, a column or `Censored` rows. Or exact points in two to four
            columns.
        x: The covariates: a frame, a dictionary of columns, or an array with one row for each of
            y's. Text, booleans and a frame's categories are categories. Numbers, dates and
            durations are quantities, so give numbered groups a categorical dtype. Values may be
            missing. A number counts as 7 features and a level as one, of at most 1,023. If x or y
            is on an accelerator, the networks are fitted there.
        weights: As for `fit`.
        bounds: Known limits of y, as for `fit`.
        domain: A polygon or "sphere", as for `fit`.
        effective_size: As for `fit`.
        resolution: The width to which y was rounded, as for `fit`.
        max_steps: The most steps of the optimizer. By default it ends by itself.
        progress: Show a progress bar.

    Returns:
        A `ConditionalFit`. Its `given` is the law for new covariates, and its `band` says how sure
        that is.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> dose = rng.uniform(0, 10, 500)
        >>> result = fit_conditional(rng.normal(2 * dose, 1), dose)
        >>> print(np.asarray(result.given([2, 7]).icdf(0.5)).round())
        [ 4. 14.]
    """
    check_effective_size(effective_size)
    if max_steps is not None:
        check_count(max_steps, "max_steps", 1)
    if is_traced(y, x, weights):
        raise TypeError(
            "The data are traced. Fit outside jit, vmap and grad, and call given inside."
        )
    device = accelerator_of(reading.array_of(y), x if isinstance(x, jax.Array | dict) else None)
    y = jax.device_get(y) if accelerator_of(y) else y
    data = Data.of(y, x, weights, bounds, domain, resolution)
    options = {"weights": weights, "bounds": bounds, "domain": domain, "resolution": resolution}
    fit_pooled = functools.partial(fit, y, effective_size=effective_size, **options)
    limit = np.inf if max_steps is None else max_steps
    with (
        progress_bar(progress, "Choosing the smoothing", "stages") as report,
        on_the_host() if device is None else jax.default_device(device),
        one_thread(),
        np.errstate(all="ignore"),
    ):
        if data.sample.dim > 1:
            pooled, outcome, found = _by_groups(data, fit_pooled, limit, report)
        else:
            pooled, outcome, found = _on_a_line(data, fit_pooled, effective_size, limit, report)
    found += findings.on_the_search(outcome, limit)
    warn_of(found)
    # Rows that are sorted by a covariate look like a chain to a fit that cannot see it.
    unfounded = notes.serial_correlation(data.sample, data.recording)
    return ConditionalFit(
        outcome.estimate,
        status=gravest(pooled.status, *(each.status for each in found if each.status is not None)),
        steps=outcome.steps,
        gain=outcome.gain,
        effective_size=float(np.asarray(pooled.effective_size)),
        observed=pooled.tails.ends if pooled.tails else np.tile(EVERYWHERE, data.sample.dim),
        notes=(*(note for note in pooled.notes if note not in unfounded), *(f.note for f in found)),
    )


def _on_a_line(
    data: Data,
    fit_pooled: Callable[..., Fit],
    effective_size: float | None,
    max_steps: float,
    report: Callable[..., None],
) -> tuple[Fit, Outcome, list[Finding]]:
    design = data.design
    features.check_width(design.covariates, design.covariates.name)
    response = Response.of(data.sample, data.recording.columns[0], data.has_bounds)

    def content(rows: Any) -> tuple[Any, Any]:
        return np.vstack([response.ends(rows), response.windows(rows)]).T, design.codes(rows)

    size = max(data.size, effective_size or 0)
    deck = folds.deal(content, data.some, data.counted, data.weights, size)
    found = findings.on_the_levels(design.covariates)
    if effective_size is None and are_many(deck.size, data.size):
        found += map(Finding, notes.worth(deck.size, data.sample.weight_sums))
        effective_size = deck.size
    deck = deck._replace(size=effective_size or deck.size)
    check_size(min(deck.length, deck.size))
    pooled = fit_pooled(effective_size=effective_size)
    model, choice, determinants = fit_ensemble(
        design, response, deck, pooled.density, effort.THOROUGH, max_steps, report
    )
    estimate = Ensemble(design.covariates, pooled.density, errors_of(pooled), model)
    outcome = Outcome(estimate, choice.gain, choice.steps, choice.has_ended)
    return pooled, outcome, found + findings.on_determinants(determinants, data, response)


def _by_groups(
    data: Data, fit_pooled: Callable[..., Fit], max_steps: float, report: Callable[..., None]
) -> tuple[Fit, Outcome, list[Finding]]:
    if data.sample.boxes is not None:
        raise ValueError(
            "A censored response must have one column. Drop the rows that are not exact, or use "
            "fit on each group."
        )
    counted, design = np.asarray(data.counted), data.by_levels()
    groups = Groups.of(design, counted)
    weights = None if data.weights is None else data.weights[counted]
    rows = Rows(np.asarray(data.sample.rows.x)[counted], weights)
    pooled = fit_pooled()
    return pooled, fit_tilts(design.covariates, groups, rows, pooled, max_steps, report), []
