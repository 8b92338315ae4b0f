"""Giving a finished fit its tail, which changes its law and so its log-likelihood."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import cast, is_traced, namespace, to_device, to_host
from jaxj.backend.fixed import Fixed
from jaxj.data.rows import Rows
from jaxj.density import Density
from jaxj.density.mesh_law import with_tail
from jaxj.density.queries import pointwise
from jaxj.density.tail import Product, Tail
from jaxj.fitting.result import Fit
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood.censoring import Censoring
from jaxj.penalized.likelihood.observations import Observations
from jaxj.statistics.groups import Groups

_MOST_ROWS = 2**14  # past which the change, which is about 1/n, is estimated from so many


def with_a_tail(result: Fit, tail: Tail | None, data: Observations, points: Rows | None) -> Fit:
    """The rows of a summary are not known, and its log-likelihood stays that of exp ψ. So does that
    of traced boxes."""
    if tail is None:
        return result
    density = with_tail(result.density, tail)
    log_likelihood = result.log_likelihood
    if points is not None and not is_traced(result):
        gain = _gain_at_points(result, tail, points) * data.recorded.sum() if len(points.x) else 0
        if data.censoring is not None:
            gain += _gain_in_boxes(result, tail, data.censoring)
        log_likelihood = to_device(float(log_likelihood) + gain, density.mesh.dtype)
    elif points is not None and data.censoring is None:
        log_likelihood = _mean_log_prob(density, tail, points)
    # The penalty keeps it too, so that the fit can be repeated.
    penalty = dataclasses.replace(result.penalty, tail=Fixed(tail))
    return dataclasses.replace(
        result, density=density, log_likelihood=log_likelihood, penalty=penalty
    )


def _mean_log_prob(density: Density, tail: Tail, rows: Rows) -> Float[Any, ""]:
    xp = namespace(density, rows)
    weights = xp.ones(len(rows.x), rows.x.dtype) if rows.weights is None else rows.weights
    x = xp.where(weights[:, None] > 0, rows.x, tail.centres.astype(rows.x.dtype)[None])
    return cast((weights * density.log_prob(x)).sum() / weights.sum(), density.mesh.dtype)


def _gain_in_boxes(result: Fit, tail: Tail, censoring: Censoring) -> float:
    chart, values = result.density.mesh.chart, to_host(result.density.values)
    product, boxes, rows = tail.on(chart), censoring.boxes, censoring.as_recorded.rows
    with np.errstate(all="ignore"):
        of_body = np.log(rows.regions.masses(values))

        def gain(logs: Any, low: Any, high: Any) -> float:
            return rows.shares @ (
                product.log_mixed(logs, _log_masses(chart, product, low, high)) - logs
            )

        total = gain(of_body[: len(rows.shares)], boxes.low, boxes.high)
        return total if boxes.window is None else total - gain(of_body[rows.window], *boxes.window)


def _log_masses(
    chart: Chart, tail: Product, low: Float[np.ndarray, "n d"], high: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, " n"]:
    """Under g. Along an axis where a box has no width, it is the density."""
    logs = np.zeros(len(low))
    ends = chart.offsets_of(low).T, chart.offsets_of(high).T
    for column, wraps, first, last in zip(
        tail.columns, chart.topology.periodic, *ends, strict=True
    ):
        if wraps:  # there it is flat
            period = np.ptp(column.ends)
            at_points, between = -np.log(period), np.minimum((last - first) / period, 1)
        else:
            at_points, between = column.log_prob(first), column.mass_between(first, last)
        logs += np.where(first == last, at_points, np.log(between))
    return logs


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
