"""Cutting boxes out of a flat mesh, as `Regions`.

NumPy keeps only the pieces that exist. For traced boxes there is a slot for every piece that could,
which on a line is three for each box, and in the plane about a hundred for each box and triangle.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import memory
from jaxj.backend.arrays import namespace, stop_gradient
from jaxj.geometry import cuts
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Cover, Pieces, Regions, Spans

Corners = Float[Any, "boxes d"]

_MARGIN = 1e-12  # of the extent. A mesh keeps at least 48 bits of its vertices
_BYTES_PER_ENTRY = 60  # of the pieces' corners, with what an integral's Hessian makes of them
_BYTES_PER_PAIR = 30  # of a box and a simplex


def regions_of(chart: Chart, lower: Corners, upper: Corners) -> Regions:
    """For boxes in the user's coordinates. One that misses the mesh has no mass."""
    xp = namespace(chart, lower, upper)
    offsets = chart.vertex_offsets()
    least, most = stop_gradient((offsets.min(0), offsets.max(0)))
    # What is past the mesh comes in to a finite place, which is still past it.
    low, high = (
        xp.stack([chart.offsets(column, axis) for axis, column in enumerate(corner.T)], 1).clip(
            (2 * least - most)[None], (2 * most - least)[None]
        )
        for corner in (lower, upper)
    )
    is_exact = lower == upper
    # An exact value on the mesh's side must not be lost to rounding.
    nearest = low.clip(least[None], most[None])
    is_on_it = is_exact & (abs(low - nearest) <= _MARGIN * (most - least)[None])
    low, high = (xp.where(is_on_it & (low != nearest), nearest, end) for end in (low, high))
    middles = xp.where(is_exact, lower + upper, 0) / 2
    if chart.dim == 1:
        regions = _on_a_line(chart, low[:, 0], high[:, 0])
    else:
        regions = _in_space(chart, _Boxes(low, high, is_exact))
    parts = (*regions.pieces, _points(chart, regions, middles, is_exact.all(1)))
    return regions._replace(pieces=tuple(part for part in parts if len(part.sizes)))


def _existing(rows: Any, exists: Bool[Any, " pieces"]) -> Any:
    """For a named tuple with `sizes`."""
    xp = namespace(rows, exists)
    if xp is np:
        return jax.tree.map(lambda part: part[exists], rows)
    return rows._replace(sizes=xp.where(exists, rows.sizes, 0))


def _points(chart: Chart, regions: Regions, x: Corners, is_point: Bool[Any, " boxes"]) -> Pieces:
    xp = namespace(chart, x)
    region = np.flatnonzero(is_point) if xp is np else xp.arange(len(x))
    simplex, barycentric = chart.locate(chart.query(x[region]))
    parent = simplex.clip(0)
    if chart.dim == 1:
        order, is_reversed = _left_to_right(chart)
        barycentric = xp.where(is_reversed[parent][:, None], barycentric[:, ::-1], barycentric)
        parent = xp.argsort(order)[parent]
    ones = xp.ones(len(region), regions.sizes.dtype)
    points = Pieces(region, parent, barycentric[:, None].astype(ones.dtype), ones)
    return _existing(points, is_point[region] & (simplex >= 0))


def in_mesh_order(chart: Chart, terms: Float[Any, "simplices k k"]) -> Float[Any, "simplices k k"]:
    """On a line, regions have their segments and each one's ends from left to right."""
    if chart.dim > 1:
        return terms
    xp = namespace(chart, terms)
    order, is_reversed = _left_to_right(chart)
    terms = terms[xp.argsort(order)]
    return xp.where(is_reversed[:, None, None], terms[:, ::-1, ::-1], terms)


def _left_to_right(chart: Chart) -> tuple[Int[Any, " segments"], Bool[Any, " segments"]]:
    ends = chart.vertex_offsets()[chart.simplices, 0]
    return namespace(ends).argsort(ends.min(1)), ends[:, 0] > ends[:, 1]


def _on_a_line(chart: Chart, low: Float[Any, " boxes"], high: Float[Any, " boxes"]) -> Regions:
    xp = namespace(chart, low, high)
    order, is_reversed = _left_to_right(chart)
    pairs = xp.where(is_reversed[:, None], chart.simplices[:, ::-1], chart.simplices)[order]
    lefts, rights = chart.vertex_offsets()[pairs, 0].T
    count = len(pairs)
    # An open end holds its last segment whole, so the spans begin and end with a spare one.
    first = xp.searchsorted(lefts, low, side="right")
    last = xp.searchsorted(rights, high, side="right") + 1
    last = xp.maximum(first, last)

    region = xp.tile(xp.arange(len(low)), 2)
    places = xp.concatenate([first, last])
    exists = (places > 0) & (places <= count) & (low < high)[region]
    exists &= xp.concatenate([xp.ones(len(low), bool), last > first])
    if xp is np:
        region, places, exists = region[exists], places[exists], exists[exists]
    parent = (places - 1).clip(0, count - 1)
    left, right = lefts[parent], rights[parent]
    start, end = (_clipped(t[region], left, right) for t in (low, high))
    along = xp.stack([start - left, end - left], 1) / (right - left)[:, None]
    pieces = Pieces(region, parent, xp.stack([1 - along, along], 2), end - start)
    return Regions(pairs, rights - lefts, Spans(first, last), (_existing(pieces, exists),))


