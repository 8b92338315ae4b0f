"""Exact integrals of exp ψ over boxes."""

import itertools
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._inputs import as_points, as_real
from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, is_traced, library_of, namespace, stop_gradient, with_rank
from jaxj.mesh.chart import Chart
from jaxj.mesh.clipping import Side, mass_in
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.integrals import Values, corner_heights
from jaxj.mesh.segments import Segments

Boxes = Float[Any, "*boxes 2 d"]
Corner = Float[AnyArray, "... d"]


def integrate_exp(mesh: Any, values: Values, lower: Any, upper: Any) -> Float[Array, "..."]:
    """Over the boxes with these corners, as a user gave them."""
    chart = mesh.chart
    is_from_the_left = lower is None and mesh.periodic == (False,)
    lower, upper = corners_of(mesh, lower, upper)
    box = as_box(lower, upper, mesh.periodic)
    if is_from_the_left:
        ends = chart.offsets(box[..., 1, 0], 0)
        return _up_to(mesh, values, ends, axes=ends.ndim)
    offsets = chart.offsets_of(box)
    if mesh.dim == 1:
        return _over_intervals(mesh, values, offsets, axes=box.ndim - 2)
    sides = _closed_sides(lower, upper, mesh.periodic)
    return _over_boxes(mesh, values, offsets, axes=box.ndim - 2, sides=sides)


def corners_of(mesh: Any, lower: Any, upper: Any) -> tuple[Corner, Corner]:
    """None is an open end, for a corner or one of its entries. So is a name that is left out."""
    return _as_corner(mesh, lower, -np.inf, "lower"), _as_corner(mesh, upper, np.inf, "upper")


def as_box(lower: Corner, upper: Corner, periodic: tuple[bool, ...]) -> Boxes:
    corners = [lower, upper]
    xp = library_of(*corners)
    rank = 1 + max(corner.ndim for corner in corners)
    lowers, uppers = (with_rank(corner[..., None, :], rank) for corner in corners)
    # Unlike a stack, this joins a corner that is sharded with one that is not.
    box = xp.where(with_rank(np.array([[True], [False]]), rank), lowers, uppers)
    if not is_traced(box):
        _check(np.asarray(box), periodic)
    return box


def _as_corner(mesh: Any, corner: Any, open_end: float, name: str) -> Corner:
    def fill(entry: Any) -> Any:
        if isinstance(entry, list | tuple):
            return [fill(each) for each in entry]
        return open_end if entry is None else entry

    by_axis = mesh.space.by_column(corner, mesh.dim)
    if by_axis is not corner:
        ends = [fill(each) for each in by_axis]
        ends = [as_real(mesh.space.take([k]).read(end, 1), name) for k, end in enumerate(ends)]
        xp = library_of(*ends)
        return xp.stack(xp.broadcast_arrays(*ends), -1)
    corner = fill(corner)
    is_number = not isinstance(corner, list) and np.ndim(corner) == 0
    listed = [corner] * mesh.dim if is_number else corner
    return as_points(mesh.space.read(listed, mesh.dim), mesh.dim, name)


def _check(box: Float[np.ndarray, "*batch 2 d"], periodic: tuple[bool, ...]) -> None:
    is_reversed = ((box[..., 0, :] > box[..., 1, :]) & ~np.array(periodic)).any()
    if is_reversed or np.isnan(box).any():
        raise ValueError(
            "lower must be at most upper, and neither can be NaN. For an open end, pass None or "
            "an infinity."
        )


def _closed_sides(lower: Corner, upper: Corner, periodic: tuple[bool, ...]) -> tuple[Side, ...]:
    """The sides that can cut anything off. Under JAX each multiplies the work."""
    corners = lower, upper

    def is_open(end: int, axis: int) -> bool:
        if periodic[axis] or is_traced(corners[end]):
            return False
        return bool((corners[end][..., axis] == (2 * end - 1) * np.inf).all())

    sides = itertools.product(range(2), range(len(periodic)))
    return tuple(side for side in sides if not is_open(*side))


def _lower_tails(chart: Chart, values: Values, ends: Float[Any, "..."]) -> Float[Any, "..."]:
    return Segments.of(chart, values).lower_tail(ends)


def _in_intervals(chart: Chart, values: Values, boxes: Boxes) -> Float[Any, "..."]:
    segments = Segments.of(chart, values)
    parts = across_seams(chart, boxes) if any(chart.topology.periodic) else (boxes,)
    return sum(segments.mass_between(part[..., 0, 0], part[..., 1, 0]) for part in parts)


def _in_boxes(
    chart: Chart, values: Values, boxes: Float[AnyArray, "n 2 d"], sides: tuple[Side, ...]
) -> Float[Any, " n"]:
    xp = namespace(values, boxes)
    heights = corner_heights(chart, values)
    coordinates = tuple(column[chart.simplices] for column in chart.vertex_offsets().T)

    def total(unused: None, parts: tuple[Float[Any, "2 d"], ...]) -> tuple[None, tuple[Any]]:
        return None, (sum(mass_in(heights, coordinates, part, sides) for part in parts),)

    if boxes.shape[0] == 0:
        return boxes[:, 0, 0]
    (masses,) = loops.scan(xp, total, None, across_seams(chart, boxes))
    return xp.where(xp.isnan(boxes).any((1, 2)), np.nan, xp.asarray(masses))


_up_to = on_rows(_lower_tails, takes_batches=True)
_over_intervals = on_rows(_in_intervals, takes_batches=True)
_over_boxes = on_rows(_in_boxes)


def across_seams(chart: Chart, boxes: Boxes) -> tuple[Boxes, ...]:
    """Finite boxes that together hold the same points, with none across a seam. All are in offsets
    from the mesh's origin."""
    xp = namespace(chart, boxes)
    choices = []
    offsets = stop_gradient(chart.vertex_offsets())
    for axis, column in enumerate(offsets.T):
        first, last = column.min(), column.max()
        period = last - first
        if not chart.topology.periodic[axis]:
            margin = xp.where(period > 0, period, xp.ptp(offsets))  # a network may be level
            choices.append([xp.clip(boxes[..., axis], first - margin, last + margin)])
            continue
        # An open end stops at the seam, and an interval that runs backward goes round through it.
        lower, upper = boxes[..., 0, axis], boxes[..., 1, axis]
        start = first + xp.mod(xp.where(xp.isinf(lower), 0, lower - first), period)
        lower = xp.where(xp.isinf(lower), first, lower)
        length = xp.where(xp.isinf(upper), last - start, upper - lower)
        length = xp.where(length < 0, xp.mod(length, period), xp.minimum(length, period))
        ends = xp.stack([start, start + length], -1)
        choices.append([ends, ends - period])
    return tuple(xp.stack(chosen, -1) for chosen in itertools.product(*choices))
