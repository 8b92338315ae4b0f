"""Meshes as meshio holds them, for the files of other tools."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj._extras import requires

_CELL_TYPES = "line", "triangle", "tetra"  # by dimension

Arrays = tuple[Float[np.ndarray, "vertices d"], Int[np.ndarray, "simplices corners"]]


def from_meshio(source: Any) -> Arrays:
    """The cells of the highest dimension. The others mark boundaries and corners."""
    if not hasattr(source, "cells") or not hasattr(source, "points"):
        raise TypeError(
            f"mesh must be a meshio.Mesh, not {type(source).__name__}. For a file, pass "
            "meshio.read(path)."
        )
    blocks = [block for block in source.cells if len(block.data)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ValueError("This mesh has only points. To triangulate them, use Mesh.delaunay.")
    blocks = [block for block in blocks if block.dim == dim]
    if others := {block.type for block in blocks} - {_CELL_TYPES[dim - 1]}:
        raise ValueError(
            f"This mesh has {min(others)!r} cells, and jaxj takes only {_CELL_TYPES}. Cut them "
            "into simplices of the first order, in the tool that made it."
        )
    points = np.asarray(source.points, float)
    simplices = np.vstack([block.data for block in blocks]).astype(int)
    while points.shape[1] > dim and not points[simplices, -1].any():  # most formats pad to three
        points = points[:, :-1]
    return points, simplices


def to_meshio(
    vertices: Float[np.ndarray, "vertices d"], simplices: Int[np.ndarray, "simplices corners"]
) -> Any:
    with requires("spatial", "Mesh.to_meshio"):
        import meshio
    missing = 3 - vertices.shape[1]
    if missing < 0:
        raise ValueError(
            f"meshio holds up to three dimensions, and this mesh has {vertices.shape[1]}. To keep "
            "it, save a Density on it."
        )
    cells = [(_CELL_TYPES[simplices.shape[1] - 2], simplices.astype(np.int64))]
    return meshio.Mesh(np.pad(vertices, [(0, 0), (0, missing)]), cells)
