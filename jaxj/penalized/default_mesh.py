"""The mesh that `fit` builds. It is fitted and refined in turn, while the evidence gains."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._inputs import check_effective_size
from jaxj.backend import memory
from jaxj.backend.arrays import ArrayLike, to_host
from jaxj.backend.devices import accelerator_of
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
from jaxj.penalized.domain.adaptive import LEAST_GROWTH, AdaptiveMesh
from jaxj.penalized.domain.plan import Plan
from jaxj.penalized.domain.refinement import Forecast
from jaxj.penalized.domain.statistics import SampleStatistics
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.options import Options
from jaxj.penalized.solve import solve

# In log-likelihood, for which another fit is made. The evidence of like meshes differs by less.
LEAST_GAIN = 10.0
# Another fit must also promise this, or else as much as sampling loses, which is half the degrees
# of freedom. It keeps simple data to one fit.
GAIN_PER_ROW = 0.015
# The most by which one gain in evidence, over its forecast, raises later forecasts.
MOST_SURPRISE = 4.0
# Above the plane, the mesh stops growing at so many, or so many a row if that is more. Rows that
# lie in a plane of fewer dimensions would have it grow without end, at a steep cost. `max_vertices`
# takes its place.
ENOUGH_VERTICES = 4500, 2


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
        mesh = grow(plan, SampleStatistics.of(plan.sample, recording, size)).fit.density.mesh
    return in_space(mesh, space.filled_from(mesh.space))


class Growth(NamedTuple):
    """The automatic fit on the last mesh, and what kept that from growing, unless the data did."""

    fit: Fit
    findings: list[report.Finding]


class _Stage(NamedTuple):
    """A adaptive and its fit, and the factor by which forecasts of a gain have proved too low."""

    adaptive: AdaptiveMesh
    fit: Fit
    calibration: float


def grow(plan: Plan, statistics: SampleStatistics, progress: bool = False) -> Growth:
    """Each mesh is fitted afresh, so the last fit is the one that its mesh would give a user."""
    options = Options.automatic(progress)

    def fit_on(adaptive: AdaptiveMesh) -> Fit:
        mesh = adaptive.mesh()
        data = Observations.of_sample(
            statistics.sample, mesh, statistics.size, statistics.recording
        )
        return solve(mesh, data, options, accelerator_of(statistics.sample.rows))

    limit = plan.limit
    adaptive = plan.first_mesh(statistics)
    stage = _Stage(adaptive, fit_on(adaptive), 1.0)
    evidence_of = functools.cache(lambda fit: float(fit.log_evidence()))
    is_cut = adaptive.is_cut
    least, per_row = ENOUGH_VERTICES
    enough = (
        max(least, per_row * statistics.size)
        if adaptive.grid.dim > 2 and not plan.is_limit_stated
        else np.inf
    )
    while not is_cut and LEAST_GROWTH * len(stage.adaptive.grid.vertices) <= enough:
        if (forecast := _forecast(stage, statistics)) is None:
            break
        adaptive = stage.adaptive.refined(forecast, int(min(limit, enough)))
        is_cut = adaptive.is_cut and limit <= enough
        promise = forecast.first.sum() - forecast.losses(adaptive.grid).sum()
        if len(adaptive.grid.vertices) == len(stage.adaptive.grid.vertices):
            break
        try:
            fit = fit_on(adaptive)
            gain = evidence_of(fit) - evidence_of(stage.fit) if fit.converged else -np.inf
        except memory.TooLarge:
            return Growth(stage.fit, report.on_the_memory(len(adaptive.grid.vertices)))
        if not gain > 0:
            break
        stage = _Stage(adaptive, fit, stage.calibration * min(gain / promise, MOST_SURPRISE))
    return Growth(stage.fit, report.on_the_limit(limit) if is_cut else [])


def _forecast(stage: _Stage, statistics: SampleStatistics) -> Forecast | None:
    """None unless a finer mesh promises enough to be worth a fit."""
    fit = stage.fit
    if not fit.converged:
        return None
    assert fit.path is not None
    chart = fit.density.mesh.chart
    stencils, values, path = to_host((fit.penalty.penalty.stencils, fit.density.values, fit.path))
    losses = stage.calibration * statistics.size * refinement.losses(chart, stencils, values)
    sampling_loss = path.degrees_of_freedom[-1] / 2
    least = max(LEAST_GAIN, min(GAIN_PER_ROW * statistics.size, sampling_loss))

    def is_enough(losses: Float[np.ndarray, " simplices"]) -> bool:
        return bool(refinement.worth_cutting(losses, chart.dim).sum() > least)

    if not is_enough(losses):
        return None
    forecast = Forecast.of(stage.adaptive.grid, chart, losses, statistics)
    return forecast if is_enough(forecast.first) else None
