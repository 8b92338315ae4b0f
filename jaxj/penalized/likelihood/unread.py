"""Observations from sums or traced rows, whose ties are stated or stay unread."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import is_traced, namespace, to_host
from jaxj.data.bounds import Bounds
from jaxj.data.rows import Rows
from jaxj.data.table import Table
from jaxj.data.weights import WeightSums
from jaxj.mesh import Mesh
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.likelihood.summary import Summary, summarize_rows
from jaxj.recording import censored_ties
from jaxj.recording.cells import Cells

Widths = Float[Any, " d"] | None


def of_summary(summary: Summary, size: Any, widths: Widths) -> Observations:
    if not is_traced(summary.sums):
        summary = Summary(summary.mesh, to_host(summary.sums))
    data = Observations.of(summary, _size(summary.sums.weights, size))
    if widths is None:
        return data._replace(unread=data.exact)
    return data.of_width_in_sums(summary.mesh, widths) if _may_round(widths) else data


def of_table(
    table: Table, mesh: Mesh, size: Any, widths: Widths, reads_ties: bool, known: Cells | None
) -> Observations:
    """Points that are `known` from an earlier fit get their cells from it."""
    if table.boxes is not None:
        with np.errstate(all="ignore"):
            return _of_boxes(table, mesh, size, widths, reads_ties)
    rows = table.points
    summary = summarize_rows(rows, mesh)
    data = Observations.of(summary, _size(summary.sums.weights, size))
    if widths is not None:
        return data.of_width(rows, widths) if _may_round(widths) else data
    if known is not None:
        data = data.with_known(known, rows, mesh, summary.total_weight)
    return data._replace(unread=data.exact)


def _of_boxes(
    table: Table, mesh: Mesh, size: Any, widths: Widths, reads_ties: bool
) -> Observations:
    """Where there are cells, every row is fitted as a box. Ties are read if the ends are known."""
    boxes = table.boxes
    assert boxes is not None
    size = _size(boxes.weight_sums(), size)
    limits = Bounds.of_mesh(mesh).open_limits
    is_hidden = widths is None and is_traced(boxes.ends)
    cells = None
    if widths is not None and _may_round(widths):
        cells = censored_ties.of_width(boxes, widths, limits)
    elif widths is None and reads_ties and not is_hidden:
        cells = censored_ties.with_cells(
            boxes, censored_ties.columns_of(boxes, np.inf), boxes, limits
        )
    data = Observations.of_table(table, mesh, size, cells)
    if cells is not None:
        return data._replace(exact=0 * data.exact)
    if not is_hidden or boxes.window is None:
        return data._replace(unread=data.exact if is_hidden else None)
    exact = Rows(table.points.x, namespace(boxes).where(boxes.is_exact.all(1), boxes.weights, 0))
    return data._replace(unread=summarize_rows(exact, mesh).sums.moments / boxes.weights.sum())


def _size(weights: WeightSums, stated: Any) -> Any:
    with np.errstate(all="ignore"):
        return weights.sample_size() if stated is None else 1.0 * stated


def _may_round(widths: Float[Any, " d"]) -> bool:
    return is_traced(widths) or widths.any()
