"""Bands for the density and for the curves on a line, from the posterior's covariances.

A tail's weight is about as well known as one row's rate. It may be nothing, or a few times more.
Past the mesh, the upper end starts from the most that the edge allows, and falls as the tail does.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxj.backend.arrays import (
    dot,
    matmul,
    namespace,
)
from jaxj.density.queries import coordinate, pointwise
from jaxj.density.tail import Column, Product
from jaxj.mesh.chart import Chart, Query
from jaxj.mesh.dispatch import on_mesh, on_rows
from jaxj.mesh.segments import Segments
from jaxj.penalized import curves
from jaxj.penalized.laplace import SIMULATIONS, Inputs, Posterior, compress, with_float64
from jaxj.penalized.penalties.interface import Scalar, Vector

# The posterior allows for smoothing bias on average, and a simultaneous band meets its worst.
SIMULTANEOUS_ALLOWANCE = 1.35


class Spread(NamedTuple):
    covariances: Float[Any, "simplices k k"]
    multiple: Scalar  # of the standard error, that a band reaches

    def reach(self, simplex: Int[Any, " n"], weights: Float[Any, "n k"]) -> Float[Any, " n"]:
        xp = namespace(self, weights)
        variances = dot(weights, dot(self.covariances[simplex], weights[:, None]))
        # Outside the mesh the variance is zero, where a square root has no derivative.
        errors = xp.where(variances <= 0, 0, xp.where(variances <= 0, 1, variances) ** 0.5)
        return self.multiple * errors


@on_mesh
@with_float64
def density_spread(chart: Chart, inputs: Inputs, level: float, simultaneous: bool) -> Spread:
    posterior = Posterior(chart, inputs, draws=simultaneous)
    covariances = posterior.covariances()
    multiple = ndtri((1 + level) / 2)
    if simultaneous:
        multiple = SIMULTANEOUS_ALLOWANCE * posterior.largest_deviation(covariances, level)
    return Spread(covariances, multiple)


@on_rows
def of_density(
    chart: Chart,
    values: Vector,
    tail: Product | None,
    spread: Spread,
    query: Query,
    level: float,
) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    xp = namespace(chart)
    nearest = query if tail is None else _on_the_mesh(chart, query)
    location = chart.locate(nearest)
    simplex, barycentric = location
    reach = spread.reach(simplex, barycentric)
    centre = chart.values_at(values, location, -np.inf)
    centre = xp.where(xp.isnan(query.points).any(1), np.nan, centre)
    lower, upper = xp.exp(centre - reach), xp.exp(centre + compress(reach))
    if tail is None:
        return lower, upper
    own, at_edge = (pointwise.of_tail(chart, tail, each.points) for each in (query, nearest))
    is_inside = (query.points == nearest.points).all(1)
    fall = xp.where(is_inside, 1, xp.exp(own - xp.where(own == -np.inf, 0, at_edge)))
    return (
        tail.mixed(is_inside * lower, 0),
        tail.mixed(fall * upper, _most_rows(level) * xp.exp(own)),
    )


def _on_the_mesh(chart: Chart, query: Query) -> Query:
    """The nearest points of a default mesh's box."""
    xp = namespace(chart)
    moved = chart.query(chart.clip(query.points))
    is_moved = (moved.points != query.points).any(1)
    local = xp.where(is_moved[:, None], moved.local, query.local)
    return Query(moved.points, local, xp.where(is_moved, moved.slack, query.slack))


def _most_rows(level: float) -> float:
    """The greatest mean at which a count of none is within the band."""
    return max(1, -math.log((1 - level) / 2))


