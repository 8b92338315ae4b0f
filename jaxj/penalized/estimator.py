"""`fit`: the penalized maximum likelihood estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import optax
from jaxtyping import Float

from jaxj._inputs import check_effective_size
from jaxj.backend.arrays import ArrayLike, is_traced, to_host
from jaxj.backend.devices import accelerator_of
from jaxj.data import reading
from jaxj.data.bounds import limits_in
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.data.rows import Rows
from jaxj.data.sample import as_rows
from jaxj.density.tail import Tail
from jaxj.fitting.result import Fit, check_range, in_space
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import check_mesh, same_mesh
from jaxj.penalized import censored, default_mesh, marginals, report, tailed
from jaxj.penalized.domain.box import blurred_share
from jaxj.penalized.domain.plan import Plan
from jaxj.penalized.domain.statistics import SampleStatistics
from jaxj.penalized.domain.tail import tail_for
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.likelihood.summary import Summary, summarize_rows
from jaxj.penalized.options import Options
from jaxj.penalized.penalties import PenaltyFunction
from jaxj.penalized.penalties.fitted import FittedPenalty
from jaxj.penalized.solve import solve
from jaxj.recording.recording import Recording
from jaxj.recording.resolution import as_resolution

# Where recorded rows are this much less likely than their cells, in nats, they are taken to fill
# those evenly. A thin ridge through the cells would otherwise pass the rows by.
MISSED_ROWS = 1.0


def fit(
    x: Float[ArrayLike, "n d"] | Censored | Summary,
    mesh: Mesh | None = None,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    smoothing: Float[ArrayLike, ""] | str = "auto",
    penalty: str | PenaltyFunction = "curvature",
    domain: Any = None,
    bounds: Any = None,
    periodic: bool | str | Sequence[bool | str] = False,
    max_vertices: int | None = None,
    effective_size: float | None = None,
    resolution: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate a density exp ψ, with ψ linear on each simplex of a mesh.

    It maximizes the mean log-likelihood, less ∫ exp ψ, less `smoothing` · penalty(ψ). It reads
    any ties and rounding, builds a mesh unless it is given one, and adapts the penalty to the data
    by the Laplace evidence. Given a mesh, it works under `jit` and `vmap`, and differentiates in x,
    the weights and the smoothing. There, bad data give NaN and a `status` in place of an error.

    Args:
        x: One point in each row, or a flat array in one dimension, or `Censored` rows, or a
            `Summary`. A frame's names are kept, and its dates and durations are counted in seconds.
            An array that is sharded by rows, or lies on an accelerator, is summed where
            it is. The solve then runs on that accelerator, and otherwise on the CPU.
        mesh: The support. By default one is built, as by `default_mesh`, and the fit gets a tail
            past it on every side that has no bound. Rows near a network or a
            surface are moved onto it, and a note says how far. Its long edges are cut as the data
            need, unless something is traced, or the smoothing or an earlier fit's penalty is given.
        weights: One for each row. Whole numbers are the same as repeated rows.
        smoothing: "auto" to choose it from the data, or a number ≥ 0. With a number, a named
            penalty is not adapted, and rows count as exact unless `resolution` is given.
        penalty: "curvature", "total_variation" for kinks and ridges, the `.penalty` of an
            earlier fit on this mesh, or a smooth convex function `penalty(mesh, values)` of ψ at
            the vertices.
        domain: Where the default mesh lies. It is "sphere", for longitudes and latitudes in
            degrees, or a polygon as `Mesh.polygon` takes it. Then x may be a series of points.
        bounds: Known limits for the default mesh: a (lower, upper) pair for each axis, or
            one pair for all, or a dictionary of pairs by name, with None where there is no limit.
        periodic: Whether every axis, or each one, wraps around from its upper bound to its lower,
            or the names of those that do.
        max_vertices: The most that the default mesh may have. It is refined where the fit is short
            of resolution, while the evidence gains. If this stops it, the status is
            `max_vertices_reached`. By default 100,000 up to two dimensions, 20,000 in three and
            6,000 in four, and above the plane no more than 4,500 or two a row, whichever is more.
        effective_size: How many independent observations the rows are worth, as for an
            autocorrelated chain or a statistics design. By default, ties and weights decide.
        resolution: The width to which x was rounded: one number, or one for each column by position
            or name, with 0 for exact. By default it is read from the ties, which a `Summary` or
            `jit` hides.
        optimizer: An optax optimizer for one array of parameters. It takes over from a rough fit
            by Newton's method, in coordinates where a unit step is about one standard error. Each
            new optimizer object compiles again, so make one and keep it.
        tol: For Newton's method, the largest relative change in ψ that counts as none. For
            another optimizer, the norm of the whitened gradient that counts as zero.
        max_steps: The most steps at one smoothing.
        progress: Show a progress bar for the smoothing search, outside `jit`.

    Returns:
        A `Fit`. Its `density` is the estimate, its `status` says whether that can be trusted, and
        its `band` says how sure it is.

    Examples:
        >>> import numpy as np
        >>> result = fit(np.random.default_rng(0).normal(size=1000))
        >>> print(result.converged, f"{result.density.prob(0.0):.1f}")
        True 0.4
    """
    options = Options.of(smoothing, penalty, optimizer, tol, max_steps, progress)
    _check_sources(x, mesh, weights, domain, bounds, periodic, max_vertices, effective_size)
    x, space = (x, x.mesh.space) if isinstance(x, Summary) else reading.read(x, mesh, domain)
    bounds, periodic = limits_in(space, bounds, periodic)
    resolution = space.option(resolution, len(space.names or ()), 0)
    boxes = Boxes.of(x, weights) if isinstance(x, Censored) else None
    findings: list[report.Finding] = []
    if isinstance(x, Summary):
        result = _fit_summary(x, None, effective_size, resolution, options)
    elif isinstance(x, Censored) and boxes is not None and not boxes.are_points:
        censored.check(boxes, mesh, domain, periodic)
        size, findings = censored.size_of(boxes, effective_size)
        tail, on_the_mesh = options.tail, list[report.Finding]()
        if mesh is None:
            mesh, tail, on_the_mesh = censored.mesh_for(x, boxes, size, bounds, max_vertices)
        result, on_the_fit = censored.fit_on(mesh, tail, x, boxes, size, resolution, options)
        findings += on_the_fit + on_the_mesh
    else:
        x = x.low if isinstance(x, Censored) else x
        if mesh is not None and is_traced(rows := as_rows(x, weights, mesh.dim), resolution):
            summary = summarize_rows(rows, mesh)
            result = _fit_summary(summary, rows, effective_size, resolution, options)
        else:
            if mesh is None:
                plan = Plan.of(x, weights, domain, bounds, periodic, max_vertices, space.names)
            else:
                plan = Plan.on(mesh, rows, space.names, options.may_cut_edges, max_vertices)
            result, findings = _fit_sample(plan, effective_size, resolution, options)
    return in_space(report.with_findings(result, findings), space)


