"""The pieces of a mesh that hold few rows or none.

No hinge joins two pieces, so each has a free level and free slopes. With no rows its level would
sink without end, and with one on its shore its slope would rise without end.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxj._inputs import describe_rows
from jaxj.backend.arrays import largest_in_slots, namespace
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.likelihood.terms import Scalar, Vector

_JEFFREYS = 0.5  # rows, as in his prior for a Poisson rate
_RIGID = 1e4  # the stiffness of a piece's smoothest shape, over the information in its rows


def imagined_rows(chart: Chart, moments: PerSimplex, size: Scalar) -> PerSimplex:
    """The moments of rows that fill those pieces evenly, as shares of the sample.

    An empty piece gets its part of one row that could lie anywhere. A piece with fewer than two
    rows for each free number gets half a row, or half of what it has.
    """
    xp = namespace(chart, moments, size)
    corners = chart.dim + 1
    log_volumes = chart.log_volumes()
    volumes = xp.exp(log_volumes - log_volumes.max())
    totals = chart.sum_in_pieces(volumes)
    counts = size * chart.sum_in_pieces(moments.sum((1, 2)))
    added = xp.maximum(totals / totals.sum(), _JEFFREYS * xp.minimum(counts, 1))
    added = xp.where(_are_few(counts, chart), added, 0)
    shares = volumes * (added / totals / size)[chart.topology.pieces]
    uniform = (1 + np.eye(corners)) / corners / (corners + 1)
    return shares[:, None, None] * uniform.astype(shares.dtype)[None]


def shifts(
    chart: Chart, moments: PerSimplex, masses: Float[Any, " simplices"], size: Scalar
) -> Vector:
    """At each vertex, the change in ψ that lowers a piece with few rows toward the mean density.

    That is the mode under an exponential prior on the log of their ratio. A piece may lose up to
    one of its rows, so a tiny island with one row is no denser than the mainland.
    """
    xp = namespace(chart, moments, masses, size)
    log_volumes = chart.log_volumes()
    volumes = chart.sum_in_pieces(xp.exp(log_volumes - log_volumes.max()))
    counts = size * chart.sum_in_pieces(moments.sum((1, 2)))
    wanted = xp.maximum(size * volumes / volumes.sum(), counts - 1)
    fitted = size * chart.sum_in_pieces(masses) / masses.sum()
    ratios = xp.where(_are_few(counts, chart), xp.minimum(wanted / fitted, 1), 1)
    at_vertices = _at_vertices(chart, ratios)
    return xp.log(xp.where(at_vertices > 0, at_vertices, 1))


def _are_few(counts: Float[Any, " pieces"], chart: Chart) -> Bool[Any, " pieces"]:
    return counts < 2 * (chart.dim + 1) - 0.5


def max_stiffness(chart: Chart, moments: PerSimplex) -> Vector:
    """At each vertex, the stiffness past which its piece is rigid beside its data.

    A rock off a coast has tiny triangles and hardly any mass. With its penalty's full stiffness,
    rounding would swamp its level.
    """
    xp = namespace(chart, moments)
    shares = chart.sum_in_pieces(moments.sum((1, 2)))
    sizes = chart.sum_in_pieces(xp.ones_like(moments[:, 0, 0]))
    by_piece = _RIGID * shares * sizes ** (4 / chart.dim - 1)  # bends fall as an edge's square
    return _at_vertices(chart, by_piece)


def shrinkage(chart: Chart, counts: Float[Any, " simplices"]) -> Vector:
    """At each vertex, the factor that holds the deviation of its piece's level to two.

    Laplace's approximation gives a piece that expects c rows a deviation of 1/√c. Far below one
    row, draws from that would hand it most of the mass.
    """
    return _at_vertices(chart, 2 * chart.sum_in_pieces(counts) ** 0.5).clip(0, 1)


def _at_vertices(chart: Chart, by_piece: Float[Any, " pieces"]) -> Vector:
    topology = chart.topology
    at_corners = namespace(by_piece).repeat(by_piece[topology.pieces], chart.dim + 1)
    slots = topology.twins[chart.simplices].ravel()
    return largest_in_slots(at_corners, slots, len(topology.twins)).clip(0)


def in_empty_pieces(chart: Chart, moments: PerSimplex) -> Bool[Any, " simplices"]:
    """Those in the empty pieces of a network or a surface, where a gap is likelier to be a fault in
    the mesh than an island."""
    is_empty = chart.sum_in_pieces(moments.sum((1, 2))) == 0
    return is_empty[chart.topology.pieces] & chart.is_embedded


def check_none(is_in_empty_piece: Bool[np.ndarray, " simplices"]) -> None:
    if is_in_empty_piece.any():
        raise ValueError(
            "The mesh is in disconnected pieces, and some have no data: "
            f"{describe_rows(is_in_empty_piece, 'simplices')}. Join them to the rest, or drop "
            "them: with held = mesh.pieces[mesh.locate(x).simplex], use "
            "mesh.submesh(np.isin(mesh.pieces, held))."
        )
