"""`fit`: the penalized maximum likelihood estimator."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import optax
from jaxtyping import Float

from jaxj._inputs import check_effective_size
from jaxj.backend.arrays import ArrayLike, is_traced, to_host
from jaxj.backend.devices import accelerator_of
from jaxj.data import reading
from jaxj.data.censored import Censored
from jaxj.data.rows import Rows
from jaxj.data.table import Table
from jaxj.density.tail import Tail
from jaxj.fitting.result import Fit, check_range, in_space
from jaxj.fitting.tails import Tails
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import check_mesh, same_mesh
from jaxj.penalized import report
from jaxj.penalized.default_mesh import Growth, grow
from jaxj.penalized.domain.support import Support
from jaxj.penalized.domain.tail import tail_for
from jaxj.penalized.likelihood import unread
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.likelihood.summary import Summary
from jaxj.penalized.options import Options
from jaxj.penalized.penalties import PenaltyFunction
from jaxj.penalized.solve import solve
from jaxj.penalized.tailed import with_a_tail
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

    While it runs in NumPy, it limits the whole process's BLAS to one thread.

    Args:
        x: One point in each row, or a flat array in one dimension, or `Censored` rows, or a
            `Summary`. A frame's names are kept, and its dates and durations are counted in seconds.
            An array that is sharded by rows, or a large one on an accelerator, is summed where
            it is. A large problem is then solved on that accelerator, and any other on the CPU.
        mesh: The support. By default one is built, as by `default_mesh`, and the fit gets a tail
            past it on every side that has no bound. Rows near a network or a
            surface are moved onto it, and a note says how far. Its long edges are cut as the data
            need, unless something is traced, or the smoothing or an earlier fit's penalty is given.
        weights: One for each row. Whole numbers are the same as repeated rows.
        smoothing: "auto" to choose it from the data, or a number ≥ 0. With a number, a named
            penalty is not adapted, and rows count as exact unless `resolution` is given.
        penalty: "curvature", "total_variation" for kinks and ridges, the `.penalty` of an
            earlier fit on this mesh, or a smooth convex function `penalty(mesh, values)` of ψ at
            the vertices. That one's Hessian is dense, which is slow past a few thousand vertices.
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
    device = accelerator_of(x.sums if isinstance(x, Summary) else reading.array_of(x))
    options = Options.of(smoothing, penalty, optimizer, tol, max_steps, progress, device)
    _check_sources(x, mesh, weights, domain, bounds, periodic, max_vertices, effective_size)
    if isinstance(x, Summary):
        widths = as_resolution(resolution, x.mesh.space, x.mesh.dim)
        data = unread.of_summary(x, effective_size, widths)
        result = _fit_as_it_is(x.mesh, data, None, options)
        return in_space(report.with_findings(result, []), x.mesh.space)

    x, space = reading.read(x, mesh, domain)
    table = Table.of(x, weights, mesh)
    widths = as_resolution(resolution, space, table.points.x.shape[1])
    if mesh is not None and is_traced(table, widths, table.boxes and mesh):
        data = unread.of_table(
            table, mesh, effective_size, widths, options.reads_ties, options.spec.earlier_cells
        )
        result = _fit_as_it_is(mesh, data, table.points, options)
        return in_space(report.with_findings(result, []), space)

    if mesh is None:
        support = Support.of(table, space, domain, bounds, periodic, max_vertices)
    else:
        support = Support.on(mesh, table, space, options.may_cut_edges, max_vertices)
    result, findings = _fit_sample(support, effective_size, widths, options)
    findings += report.on_the_windows(table.boxes, result)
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


def _fit_as_it_is(mesh: Mesh, data: Observations, points: Rows | None, options: Options) -> Fit:
    """For sums or traced rows, whose mesh cannot grow and whose ties cannot be read."""
    result = solve(mesh, data, options)
    return with_a_tail(result, options.spec.earlier_tail, data, points)


def _fit_sample(
    support: Support, effective_size: Any, widths: Any, options: Options
) -> tuple[Fit, list[report.Finding]]:
    sample = support.sample
    with one_thread(), np.errstate(all="ignore"):
        recording = support.recording(widths)
        size = recording.size if effective_size is None else 1.0 * effective_size
        findings = report.on_the_rows(sample, recording, options, effective_size is None)
    findings += report.on_the_moves(support.moves)
    findings += report.on_the_signs(support.ends_at_zero, sample)
    growth, tail = _fit_recording(support, recording, widths, size, options)
    if widths is None and recording.cells is not None and _misses_its_rows(growth):
        even = recording._replace(cells=recording.cells.filled_evenly())
        growth, tail = _fit_recording(support, even, widths, size, options)
    result = growth.fit
    findings += growth.findings + report.on_the_offset(sample, result.density.mesh.dtype)
    check_range(result)
    sketch = recording.sketch
    if options.smoothing is None and widths is None and sample.boxes is None:
        findings += report.on_the_marginals(result, sketch, size)
    result = with_a_tail(result, tail, growth.data, Rows(sketch.points, sketch.weights))
    censoring = growth.data.censoring
    if censoring is None or is_traced(result) or not np.isfinite(result.log_likelihood):
        return result, findings
    tails = Tails.of(censoring.fitted.observed, result.density)
    findings += map(report.Finding, tails.notes(sample.names))
    return dataclasses.replace(result, tails=tails), findings


def _fit_recording(
    support: Support, recording: Recording, widths: Any, size: Any, options: Options
) -> tuple[Growth, Tail | None]:
    """The fit on the mesh alone, and its tail."""
    sample, mesh, tail = support.sample, support.mesh, options.spec.earlier_tail
    findings: list[report.Finding] = []
    with one_thread(), np.errstate(all="ignore"):
        if mesh is None or support.limit:
            statistics = support.statistics(recording, widths, size)
            growth = grow(support, statistics, options.progress, options.device)
            mesh, findings = growth.fit.density.mesh, growth.findings
            if support.mesh is None:
                tail = tail_for(statistics.points, size, sample.bounds, mesh, statistics.zeros())
            if options.is_automatic and statistics.recording is recording:
                return growth, tail
        if widths is not None and sample.boxes is not None:  # every cell is exact, as under jit
            data = unread.of_table(sample.table, mesh, size, widths, False, None)
        else:
            has_cells = options.reads_ties or widths is not None
            data = Observations.of_sample(sample, mesh, size, recording if has_cells else None)
    return Growth(solve(mesh, data, options), data, findings), tail


def _misses_its_rows(growth: Growth) -> bool:
    """Whether the points are far less likely than their cells."""
    result, data, _ = growth
    if result.path is None or is_traced(result) or result.density.mesh.dim == 1:
        return False
    gap = float(result.penalty.log_likelihood) - float(result.log_likelihood)
    if data.censoring is not None:
        values = to_host(result.density.values)
        gap -= data.censoring.fitted.value(values) - data.censoring.as_recorded.value(values)
    return bool(gap > MISSED_ROWS)