def _check_sources(
    x: Any,
    mesh: Any,
    weights: Any,
    domain: Any,
    bounds: Any,
    periodic: Any,
    max_vertices: Any,
    effective_size: Any,
) -> None:
    if mesh is not None:
        check_mesh(mesh)
    has_mesh = mesh is not None or isinstance(x, Summary)
    is_cut = mesh is not None and mesh.kind == "embedded" and not isinstance(x, Summary)
    shapers = {"domain": domain, "bounds": bounds, "max_vertices": None if is_cut else max_vertices}
    for name, option in shapers.items():
        if has_mesh and option is not None:
            raise ValueError(
                f"{name} shapes the default mesh, so it cannot go with a mesh. Drop one."
            )
    if has_mesh and np.any(periodic):
        raise ValueError(
            "periodic shapes the default mesh, so it cannot go with a mesh. A mesh carries its "
            "own: use Mesh.grid(..., periodic=True)."
        )
    if isinstance(x, Summary):
        is_other_mesh = mesh is not None and not same_mesh(mesh, x.mesh)
        if weights is not None or is_other_mesh:
            raise ValueError("A summary has its own mesh and weights. Pass them to summarize.")
    check_effective_size(effective_size)


def _fit_summary(
    summary: Summary, rows: Rows | None, effective_size: Any, resolution: Any, options: Options
) -> Fit:
    """For sums, or for the traced rows behind them. Neither shows its ties."""
    mesh = summary.mesh
    device = accelerator_of(summary.sums)
    if not is_traced(summary.sums):
        summary = Summary(mesh, to_host(summary.sums))
    with np.errstate(all="ignore"):
        size = (
            summary.sums.weights.sample_size() if effective_size is None else 1.0 * effective_size
        )
    data = Observations.of(summary, size, may_hide_ties=resolution is None)
    widths = as_resolution(resolution, mesh.dim)
    earlier = options.spec.rounding if isinstance(options.spec, FittedPenalty) else None
    if widths is not None and (is_traced(widths) or widths.any()):
        data = data.of_width_in_sums(mesh, widths) if rows is None else data.of_width(rows, widths)
    elif widths is None and rows is not None and earlier is not None:
        data = data.with_known(earlier.cells, rows, summary)
    return tailed.of_points(solve(mesh, data, options, device), options.tail, rows)


