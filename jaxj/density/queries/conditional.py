"""Slicing a mesh where one coordinate has a given value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._inputs import as_points, as_real
from jaxj.backend.arrays import AnyArray, is_traced
from jaxj.density.mesh_law import MeshLaw, normalized_values, tail_of
from jaxj.density.tail import Tail
from jaxj.geometry import cuts
from jaxj.geometry.facets import row_keys
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.mesh import in_space
from jaxj.space.names import in_order

# A vertex this close to the slice, in units of its own simplices, is on it. Otherwise it would
# leave slivers thinner than the dtype can resolve.
_SNAP = {"float32": 1e-5, "float64": 1e-10}


class OutsideSupport(ValueError):
    """There is no mass to condition on."""


def as_conditions(
    law: MeshLaw, axis: Any, value: Any
) -> tuple[list[int], Float[np.ndarray, "*batch k"]]:
    """The axes by index, and the values as points on them."""
    mesh = law.mesh
    if mesh.dim == 1:
        raise ValueError("conditional needs two or more dimensions, and this density has one.")
    if is_traced(law, value):
        raise TypeError(
            "conditional builds a new mesh, so it cannot run under jit, vmap or grad. There, "
            "subtract marginal(axis).log_prob(value) from log_prob."
        )
    is_one = np.ndim(axis) == 0
    axes = [mesh.space.axis(each, mesh.dim) for each in ([axis] if is_one else axis)]
    if not 0 < len(axes) == len(set(axes)) < mesh.dim:
        raise ValueError(
            f"axis must name from 1 to {mesh.dim - 1} different columns, so that some are left, "
            f"but is {axis!r}."
        )
    space = mesh.space.take(axes)
    if isinstance(value, Mapping) and space.names is not None:
        columns = [
            space.take([k]).read(each, 1) for k, each in enumerate(in_order(space.names, value))
        ]
        value = np.stack(np.broadcast_arrays(*columns), -1)
    numbers = as_real(space.read(value, len(axes)), "value")
    is_flat = is_one and not hasattr(value, "columns")
    points = as_points(numbers[..., None] if is_flat else numbers, len(axes), "value")
    if points.size == 0:
        raise ValueError("value is empty. Give at least one to condition on.")
    return axes, np.asarray(points, float)


def conditional(
    law: MeshLaw, axis: int, value: float
) -> tuple[Mesh, Float[np.ndarray, " crossings"], Tail | None]:
    """The parts of the law of the other coordinates."""
    mesh, values, tail = law.mesh, normalized_values(law), tail_of(law)
    level = float(mesh.chart.wrap(np.asarray(value, float), axis))
    try:
        part, heights = _slice_through(mesh, values, axis, level)
    except OutsideSupport:
        if tail is None or (alone := tail.given(axis, level, -np.inf)) is None:
            raise
        # Only the tail is here. Any slice will serve as the mesh, since it gets no weight.
        return *_slice_through(mesh, values, axis, tail.centres[axis]), alone
    if tail is not None:
        tail = tail.given(axis, level, integrals.log_integrate_exp(part.chart, heights))
    return part, heights, tail


def _slice_through(
    mesh: Mesh, values: Float[AnyArray, " vertices"], axis: int, level: float
) -> tuple[Mesh, Float[np.ndarray, " crossings"]]:
    """A mesh in the other coordinates, whose vertices are where edges cross, and ψ at those."""
    chart = mesh.chart
    vertices = chart.vertices()
    # Neighbours cut a shared facet alike if they take its corners in the same order.
    order = chart.topology.twins[chart.simplices].argsort(1)
    simplices = np.take_along_axis(chart.simplices, order, 1)
    gaps = _snapped(vertices[:, axis] - level, simplices, chart.topology.twins, mesh.dtype)
    cut = cuts.slice_at_zero(gaps[simplices], np.array([gaps[simplices].max() <= 0]))
    cut = cuts.Cut(*(part[cut.sizes > 0] for part in cut))
    if len(cut.sizes) == 0:
        reached = vertices[simplices, axis]
        raise OutsideSupport(
            f"There is no mass where axis {axis} is {level:.10g}. The support spans "
            f"{reached.min():.10g} to {reached.max():.10g} on that axis. Choose a value inside it."
        )

    low, high = simplices.ravel()[cut.low], simplices.ravel()[cut.high]
    low, high = np.where(gaps[high] == 0, high, low), np.where(gaps[low] == 0, low, high)
    keys = row_keys(np.column_stack([low.ravel(), high.ravel()]))
    _, first, pieces = np.unique(keys, return_index=True, return_inverse=True)
    others = np.delete(vertices, axis, 1)
    points = np.column_stack([cut.carry(x[simplices]).ravel()[first] for x in others.T])
    heights = cut.carry(np.asarray(values, float)[simplices]).ravel()[first]
    periodic = np.delete(mesh.periodic, axis).tolist()
    part = Mesh(points, pieces.reshape(low.shape), periodic=periodic, dtype=mesh.dtype)
    return in_space(part, mesh.space.take(np.delete(range(mesh.dim), axis).tolist())), heights


def _snapped(
    gaps: Float[np.ndarray, " vertices"], simplices: np.ndarray, twins: np.ndarray, dtype: np.dtype
) -> Float[np.ndarray, " vertices"]:
    joined = twins[simplices]
    extents = np.full(len(gaps), np.inf)
    np.minimum.at(extents, joined, np.ptp(gaps[simplices], axis=1, keepdims=True))
    return np.where(abs(gaps) <= _SNAP[dtype.name] * extents[twins], 0, gaps)
