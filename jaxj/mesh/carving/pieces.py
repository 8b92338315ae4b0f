"""Which simplices a box meets, and cutting those between two of its sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import memory
from jaxj.backend.arrays import namespace
from jaxj.geometry import cuts
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Cover, Pieces

Corners = Float[Any, "boxes d"]
Extents = Float[Any, "d simplices"]
# How far the corners of some pieces' parents are past one side of their boxes.
Side = Callable[[Pieces], Float[Any, "pieces k"]]

CLOSE_OVER = "Build the Censored and the mesh outside jit and grad, and close over them."

_BYTES_PER_ENTRY = 60  # of the pieces' corners, with what an integral's Hessian makes of them
_BOXES_PER_BLOCK = 256
_ROUND = "Use a coarser mesh, or round the ends so that more rows are alike."


class Ends(NamedTuple):
    """Those of some boxes, once for each side of any seam."""

    low: Corners
    high: Corners
    is_exact: Bool[Any, "boxes d"]


def existing(rows: Any, exists: Bool[Any, " pieces"]) -> Any:
    """For a named tuple with `sizes`."""
    xp = namespace(rows, exists)
    if xp is np:
        return jax.tree.map(lambda part: part[exists], rows)
    return rows._replace(sizes=xp.where(exists, rows.sizes, 0))


def overlaps(
    chart: Chart, boxes: Ends, least: Extents, most: Extents, count: int
) -> tuple[Cover, Pieces]:
    """The simplices that each of `count` boxes holds whole, and those that its sides may cut."""
    xp = namespace(chart, boxes)
    k = chart.dim + 1
    region, parent = _pairs(boxes, least, most, k)
    holds, meets = ~boxes.is_exact.any(1)[region], ~boxes.is_exact.all(1)[region]
    for low, high, first, last in zip(boxes.low.T, boxes.high.T, least, most, strict=True):
        holds &= (low[region] < first[parent]) & (last[parent] < high[region])
        meets &= (low[region] <= last[parent]) & (first[parent] <= high[region])

    sizes = xp.exp(chart.log_determinants())
    corners = xp.broadcast_to(xp.eye(k, dtype=sizes.dtype), (len(region), k, k))
    crossed = existing(Pieces(region, parent, corners, sizes[parent]), meets & ~holds)
    _check_memory(len(crossed.sizes) * k**3, len(boxes.low), _ROUND)
    cover = Cover(region % count, parent, holds)
    return Cover(*(part[holds] for part in cover)) if xp is np else cover, crossed


def _pairs(
    boxes: Ends, least: Extents, most: Extents, corners: int
) -> tuple[Int[Any, " pairs"], Int[Any, " pairs"]]:
    """Of a box and a simplex whose bounds overlap. If anything is traced, every pair may."""
    xp = namespace(boxes, least)
    shape = len(boxes.low), least.shape[1]
    if xp is not np:
        slots = corners**2 * cuts.most_pieces(corners) ** (2 * len(least))
        _check_memory(1.0 * shape[0] * shape[1] * slots, shape[0], CLOSE_OVER)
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


def between(
    pieces: Pieces,
    sides: tuple[Side, Side],
    is_exact: Bool[Any, " boxes"],
    is_on_top: Bool[Any, " boxes"],
) -> list[Pieces]:
    """Their parts between their boxes' lower and upper sides, and their slices where those are
    one. A slice along a facet belongs to the simplex above it, unless there is none."""

    def gaps(pieces: Pieces, side: Side) -> Float[Any, "pieces c"]:
        return (pieces.corners * side(pieces)[:, None]).sum(2)

    low, high = sides
    solid = existing(pieces, ~is_exact[pieces.region])
    solid = _carried(solid, cuts.part_below(-gaps(solid, low)))
    solid = _carried(solid, cuts.part_below(gaps(solid, high)))
    if pieces.corners.shape[1] == 2:  # a slice would be a point, and those are located
        return [solid]
    flat = existing(pieces, is_exact[pieces.region])
    middles = (gaps(flat, low) + gaps(flat, high)) / 2
    return [solid, _carried(flat, cuts.slice_at_zero(middles, is_on_top[flat.region]))]


def joined(parts: list[Pieces]) -> list[Pieces]:
    """One for each dimension that they have."""
    xp = namespace(parts)
    counts = sorted({part.corners.shape[1] for part in parts})
    groups = [[part for part in parts if part.corners.shape[1] == count] for count in counts]
    return [jax.tree.map(lambda *each: xp.concatenate(each), *group) for group in groups]


def _carried(pieces: Pieces, cut: cuts.Cut) -> Pieces:
    xp = namespace(pieces, cut)
    coordinates = [cut.carry(field) for field in pieces.corners.transpose(2, 0, 1)]
    sizes = pieces.sizes[cut.parent] * cut.sizes
    region, parent = pieces.region[cut.parent], pieces.parent[cut.parent]
    carried = Pieces(region, parent, xp.stack(coordinates, 2), sizes)
    return existing(carried, sizes > 0) if xp is np else carried


def _check_memory(entries: float, boxes: int, remedy: str) -> None:
    memory.require(_BYTES_PER_ENTRY * entries, f"Cutting {boxes:,} boxes out of this mesh", remedy)