def _fit_sample(
    plan: Plan, effective_size: Any, resolution: Any, options: Options
) -> tuple[Fit, list[report.Finding]]:
    sample = plan.sample
    widths = as_resolution(resolution, sample.dim)
    with one_thread(), np.errstate(all="ignore"):
        recording = plan.recording(widths)
        size = recording.size if effective_size is None else 1.0 * effective_size
        findings = report.on_the_rows(sample, recording, options, effective_size is None)
        findings += report.on_the_moves(plan.moves)
    result, tail, on_the_mesh = _fit_recording(plan, recording, widths, size, options)
    if widths is None and recording.cells is not None and _misses_its_rows(result):
        even = recording._replace(cells=recording.cells.filled_evenly())
        result, tail, on_the_mesh = _fit_recording(plan, even, widths, size, options)
    findings += on_the_mesh + report.on_the_offset(sample, result.density.mesh.dtype)
    check_range(result)
    sketch = recording.sketch
    if options.smoothing is None and widths is None:
        findings += report.on_the_marginals(
            result, marginals.stray_from(sketch, result.density, size)
        )
    return tailed.of_points(result, tail, Rows(sketch.points, sketch.weights)), findings


def _fit_recording(
    plan: Plan, recording: Recording, widths: Any, size: Any, options: Options
) -> tuple[Fit, Tail | None, list[report.Finding]]:
    """The fit on the mesh alone, its tail, and what was found as the mesh grew."""
    sample, mesh, tail = plan.sample, plan.mesh, options.tail
    findings: list[report.Finding] = []
    with one_thread(), np.errstate(all="ignore"):
        if mesh is None or plan.limit:
            statistics = SampleStatistics.of(sample, _for_a_mesh(plan, recording, widths), size)
            growth = default_mesh.grow(plan, statistics, options.progress)
            mesh = growth.fit.density.mesh
            if not mesh.chart.is_embedded:
                findings += report.on_the_precision(blurred_share(mesh, statistics), mesh.dtype)
            findings += growth.findings
            if plan.mesh is None:
                tail = tail_for(statistics.points, size, sample.bounds, mesh, statistics.zeros())
            if options.is_automatic and statistics.recording is recording:
                return growth.fit, tail, findings
        has_cells = options.reads_ties or widths is not None
        data = Observations.of_sample(sample, mesh, size, recording if has_cells else None)
    return solve(mesh, data, options, accelerator_of(sample.rows)), tail, findings


def _misses_its_rows(result: Fit) -> bool:
    """The last score of the search is that of the cells."""
    if result.path is None or is_traced(result) or result.density.mesh.dim == 1:
        return False
    path, size, of_rows = to_host((result.path, result.effective_size, result.log_likelihood))
    of_cells = path.score[-1] + path.degrees_of_freedom[-1] / (size - 1)
    return bool(of_cells - of_rows > MISSED_ROWS)


def _for_a_mesh(
    plan: Plan, recording: Recording, widths: Float[np.ndarray, " d"] | None
) -> Recording:
    """Ties that are stated to be exact keep their cells here, or they would ask for a mesh that
    is infinitely fine."""
    if widths is None or widths.all() or not recording.columns:
        return recording
    return plan.recording(np.where(widths > 0, widths, np.nan))
