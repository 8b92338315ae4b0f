"""Boxes on a mesh whose simplices are flat in the user's coordinates. Their parts are exact."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace, stop_gradient
from jaxj.mesh.boxes import across_seams
from jaxj.mesh.carving.pieces import Corners, Ends, Side, between, existing, joined, overlaps
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Cover, Pieces, Spans

_MARGIN = 1e-12  # of the extent. A mesh keeps at least 48 bits of its vertices


def cut(chart: Chart, lower: Corners, upper: Corners) -> tuple[Cover | Spans, list[Pieces]]:
    """The simplices that the boxes hold whole, and their parts of the others."""
    xp = namespace(chart, lower, upper)
    offsets = chart.vertex_offsets()
    least, most = stop_gradient((offsets.min(0), offsets.max(0)))
    parts = across_seams(chart, chart.offsets_of(xp.stack([lower, upper], 1)))
    low, high = xp.concatenate(parts).swapaxes(0, 1)
    is_exact = xp.tile(lower == upper, (len(parts), 1))
    # An exact value on the mesh's side must not be lost to rounding.
    nearest = low.clip(least[None], most[None])
    is_on_it = is_exact & (abs(low - nearest) <= _MARGIN * (most - least)[None])
    low, high = (xp.where(is_on_it & (low != nearest), nearest, end) for end in (low, high))
    ends = Ends(low, high, is_exact)
    return (_on_a_line if chart.space_dim == 1 else _in_space)(chart, ends, len(lower))


def _on_a_line(chart: Chart, boxes: Ends, count: int) -> tuple[Spans, list[Pieces]]:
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
    return Spans(order, *spans), [existing(pieces, exists)]


def _clipped(t: Any, least: Any, most: Any) -> Float[Any, "..."]:
    """Unlike `clip`, it has the whole derivative at the lower limit, and none at the upper."""
    xp = namespace(t, least, most)
    return xp.where(t < least, least, xp.where(t >= most, most, t))


def _in_space(chart: Chart, boxes: Ends, count: int) -> tuple[Cover, list[Pieces]]:
    places = chart.vertex_offsets()[chart.simplices]
    cover, crossed = overlaps(chart, boxes, places.min(1).T, places.max(1).T, count)
    parts = [crossed]
    for column, low, high, is_exact in zip(
        places.transpose(2, 0, 1), *(part.T for part in boxes), strict=True
    ):
        sides, is_on_top = (_side(column, low), _side(column, high)), low >= column.max()
        parts = [each for part in parts for each in between(part, sides, is_exact, is_on_top)]
    return cover, joined(parts)


def _side(places: Float[Any, "simplices k"], levels: Float[Any, " boxes"]) -> Side:
    return lambda pieces: places[pieces.parent] - levels[pieces.region][:, None]
