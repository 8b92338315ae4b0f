"""The log-density of a law with a tail, at points, at a `Location` and at the vertices."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, ArrayLike, matmul, namespace, with_rank
from jaxj.density.tail import Product
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart, Query
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.integrals import Values
from jaxj.mesh.location import Located, Location
from jaxj.mesh.mesh import check_location, query_of


def log_prob(
    mesh: Mesh, values: Values, tail: Product, x: ArrayLike | Location
) -> Float[Array, "..."]:
    if not isinstance(x, Location):
        query = query_of(mesh, x)
        return _at_points(mesh, values, tail, query, axes=query.slack.ndim)
    check_location(mesh, x)
    if not isinstance(x, Located):
        raise TypeError(
            "This density reaches past its mesh, so it needs the points themselves, or just what "
            "mesh.locate returned for them."
        )
    return _at_location(mesh, values, tail, x, axes=x.simplex.ndim)


def of_tail(chart: Chart, tail: Product, points: Float[AnyArray, "*batch d"]) -> Any:
    """log g. Its limits are tested in the user's coordinates, so that a bound at 0 is exact."""
    lower, upper = (with_rank(end, points.ndim) for end in tail.limits)
    is_past = ((points < lower) | (points > upper)).any(-1)
    return namespace(tail, points).where(is_past, -np.inf, tail.log_prob(chart.offsets_of(points)))


def _of_query(chart: Chart, values: Values, tail: Product, query: Query) -> Float[Any, "..."]:
    of_body = chart.interpolate(values, query, -np.inf)
    return tail.log_mixed(of_body, of_tail(chart, tail, query.points))


def _of_location(chart: Chart, values: Values, tail: Product, at: Located) -> Float[Any, "..."]:
    return tail.log_mixed(chart.values_at(values, at, -np.inf), tail.log_prob(at.offsets))


_at_points = on_rows(_of_query, takes_batches=True)
_at_location = on_rows(_of_location, takes_batches=True)


def at_offsets(
    chart: Chart, values: Values, tail: Product, offsets: Float[AnyArray, "n d"]
) -> Float[Any, " n"]:
    frame = chart.frame
    local = matmul(offsets - frame.origin_residual[None], frame.whitening)
    query = Query(frame.origin[None] + offsets, local, 0 * local[:, 0])
    return tail.log_mixed(chart.interpolate(values, query, -np.inf), tail.log_prob(offsets))


def at_vertices(chart: Chart, values: Values, tail: Product | None) -> Values:
    """With no tail, that is ψ."""
    if tail is None:
        return values
    xp = namespace(chart, tail)
    pairs = zip(chart.vertex_offsets().T, tail.columns, strict=True)
    inside = xp.stack([xp.clip(offsets, *column.ends) for offsets, column in pairs], 1)
    return tail.log_mixed(values, tail.log_prob(inside))
