"""Rows that are imagined on the pieces of a mesh which hold too few.

No hinge joins two pieces, so each has a free level and free slopes. With no rows its level would
sink without end, and with one on its shore its slope would rise without end.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxj._arrays import namespace
from jaxj._inputs import describe_rows
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.likelihood.interface import Scalar
from jaxj.penalized.likelihood.summary import PerSimplex

_JEFFREYS = 0.5  # rows, as in his prior for a Poisson rate


def imagined_rows(mapping: Mapping, moments: PerSimplex, size: Scalar) -> PerSimplex:
    """The moments of rows that fill those pieces evenly, as shares of the sample.

    An empty piece gets its part of one row that could lie anywhere. A piece with fewer than two
    rows for each free number gets half a row, or half of what it has.
    """
    xp = namespace(mapping, moments, size)
    corners = mapping.dim + 1
    log_volumes = mapping.log_volumes()
    volumes = xp.exp(log_volumes - log_volumes.max())
    totals = mapping.sum_in_pieces(volumes)
    counts = size * mapping.sum_in_pieces(moments.sum((1, 2)))
    added = xp.maximum(totals / totals.sum(), _JEFFREYS * xp.minimum(counts, 1))
    added = xp.where(counts < 2 * corners - 0.5, added, 0)
    shares = volumes * (added / totals / size)[mapping.topology.pieces]
    uniform = (1 + np.eye(corners)) / corners / (corners + 1)
    return shares[:, None, None] * uniform.astype(shares.dtype)[None]


def deserted(mapping: Mapping, moments: PerSimplex) -> Bool[Any, " simplices"]:
    """Those in the empty pieces of a network or a surface, where a gap is likelier to be a fault in
    the mesh than an island."""
    is_empty = mapping.sum_in_pieces(moments.sum((1, 2))) == 0
    return is_empty[mapping.topology.pieces] & mapping.is_embedded


def check_none(is_deserted: Bool[np.ndarray, " simplices"]) -> None:
    if is_deserted.any():
        raise ValueError(
            "The mesh is in disconnected pieces, and some have no data: "
            f"{describe_rows(is_deserted, 'simplices')}. Join them to the rest, or drop them: with "
            "held = mesh.pieces[mesh.locate(x).simplex], use "
            "mesh.submesh(np.isin(mesh.pieces, held))."
        )
