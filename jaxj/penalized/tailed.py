"""Giving a finished fit its tail, which changes its law and so its log-likelihood."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import is_traced, namespace, to_device, to_host
from jaxj.backend.fixed import Fixed
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Rows
from jaxj.density.mesh_law import with_tail
from jaxj.density.queries import pointwise
from jaxj.density.tail import Product, Tail
from jaxj.fitting.result import Fit
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Regions
from jaxj.penalized.likelihood.censoring import split
from jaxj.penalized.likelihood.incomplete import Incomplete
from jaxj.statistics.groups import Groups

_MOST_ROWS = 2**14  # past which the change, which is about 1/n, is estimated from so many


def of_points(result: Fit, tail: Tail | None, rows: Rows | None) -> Fit:
    """The rows of a summary are not known, and its log-likelihood stays that of exp ψ."""
    if tail is None:
        return result
    if rows is None:
        return _with(result, tail, 0.0)
    if not is_traced(result):
        return _with(result, tail, _gain_at_points(result, tail, rows))
    xp = namespace(result)
    weights = xp.ones(len(rows.x), rows.x.dtype) if rows.weights is None else rows.weights
    x = xp.where(weights[:, None] > 0, rows.x, tail.centres.astype(rows.x.dtype)[None])
    logs = with_tail(result.density, tail).log_prob(x)
    return _with(result, tail, (weights * logs).sum() / weights.sum() - result.log_likelihood)


def of_boxes(result: Fit, tail: Tail | None, boxes: Boxes, likelihood: Incomplete) -> Fit:
    """The likelihood is that of these boxes."""
    if tail is None or is_traced(result):
        return of_points(result, tail, None)
    chart, values = result.density.mesh.chart, to_host(result.density.values)
    product = tail.on(chart)
    is_point, others, _ = split(boxes)
    shares, of_rows, of_windows = likelihood.terms

    def gain(regions: Regions, low: Any, high: Any) -> float:
        of_body = np.log(regions.integrals(values).masses)
        return shares @ (
            product.log_mixed(of_body, _log_masses(chart, product, low, high)) - of_body
        )

    with np.errstate(all="ignore"):
        total = gain(of_rows, others.low, others.high)
        if of_windows is not None and others.window is not None:
            total -= gain(of_windows, *others.window)
    if (share := boxes.weights @ is_point / boxes.weights.sum()) > 0:
        points = Rows(boxes.low[is_point], boxes.weights[is_point])
        total += share * _gain_at_points(result, tail, points)
    return _with(result, tail, total)


def _log_masses(
    chart: Chart, tail: Product, low: Float[np.ndarray, "n d"], high: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, " n"]:
    """Under g. Along an axis where a box has no width, it is the density."""
    sides = zip(tail.columns, chart.offsets_of(low).T, chart.offsets_of(high).T, strict=True)
    logs = [
        np.where(first == last, column.log_prob(first), np.log(column.mass_between(first, last)))
        for column, first, last in sides
    ]
    return np.sum(logs, 0)


def _gain_at_points(result: Fit, tail: Tail, rows: Rows) -> float:
    x, weights = to_host(rows)
    weights = np.ones(len(x)) if weights is None else weights
    shares, x, _ = Groups(weights / weights.sum(), x).thinned(_MOST_ROWS)
    chart = result.density.mesh.chart
    product, query = tail.on(chart), chart.query(x)
    with np.errstate(all="ignore"):
        of_body = chart.interpolate(to_host(result.density.values), query, -np.inf)
        whole = product.log_mixed(of_body, pointwise.of_tail(chart, product, query.points))
        return float(shares @ np.where(np.isfinite(of_body), whole - of_body, 0))


def _with(result: Fit, tail: Tail, gain: Any) -> Fit:
    """The penalty keeps it, so that the fit can be repeated, and keeps what the evidence needs."""
    before = result.log_likelihood
    after = before + gain if is_traced(before) else float(before) + gain
    return dataclasses.replace(
        result,
        density=with_tail(result.density, tail),
        log_likelihood=to_device(after, result.density.mesh.dtype),
        penalty=dataclasses.replace(result.penalty, tail=Fixed(tail), log_likelihood=before),
    )
