"""How far rows are moved to reach a network or a surface."""

from typing import Any, NamedTuple

from jaxj._arrays import combine, dot
from jaxj.data.rows import Chunk, Rows, Tally, reduce_rows
from jaxj.mesh import Mesh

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
        unit = float(mesh.mapping.frame.colouring[0, 0])
        return cls(len(rows.x), int(count), unit * total / max(count, 1), unit * most)


def _tally(xp: Any, chunk: Chunk, mesh: Mesh) -> Tally:
    mapping = mesh.mapping
    query = mapping.query(chunk.x)
    simplex, barycentric = mapping.locate(query)
    steps = combine(barycentric, mapping.local()[mapping.simplices[simplex]]) - query.local
    distances = dot(steps, steps) ** 0.5
    is_moved = (chunk.weights > 0) & (simplex >= 0) & (distances > query.slack + _ROUNDING)
    distances = xp.where(is_moved, distances, 0)
    return Tally((is_moved.sum(), distances.sum()), distances.max(initial=0))
