"""Periodic axes, along which the two opposite faces of a mesh are one seam."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, library_of


def as_flags(periodic: bool | Sequence[bool], dim: int) -> tuple[bool, ...]:
    """One flag for each axis."""
    flags = np.asarray(periodic)
    if flags.dtype != bool or flags.shape not in ((), (dim,)):
        raise ValueError(
            f"periodic must be True, False, or one of those for each of the {dim} axes, but is "
            f"{periodic!r}."
        )
    return tuple(np.broadcast_to(flags, dim).tolist())


def wrap(t: Float[AnyArray, "..."], lower: Any, upper: Any) -> Float[Any, "..."]:
    """t, moved by whole periods into [lower, upper]. What is there already is untouched."""
    xp = library_of(t, lower)
    with np.errstate(invalid="ignore"):
        wrapped = xp.minimum(lower + xp.mod(t - lower, upper - lower), upper)
    return xp.where((t < lower) | (t > upper), wrapped, t)


def find_twins(
    vertices: Float[np.ndarray, "vertices d"],
    simplices: Int[np.ndarray, "simplices corners"],
    periodic: tuple[bool, ...],
) -> Int[np.ndarray, " vertices"]:
    """For each vertex, the one at its place on the lower side of every seam."""
    twins = np.arange(len(vertices))
    for axis in np.flatnonzero(periodic):
        column = vertices[:, axis]
        others = np.delete(vertices, axis, 1)
        lower, upper = (np.flatnonzero(column == end) for end in (column.min(), column.max()))
        if others.size:
            lower, upper = (face[np.lexsort(others[face].T)] for face in (lower, upper))
        if not np.array_equal(others[lower], others[upper]):
            raise ValueError(
                f"Axis {axis} cannot be periodic: the vertices on its two faces do not match. "
                "Use Mesh.grid, or give each vertex on one face a twin on the other."
            )
        if (np.ptp(column[simplices], axis=1) >= np.ptp(column) / 2).any():
            raise ValueError(
                f"Axis {axis} cannot be periodic: a simplex spans half of it. Use at least four "
                "vertices along it."
            )
        image = np.arange(len(vertices))
        image[upper] = lower
        twins = image[twins]
    return twins
