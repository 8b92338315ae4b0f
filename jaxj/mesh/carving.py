"""Cutting boxes out of a mesh, as `Regions`.

NumPy keeps only the pieces that exist. For traced boxes there is a slot for every piece that could,
which on a line is three for each box, and in the plane about a hundred for each box and triangle.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import memory
from jaxj.backend.arrays import add_up, namespace, stop_gradient
from jaxj.geometry import cuts
from jaxj.mesh.boxes import across_seams
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Cover, Pieces, Regions, Spans

Corners = Float[Any, "boxes d"]

_MARGIN = 1e-12  # of the extent. A mesh keeps at least 48 bits of its vertices
_BYTES_PER_ENTRY = 60  # of the pieces' corners, with what an integral's Hessian makes of them
_BOXES_PER_BLOCK = 256
_ROUND = "Use a coarser mesh, or round the ends so that more rows are alike."
_CLOSE_OVER = "Build the Censored and the mesh outside jit and grad, and close over them."


class _Boxes(NamedTuple):
    low: Corners
    high: Corners
    is_exact: Bool[Any, "boxes d"]


def regions_of(chart: Chart, lower: Corners, upper: Corners) -> Regions:
    """For boxes in the user's coordinates. One that misses the mesh has no mass."""
    xp = namespace(chart, lower, upper)
    count = len(lower)
    offsets = chart.vertex_offsets()
    least, most = stop_gradient((offsets.min(0), offsets.max(0)))
    parts = across_seams(chart, chart.offsets_of(xp.stack([lower, upper], 1)))
    low, high = xp.concatenate(parts).swapaxes(0, 1)
    is_exact = xp.tile(lower == upper, (len(parts), 1))
    # An exact value on the mesh's side must not be lost to rounding.
    nearest = low.clip(least[None], most[None])
    is_on_it = is_exact & (abs(low - nearest) <= _MARGIN * (most - least)[None])
    low, high = (xp.where(is_on_it & (low != nearest), nearest, end) for end in (low, high))

    cut = _on_a_line if chart.space_dim == 1 else _in_space
    whole, all_pieces = cut(chart, _Boxes(low, high, is_exact), count)
    all_pieces = [*all_pieces, _points(chart, lower, upper)]
    kept = [each._replace(region=each.region % count) for each in all_pieces if len(each.sizes)]
    sizes = xp.exp(chart.log_determinants())
    extents = whole.by_region(xp.ones_like(sizes), count)
    for region, _, _, own in kept:  # a simplex is cut into about d pieces
        extents += add_up((own > 0).astype(sizes.dtype), region, count) / chart.dim
    return Regions(chart.topology.twins[chart.simplices], sizes, whole, tuple(kept), extents)


def _existing(rows: Any, exists: Bool[Any, " pieces"]) -> Any:
    """For a named tuple with `sizes`."""
    xp = namespace(rows, exists)
    if xp is np:
        return jax.tree.map(lambda part: part[exists], rows)
    return rows._replace(sizes=xp.where(exists, rows.sizes, 0))


def _points(chart: Chart, lower: Corners, upper: Corners) -> Pieces:
    """The boxes that have no width along any axis."""
    xp = namespace(chart, lower, upper)
    is_point = (lower == upper).all(1)
    region = np.flatnonzero(is_point) if xp is np else xp.arange(len(lower))
    middles: Any = sum(xp.where(is_point[:, None], end / 2, 0) for end in (lower, upper))
    simplex, barycentric = chart.locate(chart.query(middles[region]))
    ones = xp.ones(len(region), chart.local().dtype)
    points = Pieces(region, simplex.clip(0), barycentric[:, None].astype(ones.dtype), ones)
    return _existing(points, is_point[region] & (simplex >= 0))


