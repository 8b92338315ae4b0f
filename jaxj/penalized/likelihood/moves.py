"""Moving rows onto a network or a surface, and how far that takes them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, combine, dot, namespace
from jaxj.data.rows import Chunk, Rows, Tally, reduce_rows
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.mesh.location import Location

_ROUNDING = 1e-6  # of the mesh's radius, beside the rounding of the rows themselves


class Moves(NamedTuple):
    """Of so many `rows`, some were `moved`, by these distances in the user's units."""

    rows: int
    moved: int
    mean: float
    most: float

    @classmethod
    def of(cls, rows: Rows, mesh: Mesh) -> "Moves":
        (count, total), most = reduce_rows(_tally, rows, mesh)
        unit = float(mesh.chart.frame.colouring[0, 0])
        return cls(len(rows.x), int(count), unit * total / max(count, 1), unit * most)


def onto_the_mesh(chart: Chart, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """Points that are on it already keep their digits, and so do the vertices that others reach."""
    (simplex, barycentric), distances = _nearest(chart, x)
    places = combine(barycentric, chart.vertices()[chart.simplices[simplex]])
    return np.where(distances[:, None] > 0, places, x)


def _nearest(chart: Chart, x: Float[AnyArray, "n d"]) -> tuple[Location, Float[Any, " n"]]:
    """With the distances in local coordinates, which are zero within rounding or out of reach."""
    query = chart.query(x)
    simplex, barycentric = location = chart.locate(query)
    steps = combine(barycentric, chart.local()[chart.simplices[simplex]]) - query.local
    distances = dot(steps, steps) ** 0.5
    is_moved = (simplex >= 0) & (distances > query.slack + _ROUNDING)
    return location, namespace(distances).where(is_moved, distances, 0)


def _tally(xp: Any, chunk: Chunk, mesh: Mesh) -> Tally:
    _, distances = _nearest(mesh.chart, chunk.x)
    distances = xp.where(chunk.weights > 0, distances, 0)
    return Tally(((distances > 0).sum(), distances.sum()), distances.max(initial=0))