@on_mesh
@with_float64
def curve_spread(
    chart: Chart, inputs: Inputs, level: float, simultaneous: bool, kind: str
) -> Spread:
    xp = namespace(chart)
    changes = Posterior(chart, inputs, draws=True).root()[:, chart.topology.twins]
    segments = Segments.of(chart, inputs.values)
    parts = curves.by_segment(segments, Segments.of(chart, changes))
    multiple = ndtri((1 + level) / 2)
    if simultaneous:
        index, weights = curves.weights_at(segments, segments.ends.mean(1), kind == "hazard")
        effects = (weights[:, :, None] * parts[index]).sum(1)
        effects /= (effects**2).sum(1, keepdims=True).clip(1e-300) ** 0.5
        noise = np.random.default_rng(0).normal(size=(len(changes), SIMULATIONS))
        largest = abs(matmul(effects, noise.astype(effects.dtype))).max(0)
        multiple = SIMULTANEOUS_ALLOWANCE * xp.quantile(largest, level)
    return Spread(matmul(parts, parts.mT), multiple)


@on_rows
def of_curve(
    chart: Chart,
    values: Vector,
    tail: Product | None,
    spread: Spread,
    size: Scalar,
    offsets: Float[Any, " n"],
    kind: str,
    level: float,
) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    lower, upper = _of_body(chart, values, spread, offsets, kind)
    if tail is None:
        return lower, upper
    xp = namespace(chart)
    (column,) = tail.columns
    most = _most_rows(level)
    if kind == "hazard":
        log_left = Segments.of(chart, values).mirrored().log_lower_tail(-offsets)
        log_sf = tail.log_mixed(log_left, column.mirrored().log_lower_tail(-offsets))
        share = xp.exp(tail.log_shares[0] + log_left - log_sf)
        own = xp.exp(tail.log_shares[1] + column.log_prob(offsets) - log_sf)
        lower, upper = (share * xp.where(share > 0, end, 0) for end in (lower, upper))
        has_ended = log_sf == -np.inf
        return xp.where(has_ended, np.inf, lower), xp.where(has_ended, np.inf, upper + most * own)
    vertices = chart.vertex_offsets()[:, 0]

    def side(sign: int, law: Column) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
        """The tail's mass beyond each point, and what it could be with no row past the mesh."""
        mass = law.lower_tail(sign * offsets)
        (whole,) = law.lower_tail((sign * vertices).min(keepdims=True))
        is_open = xp.isinf(law.ends[0])
        share = xp.where(is_open, xp.minimum(mass / xp.where(is_open, whole, 1), 1), 0)
        return mass, (1 - ((1 - level) / 2) ** (1 / size)) * share

    sides = side(1, column), side(-1, column.mirrored())
    (wanted, unseen), (rest, other_unseen) = sides[::-1] if kind == "sf" else sides
    least, greatest = xp.maximum(1 - most * rest, 0), xp.minimum(most * wanted, 1)
    return (
        xp.minimum(tail.mixed(lower, least), 1 - other_unseen),
        xp.maximum(tail.mixed(upper, greatest), unseen),
    )


def _of_body(
    chart: Chart, values: Vector, spread: Spread, offsets: Float[Any, " n"], kind: str
) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    """It is even in the log of the hazard, or in the log odds."""
    xp = namespace(chart)
    segments = Segments.of(chart, values)
    if kind == "hazard":
        reach = spread.reach(*curves.weights_at(segments, offsets, True))
        hazard = coordinate.hazard_of(chart, values, None, offsets)
        return hazard * xp.exp(-reach), hazard * xp.exp(compress(reach))

    def log_odds(t: Float[Any, " k"]) -> tuple[Any, Float[Any, " k"], Float[Any, " k"]]:
        index, weights = curves.weights_at(segments, t, False)
        reach = spread.reach(index, weights)
        centre = segments.log_lower_tail(t) - segments.mirrored().log_lower_tail(-t)
        return index, centre - reach, centre + reach

    # Far in a tail the error of the odds is huge, but a distribution function can only rise.
    index, lower, upper = log_odds(offsets)
    lower = xp.maximum(lower, xp.maximum.accumulate(log_odds(segments.ends[:, 0])[1])[index])
    later = xp.minimum.accumulate(log_odds(segments.ends[::-1, 1])[2])[::-1]
    upper = xp.minimum(upper, later[index])
    if kind == "sf":
        lower, upper = -upper, -lower
    return xp.exp(-xp.logaddexp(0, -lower)), xp.exp(-xp.logaddexp(0, -upper))