def _on_a_line(chart: Chart, boxes: _Boxes, count: int) -> tuple[Spans, list[Pieces]]:
    xp = namespace(chart, boxes)
    low, high = boxes.low[:, 0], boxes.high[:, 0]
    ends = chart.vertex_offsets()[chart.simplices, 0]
    order = xp.argsort(ends.min(1))
    lefts, rights = xp.sort(ends, 1)[order].T

    # The segments that hold the two ends are counted from one, since an end may be past them all.
    first = xp.searchsorted(lefts, low, side="right")
    last = xp.maximum(first, xp.searchsorted(rights, high, side="right") + 1)
    region = xp.tile(xp.arange(len(low)), 2)
    places = xp.concatenate([first, last])
    exists = (places > 0) & (places <= len(order)) & (low < high)[region]
    exists &= xp.concatenate([xp.ones(len(low), bool), last > first])
    if xp is np:
        region, places, exists = region[exists], places[exists], exists[exists]
    places = (places - 1).clip(0, len(order) - 1)
    start, end = (_clipped(t[region], lefts[places], rights[places]) for t in (low, high))
    origin, other = ends[order[places]].T
    along = xp.stack([start - origin, end - origin], 1) / (other - origin)[:, None]
    pieces = Pieces(region, order[places], xp.stack([1 - along, along], 2), end - start)
    spans = (each.reshape(-1, count) for each in (first, xp.maximum(first, last - 1)))
    return Spans(order, *spans), [_existing(pieces, exists)]


def _clipped(t: Any, least: Any, most: Any) -> Float[Any, "..."]:
    """Unlike `clip`, it has the whole derivative at the lower limit, and none at the upper."""
    xp = namespace(t, least, most)
    return xp.where(t < least, least, xp.where(t >= most, most, t))


def _in_space(chart: Chart, boxes: _Boxes, count: int) -> tuple[Cover, list[Pieces]]:
    xp = namespace(chart, boxes)
    places = chart.vertex_offsets()[chart.simplices]
    least, most = places.min(1).T, places.max(1).T
    k = places.shape[1]
    region, parent = _pairs(boxes, least, most, k)
    holds, meets = ~boxes.is_exact.any(1)[region], ~boxes.is_exact.all(1)[region]
    for low, high, first, last in zip(boxes.low.T, boxes.high.T, least, most, strict=True):
        holds &= (low[region] < first[parent]) & (last[parent] < high[region])
        meets &= (low[region] <= last[parent]) & (first[parent] <= high[region])

    sizes = xp.exp(chart.log_determinants())
    corners = xp.broadcast_to(xp.eye(k, dtype=sizes.dtype), (len(region), k, k))
    parts = [_existing(Pieces(region, parent, corners, sizes[parent]), meets & ~holds)]
    _check_memory(len(parts[0].sizes) * k**3, len(boxes.low), _ROUND)
    for axis in range(chart.space_dim):
        parts = [cut for part in parts for cut in _along(part, places[..., axis], boxes, axis)]
    by_corners = [[part for part in parts if part.corners.shape[1] == c] for c in range(2, k + 1)]
    joined = [jax.tree.map(lambda *each: xp.concatenate(each), *group) for group in by_corners]
    cover = Cover(region % count, parent, holds)
    return Cover(*(part[holds] for part in cover)) if xp is np else cover, joined


def _pairs(
    boxes: _Boxes, least: Float[Any, "d simplices"], most: Float[Any, "d simplices"], corners: int
) -> tuple[Int[Any, " pairs"], Int[Any, " pairs"]]:
    """Of a box and a simplex whose bounds overlap. If anything is traced, every pair may."""
    xp = namespace(boxes, least)
    shape = len(boxes.low), least.shape[1]
    if xp is not np:
        slots = corners**2 * cuts.most_pieces(corners) ** (2 * len(least))
        _check_memory(1.0 * shape[0] * shape[1] * slots, shape[0], _CLOSE_OVER)
        return xp.divmod(xp.arange(shape[0] * shape[1]), shape[1])
    pairs, total = [], 0
    order = np.argsort(boxes.low[:, 0])  # so that a block of small boxes is near few simplices
    for block in np.array_split(order, 1 + len(order) // _BOXES_PER_BLOCK):
        low, high = boxes.low[block].T[..., None], boxes.high[block].T[..., None]
        near = np.flatnonzero(((low.min(1) <= most) & (least <= high.max(1))).all(0))
        box, simplex = np.nonzero(
            ((low <= most[:, None, near]) & (least[:, None, near] <= high)).all(0)
        )
        pairs.append((block[box], near[simplex]))
        _check_memory(total := total + len(box), shape[0], _ROUND)
    region, parent = np.hstack(pairs)
    return region, parent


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


def _check_memory(entries: float, boxes: int, remedy: str) -> None:
    memory.require(_BYTES_PER_ENTRY * entries, f"Cutting {boxes:,} boxes out of this mesh", remedy)
