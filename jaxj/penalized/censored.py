"""The penalized fit of censored rows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxj.backend.arrays import is_traced, to_host, working_dtype
from jaxj.data.bounds import Bounds
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.density.tail import Tail
from jaxj.fitting.result import Fit, check_range
from jaxj.fitting.tails import Tails
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import measure_of
from jaxj.penalized import report, tailed
from jaxj.penalized.domain import intervals as domain
from jaxj.penalized.domain.plan import check_concrete
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.options import Options
from jaxj.penalized.solve import solve
from jaxj.recording import censored_ties, notes
from jaxj.recording.columns import Column
from jaxj.recording.resolution import as_resolution

Findings = list[report.Finding]


def check(boxes: Boxes, mesh: Mesh | None, region: Any, periodic: bool | Sequence[bool]) -> None:
    is_curved = mesh is not None and (measure_of(mesh) != "space" or any(mesh.periodic))
    if is_curved or region is not None or np.any(periodic):
        raise ValueError(
            "Censored rows need a flat mesh with no periodic axis, and not a domain, the sphere, "
            "a surface or a network. Use bounds, or a mesh such as Mesh.grid or Mesh.polygon."
        )
    if mesh is not None and mesh.dim != boxes.dim:
        raise ValueError(
            f"The mesh has {mesh.dim} dimensions, but x has {boxes.dim} columns. Make them agree."
        )
    if not is_traced(boxes):
        boxes.check_informative()


class Sizes(NamedTuple):
    """What the rows are to count as, and what their own weights and ties make them worth."""

    fitted: Any
    own: Any


def size_of(boxes: Boxes, effective_size: Any) -> tuple[Sizes, Findings]:
    with np.errstate(all="ignore"):
        own = boxes.size if is_traced(boxes) else censored_ties.size_of(boxes)
    if effective_size is not None or is_traced(boxes):
        return Sizes(own if effective_size is None else 1.0 * effective_size, own), []
    return Sizes(own, own), [report.Finding(note) for note in notes.worth(own, boxes.weight_sums())]


def mesh_for(
    x: Censored, boxes: Boxes, sizes: Sizes, bounds: Any, max_vertices: Any
) -> tuple[Mesh, Tail | None, Findings]:
    check_concrete((boxes, sizes))
    limits = Bounds.of(bounds, False, boxes.dim)
    with one_thread(), np.errstate(all="ignore"):
        inside = boxes.within_bounds(limits.limits).counted()
        cells, _ = censored_ties.with_cells(inside, limits.limits[1], sizes.own)
        cells, _ = censored_ties.distinct(cells.within_bounds(limits.limits))
        mesh, tail, is_cut = domain.mesh_for(
            cells, sizes.fitted, limits, max_vertices, working_dtype(x.low)
        )
    return mesh, tail, report.on_the_limit(max_vertices) if is_cut else []


def fit_on(
    mesh: Mesh,
    tail: Tail | None,
    x: Censored,
    boxes: Boxes,
    sizes: Sizes,
    resolution: Any,
    options: Options,
) -> tuple[Fit, Findings]:
    names = x.space.names
    widths = as_resolution(resolution, boxes.dim)
    upper = mesh.chart.vertices().max(0)
    cells, findings = None, []
    columns: dict[int, Column] = {}
    with one_thread(), np.errstate(all="ignore"):
        if widths is not None:
            cells = censored_ties.of_width(boxes, widths, upper)
        elif options.reads_ties and not is_traced(boxes.ends):
            cells, columns = censored_ties.with_cells(boxes.counted(), upper, sizes.own)
            cells = cells if columns else None
            findings = report.on_the_exact_values(columns, names, options)
        may_hide_ties = is_traced(boxes.ends) and widths is None
        data = Observations.of_boxes(mesh, boxes, cells, sizes.fitted, may_hide_ties)
    result = solve(mesh, data, options, None)
    check_range(result)
    assert data.censoring is not None
    likelihood = data.censoring.recorded or data.censoring.fitted
    result = tailed.of_boxes(result, tail, boxes, likelihood)
    if is_traced(result) or not np.isfinite(result.log_likelihood):
        return result, findings

    tails = Tails.of(likelihood.observed, result.density)
    findings += [report.Finding(note) for note in tails.notes(names)]
    if columns and boxes.dim == 1:
        ripples = censored_ties.ripples(boxes.counted(), columns[0], result.density.cdf)
        findings += report.on_the_ripples(ripples)
    if (window := boxes.counted().window) is not None:
        unseen = likelihood.share_unseen(to_host(result.density.values))
        findings += report.on_the_windows(window, float(unseen))
    return dataclasses.replace(result, tails=tails), findings
