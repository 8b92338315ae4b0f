"""The mesh that `fit` builds. It is fitted and refined in turn, while the evidence gains."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxj._inputs import check_effective_size
from jaxj.backend import memory
from jaxj.backend.arrays import ArrayLike, to_host
from jaxj.backend.devices import accelerator_of
from jaxj.data import reading
from jaxj.data.censored import Censored
from jaxj.data.table import Table
from jaxj.fitting.result import Fit
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import in_space
from jaxj.penalized import report
from jaxj.penalized.domain import refinement
from jaxj.penalized.domain.adaptive import LEAST_GROWTH, AdaptiveMesh
from jaxj.penalized.domain.box import blurred_share
from jaxj.penalized.domain.refinement import Forecast
from jaxj.penalized.domain.statistics import SampleStatistics
from jaxj.penalized.domain.support import Support
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.options import Options
from jaxj.penalized.solve import solve
from jaxj.recording.resolution import as_resolution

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
    resolution: Any = None,
) -> Mesh:
    """The mesh that `fit` builds from these data and arguments, in one to four dimensions.

    Build it once to fit under `jit` or `vmap`, or to summarize a stream. Fits steer its refinement,
    so it takes as long as `fit(x)`.

    Args:
        x: One point in each row, or `Censored` rows.
        weights: As for `fit`.
        domain: As for `fit`.
        bounds: As for `fit`.
        periodic: As for `fit`.
        max_vertices: As for `fit`.
        effective_size: As for `fit`.
        resolution: As for `fit`.

    Returns:
        A `Mesh` that holds every row, and has their columns' names. A fit that is given it has no
        tail, and so is zero outside it.
    """
    check_effective_size(effective_size)
    device = accelerator_of(reading.array_of(x))
    x, space = reading.read(x, None, domain)
    support = Support.of(Table.of(x, weights, None), space, domain, bounds, periodic, max_vertices)
    widths = as_resolution(resolution, space, support.sample.dim)
    with one_thread(), np.errstate(all="ignore"):
        recording = support.recording(widths)
        size = recording.size if effective_size is None else 1.0 * effective_size
        statistics = support.statistics(recording, widths, size)
        mesh = grow(support, statistics, False, device).fit.density.mesh
    return in_space(mesh, space.filled_from(mesh.space))


class Growth(NamedTuple):
    """The fit on the last mesh, its data, and what kept it from growing, unless the data did."""

    fit: Fit
    data: Observations
    findings: list[report.Finding]


class _Stage(NamedTuple):
    """A mesh and its fit, and the factor by which forecasts of a gain have proved too low."""

    adaptive: AdaptiveMesh
    fit: Fit
    data: Observations
    calibration: float


def grow(
    support: Support, statistics: SampleStatistics, progress: bool, device: jax.Device | None
) -> Growth:
    """Each mesh is fitted afresh, so the last fit is the one that its mesh would give a user."""
    options = Options.automatic(progress, device)

    def fit_on(adaptive: AdaptiveMesh) -> tuple[Fit, Observations]:
        mesh = adaptive.mesh()
        data = Observations.of_sample(
            statistics.sample, mesh, statistics.size, statistics.recording
        )
        return solve(mesh, data, options), data

    def ended(stage: _Stage, findings: list[report.Finding]) -> Growth:
        mesh = stage.fit.density.mesh
        blurred = 0 if mesh.chart.is_embedded else blurred_share(mesh, statistics)
        return Growth(
            stage.fit, stage.data, report.on_the_precision(blurred, mesh.dtype) + findings
        )

    limit = support.limit
    adaptive = support.first_mesh(statistics)
    stage = _Stage(adaptive, *fit_on(adaptive), 1.0)
    evidence_of = functools.cache(lambda fit: float(fit.log_evidence()))
    is_cut = adaptive.is_cut
    least, per_row = ENOUGH_VERTICES
    enough = (
        max(least, per_row * statistics.size)
        if adaptive.grid.dim > 2 and not support.is_limit_stated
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
            fit, data = fit_on(adaptive)
            gain = evidence_of(fit) - evidence_of(stage.fit) if fit.converged else -np.inf
        except memory.TooLarge:
            return ended(stage, report.on_the_memory(len(adaptive.grid.vertices)))
        if not gain > 0:
            break
        stage = _Stage(adaptive, fit, data, stage.calibration * min(gain / promise, MOST_SURPRISE))
    return ended(stage, report.on_the_limit(limit) if is_cut else [])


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