def _clipped(t: Any, least: Any, most: Any) -> Float[Any, "..."]:
    """Unlike `clip`, it has the whole derivative at the lower limit, and none at the upper."""
    xp = namespace(t, least, most)
    return xp.where(t < least, least, xp.where(t >= most, most, t))


class _Boxes(NamedTuple):
    low: Corners
    high: Corners
    is_exact: Bool[Any, "boxes d"]


def _in_space(chart: Chart, boxes: _Boxes) -> Regions:
    xp = namespace(chart, boxes)
    simplices = chart.simplices
    places = chart.vertex_offsets()[simplices]
    _check_memory(xp is np, len(boxes.low), *simplices.shape)
    holds = ~boxes.is_exact.any(1, keepdims=True)
    meets = ~boxes.is_exact.all(1, keepdims=True)
    for low, high, column in zip(boxes.low.T, boxes.high.T, places.T, strict=True):
        least, most = column.min(0)[None], column.max(0)[None]
        holds = holds & (low[:, None] < least) & (most < high[:, None])
        meets = meets & (low[:, None] <= most) & (least <= high[:, None])
    is_cut = meets & ~holds
    region, parent = np.nonzero(is_cut if xp is np else np.ones(is_cut.shape, bool))
    sizes = xp.exp(chart.log_determinants())
    k = simplices.shape[1]
    corners = xp.broadcast_to(xp.eye(k, dtype=sizes.dtype), (len(region), k, k))
    uncut = Pieces(xp.asarray(region), xp.asarray(parent), corners, sizes[parent])

    parts = [_existing(uncut, is_cut[region, parent])]
    for axis in range(chart.dim):
        parts = [cut for part in parts for cut in _along(part, places[..., axis], boxes, axis)]
    by_corners = [[part for part in parts if part.corners.shape[1] == c] for c in range(2, k + 1)]
    joined = [jax.tree.map(lambda *each: xp.concatenate(each), *group) for group in by_corners]
    return Regions(simplices, sizes, Cover(holds), tuple(joined))


def _along(
    pieces: Pieces, places: Float[Any, "simplices k"], boxes: _Boxes, axis: int
) -> list[Pieces]:
    """Their parts between their boxes' sides, and their slices where those sides are one."""
    low, high, is_exact = (part[:, axis] for part in boxes)

    def gaps(pieces: Pieces, levels: Float[Any, " boxes"]) -> Float[Any, "pieces c"]:
        beyond = places[pieces.parent] - levels[pieces.region][:, None]
        return (pieces.corners * beyond[:, None]).sum(2)

    solid = _existing(pieces, ~is_exact[pieces.region])
    solid = _carried(solid, cuts.part_below(-gaps(solid, low)))
    solid = _carried(solid, cuts.part_below(gaps(solid, high)))
    if pieces.corners.shape[1] == 2:  # a slice would be a point, and those are located
        return [solid]
    flat = _existing(pieces, is_exact[pieces.region])
    is_on_top = (low >= places.max())[flat.region]
    return [solid, _carried(flat, cuts.slice_at_zero(gaps(flat, (low + high) / 2), is_on_top))]


def _carried(pieces: Pieces, cut: cuts.Cut) -> Pieces:
    xp = namespace(pieces, cut)
    coordinates = [cut.carry(field) for field in pieces.corners.transpose(2, 0, 1)]
    sizes = pieces.sizes[cut.parent] * cut.sizes
    region, parent = pieces.region[cut.parent], pieces.parent[cut.parent]
    carried = Pieces(region, parent, xp.stack(coordinates, 2), sizes)
    return _existing(carried, sizes > 0) if xp is np else carried


def _check_memory(is_concrete: bool, boxes: int, simplices: int, corners: int) -> None:
    work = f"Cutting {boxes:,} boxes out of {simplices:,} simplices"
    remedy = "Use a coarser mesh, or round the ends so that more rows are alike."
    each = _BYTES_PER_PAIR
    if not is_concrete:
        each += _BYTES_PER_ENTRY * corners**2 * cuts.most_pieces(corners) ** (2 * corners - 2)
        remedy = "Build the Censored and the mesh outside jit and grad, and close over them."
    memory.require(float(boxes) * simplices * each, work, remedy)
