"""`fit_conditional`: the law of a response, given its covariates."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj._inputs import check_count, check_effective_size
from jaxj.backend.arrays import ArrayLike, is_traced
from jaxj.backend.devices import accelerator_of, on_the_host
from jaxj.conditional.ensemble import features, folds
from jaxj.conditional.ensemble.estimate import Ensemble
from jaxj.conditional.ensemble.estimator import fit_ensemble
from jaxj.conditional.ensemble.response import Response
from jaxj.conditional.estimate import Estimate, errors_of
from jaxj.conditional.groups.estimator import Groups, fit_tilts
from jaxj.conditional.result import ConditionalFit
from jaxj.data import reading
from jaxj.data.censored import Censored
from jaxj.data.columns import Numbers
from jaxj.data.covariates import Category, Design
from jaxj.data.rows import Rows
from jaxj.data.table import Table
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import ConvergenceWarning, Fit
from jaxj.fitting.status import Status, gravest
from jaxj.linalg.threads import one_thread
from jaxj.penalized.domain.support import Support
from jaxj.penalized.estimator import fit
from jaxj.penalized.report import Finding
from jaxj.recording import notes
from jaxj.recording.recording import Recording
from jaxj.recording.repeats import are_many
from jaxj.recording.resolution import as_resolution
from jaxj.recording.sketch import SKETCH_ROWS

LEAST_ROWS = 10  # two for each fold
MOST_FEATURES = 1023

Index = Int[np.ndarray, " rows"]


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
    if is_traced(y, weights):
        raise TypeError("y is traced. Fit outside jit, vmap and grad, and call given inside.")
    _check_aligned(y, x, weights)
    device = accelerator_of(reading.array_of(y), x if isinstance(x, jax.Array | dict) else None)
    y, weights = (jax.device_get(each) if accelerator_of(each) else each for each in (y, weights))
    data = _Data.of(y, x, weights, bounds, domain, resolution)
    options = {"bounds": bounds, "domain": domain, "resolution": resolution}

    def pooled(size: float | None) -> Fit:
        return fit(y, weights=weights, effective_size=size, **options)

    limit = np.inf if max_steps is None else max_steps
    with (
        progress_bar(progress, "Choosing the smoothing", "stages") as report,
        on_the_host() if device is None else jax.default_device(device),
        one_thread(),
        np.errstate(all="ignore"),
    ):
        if data.support.sample.dim > 1:
            outcome = _by_groups(data, functools.partial(pooled, effective_size), limit, report)
        else:
            outcome = _on_a_line(data, pooled, effective_size, bounds is not None, limit, report)
    estimate, first, gain, steps, has_ended, findings = outcome
    if not has_ended:
        status = Status.max_steps_reached if steps >= limit else Status.smoothing_unsettled
        findings.append(Finding(_UNFINISHED, ConvergenceWarning, status))
    for note, warning, _ in findings:
        if warning is not None:
            warnings.warn(note, warning, stacklevel=2)
    status = gravest(first.status, *(each.status for each in findings if each.status is not None))
    # Rows that are sorted by a covariate look like a chain to a fit that cannot see it.
    unfounded = notes.serial_correlation(data.support.sample, data.recording)
    found = tuple(note for note in (*first.notes, *(f.note for f in findings)) if note not in unfounded)
    size = float(np.asarray(first.effective_size))
    return ConditionalFit(estimate, status, steps, gain, size, found)


_UNFINISHED = (
    "The fit did not converge: it stopped while a lighter penalty was still gaining, so it may be "
    "too smooth. Raise max_steps, or leave it out."
)


class _Data(NamedTuple):
    """The checked rows.

    Attributes:
        counted: Those that have weight.
        some: Those of them from which scales and repeats are read.
    """

    support: Support
    recording: Recording
    design: Design
    weights: Float[np.ndarray, " n"] | None
    counted: Index | range
    some: Index

    @classmethod
    def of(cls, y: Any, x: Any, weights: Any, bounds: Any, domain: Any, resolution: Any) -> "_Data":
        try:
            numbers, space = reading.read(y, None, domain)
            table = Table.of(numbers, weights, None)
            support = Support.of(table, space, domain, bounds, False, None)
        except (TypeError, ValueError) as error:
            raise type(error)(_about_y(str(error))) from None
        count = len(table.points.x)
        if weights is not None:
            weights = np.asarray((table.boxes or table.points).weights, float)
        counted = range(count) if weights is None or weights.all() else np.flatnonzero(weights)
        if len(counted) < LEAST_ROWS:
            raise ValueError(
                f"fit_conditional needs {LEAST_ROWS} rows or more, and y has {len(counted)}. Use "
                "fit, with no covariates."
            )
        some = np.random.default_rng(0).choice(len(counted), min(len(counted), SKETCH_ROWS[0]), False)
        some = np.sort(some if isinstance(counted, range) else counted[some])
        with np.errstate(all="ignore"):
            recording = support.recording(as_resolution(resolution, space, support.sample.dim))
        return cls(support, recording, Design.of(x, weights, some, count), weights, counted, some)


def _about_y(message: str) -> str:
    """`fit` calls its data x."""
    return re.sub(r"\bx\b(?! and y)", "y", message).replace("have fit ", "have fit_conditional ")


def _check_aligned(y: Any, x: Any, weights: Any) -> None:
    """Rows are paired by position, where pandas would pair them by label."""
    indexes = [each.index for each in (y, x, weights) if hasattr(each, "iloc")]
    for other in indexes[1:]:
        is_alike = len(other) == len(indexes[0]) and other.isin(indexes[0]).all()
        if is_alike and not other.equals(indexes[0]):
            raise ValueError(
                "y, x and any weights have the same row labels in different orders. Sort them "
                "alike, or pass y.to_numpy() to pair the rows by position."
            )


class _Outcome(NamedTuple):
    estimate: Estimate
    pooled: Fit
    gain: float
    steps: int
    has_ended: bool
    findings: list[Finding]


def _on_a_line(
    data: _Data,
    pooled: Callable[[float | None], Fit],
    effective_size: float | None,
    has_bounds: bool,
    max_steps: float,
    report: Callable[..., None],
) -> _Outcome:
    design, covariates = data.design, data.design.covariates
    _check_width(design)
    recording = data.recording
    response = Response.of(data.support.sample, recording.columns[0])

    def content(rows: Index) -> tuple[Any, Any]:
        return np.vstack([response.ends(rows), response.windows(rows)]).T, design.codes(rows)

    # Of a large sample with ties, `fit` reads a part, and then counts only that.
    is_part = recording.sketch.rate < 1 and recording.size == recording.sketch.counts.sum()
    worth = data.support.sample.size if is_part else recording.size
    deck = folds.deal(content, data.some, data.counted, data.weights, float(worth))
    if min(deck.count, deck.size) < LEAST_ROWS:
        raise ValueError(
            f"The rows repeat, and count as {min(deck.count, deck.size):.0f} where fit_conditional "
            f"needs {LEAST_ROWS}. If a covariate determines y, drop that one."
        )
    findings = _on_the_levels(design)
    if effective_size is None and are_many(deck.size, worth):
        findings += map(Finding, notes.worth(deck.size, data.support.sample.weight_sums))
        effective_size = deck.size
    first = pooled(effective_size)
    deck = deck._replace(size=effective_size or deck.size)
    model, choice, determinants = fit_ensemble(
        design, response, deck, first.density, has_bounds, max_steps, report
    )
    if determinants:
        names = " and ".join(map(covariates.name, determinants))
        note = (
            f"The fit cannot be trusted: y is almost exactly a function of {names}, so given the "
            "covariates it has no density. Drop any that was computed from y, or that y was "
            "computed from."
        )
        findings.append(Finding(note, RuntimeWarning, Status.on_a_curve))
    estimate = Ensemble(covariates, first.density, errors_of(first), model)
    return _Outcome(estimate, first, choice.gain, choice.steps, choice.has_ended, findings)


def _check_width(design: Design) -> None:
    sources, _ = features.sources(design.covariates)
    if len(sources) > MOST_FEATURES:
        widest = int(np.bincount(sources).argmax())
        raise ValueError(
            f"x makes {len(sources):,} features, and the limit is {MOST_FEATURES:,}. A number is 7, "
            f"and a level is one. Drop columns, or merge rare levels: "
            f"{design.covariates.name(widest)} makes the most, {np.count_nonzero(sources == widest)}."
        )


def _on_the_levels(design: Design) -> list[Finding]:
    return [
        Finding(f"{lone} levels of {design.covariates.name(axis)} have one row each, and share one law.")
        for axis, kind in enumerate(design.covariates.kinds)
        if isinstance(kind, Category) and (lone := len(kind.levels) - len(features.own_levels(kind)))
    ]


def _by_groups(
    data: _Data, pooled: Callable[[], Fit], max_steps: float, report: Callable[..., None]
) -> _Outcome:
    sample, design = data.support.sample, data.design
    if sample.boxes is not None:
        raise ValueError(
            "A censored response must have one column. Drop the rows that are not exact, or use "
            "fit on each group."
        )
    counted = np.asarray(data.counted)
    for axis, column in enumerate(design.columns):
        if isinstance(column, Numbers) and (column.unit or (column.values[counted] % 1 > 0).any()):
            raise ValueError(
                f"For a response in several columns the covariates must be categories, but "
                f"{design.covariates.name(axis)} is a quantity. Cut it into groups, or fit each "
                "column of y by itself."
            )
    design = design.as_categories(data.weights)
    groups = Groups.of(design, counted)
    rows = Rows(np.asarray(sample.rows.x)[counted], None if data.weights is None else data.weights[counted])
    first = pooled()
    estimate, *figures = fit_tilts(design.covariates, groups, rows, first, max_steps, report)
    return _Outcome(estimate, first, *figures, [])  # type: ignore[call-arg, arg-type]
