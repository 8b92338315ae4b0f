"""The mesh that `fit` builds. It is fitted and refined in turn, while the evidence gains."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj import _memory
from jaxj import _tuning as tuning
from jaxj._arrays import ArrayLike, to_host
from jaxj._devices import accelerator_of
from jaxj._inputs import check_effective_size
from jaxj.data import reading
from jaxj.data.bounds import limits_in
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.fitting.result import Fit
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import in_space
from jaxj.penalized import censored, report
from jaxj.penalized.domain import refinement
from jaxj.penalized.domain.draft import Draft
from jaxj.penalized.domain.plan import Plan
from jaxj.penalized.domain.refinement import Forecast
from jaxj.penalized.domain.survey import Survey
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.options import Options
from jaxj.penalized.solve import solve


def default_mesh(
    x: Float[ArrayLike, "n d"] | Censored,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    domain: Any = None,
    bounds: Any = None,
    periodic: bool | str | Sequence[bool | str] = False,
    max_vertices: int | None = None,
    effective_size: float | None = None,
) -> Mesh:
    """The mesh that `fit` builds from these data and arguments, in one to four dimensions.

    Build it once to fit under `jit` or `vmap`, or to summarize a stream. Fits steer its refinement,
    so it takes as long as `fit(x)`. It reads any rounding from the ties, so a fit that is given a
    `resolution` may build another.

    Args:
        x: One point in each row, or `Censored` rows. Their mesh needs no fit, and is not refined.
        weights: As for `fit`.
        domain: As for `fit`.
        bounds: As for `fit`.
        periodic: As for `fit`.
        max_vertices: As for `fit`.
        effective_size: As for `fit`.

    Returns:
        A `Mesh` that holds every row, and has their columns' names. A fit that is given it has no
        tail, and so is zero outside it.
    """
    check_effective_size(effective_size)
    x, space = reading.read(x, None, domain)
    bounds, periodic = limits_in(space, bounds, periodic)
    if isinstance(x, Censored):
        boxes = Boxes.of(x, weights)
        if not boxes.are_points:
            censored.check(boxes, None, domain, periodic)
            sizes, _ = censored.size_of(boxes, effective_size)
            return in_space(censored.mesh_for(x, boxes, sizes, bounds, max_vertices)[0], space)
        x = x.low
    plan = Plan.of(x, weights, domain, bounds, periodic, max_vertices, space.names)
    with one_thread(), np.errstate(all="ignore"):
        recording = plan.recording(None)
        size = recording.size if effective_size is None else 1.0 * effective_size
        mesh = grow(plan, Survey.of(plan.sample, recording, size)).fit.density.mesh
    return in_space(mesh, space.filled_from(mesh.space))


class Growth(NamedTuple):
    """The automatic fit on the last mesh, and what kept that from growing, unless the data did."""

    fit: Fit
    findings: list[report.Finding]


class _Stage(NamedTuple):
    """A draft and its fit, and the factor by which forecasts of a gain have proved too low."""

    draft: Draft
    fit: Fit
    calibration: float


def grow(plan: Plan, survey: Survey, progress: bool = False) -> Growth:
    """Each mesh is fitted afresh, so the last fit is the one that its mesh would give a user."""
    options = Options.automatic(progress)

    def fit_on(draft: Draft) -> Fit:
        mesh = draft.mesh()
        data = Observations.of_sample(survey.sample, mesh, survey.size, survey.recording)
        return solve(mesh, data, options, accelerator_of(survey.sample.rows))

    limit = plan.limit
    draft = plan.first_draft(survey)
    stage = _Stage(draft, fit_on(draft), 1.0)
    evidence_of = functools.cache(lambda fit: float(fit.log_evidence()))
    is_cut = draft.is_cut
    least, per_row = tuning.ENOUGH_VERTICES
    enough = (
        max(least, per_row * survey.size)
        if draft.grid.dim > 2 and not plan.is_limit_stated
        else np.inf
    )
    while not is_cut and tuning.LEAST_GROWTH * len(stage.draft.grid.vertices) <= enough:
        if (forecast := _forecast(stage, survey)) is None:
            break
        draft = stage.draft.refined(forecast, int(min(limit, enough)))
        is_cut = draft.is_cut and limit <= enough
        promise = forecast.first.sum() - forecast.losses(draft.grid).sum()
        if len(draft.grid.vertices) == len(stage.draft.grid.vertices):
            break
        try:
            fit = fit_on(draft)
            gain = evidence_of(fit) - evidence_of(stage.fit) if fit.converged else -np.inf
        except _memory.TooLarge:
            return Growth(stage.fit, report.on_the_memory(len(draft.grid.vertices)))
        if not gain > 0:
            break
        stage = _Stage(draft, fit, stage.calibration * min(gain / promise, tuning.MOST_SURPRISE))
    return Growth(stage.fit, report.on_the_limit(limit) if is_cut else [])


def _forecast(stage: _Stage, survey: Survey) -> Forecast | None:
    """None unless a finer mesh promises enough to be worth a fit."""
    fit = stage.fit
    if not fit.converged:
        return None
    assert fit.path is not None
    mapping = fit.density.mesh.mapping
    stencils, values, path = to_host((fit.penalty.penalty.stencils, fit.density.values, fit.path))
    losses = stage.calibration * survey.size * refinement.losses(mapping, stencils, values)
    sampling_loss = path.degrees_of_freedom[-1] / 2
    least = max(tuning.LEAST_GAIN, min(tuning.GAIN_PER_ROW * survey.size, sampling_loss))

    def is_enough(losses: Float[np.ndarray, " simplices"]) -> bool:
        return bool(refinement.worth_cutting(losses, mapping.dim).sum() > least)

    if not is_enough(losses):
        return None
    forecast = Forecast.of(stage.draft.grid, mapping, losses, survey)
    return forecast if is_enough(forecast.first) else None
