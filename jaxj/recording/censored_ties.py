"""The cells of rounded values in censored rows, and the ends that tie with those values."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import is_traced, namespace
from jaxj.data.boxes import Boxes, Table
from jaxj.recording.columns import Column

Limits = Float[Any, "2 d"]


def columns_of(
    boxes: Boxes, size: Any, resolution: Float[np.ndarray, " d"] | None = None
) -> list[Column]:
    """The reading of each column's exact values. A `resolution` overrides it, but where NaN."""
    boxes = boxes.counted()
    are_counts = not is_traced(boxes.weights) and not boxes.weight_sums().fractional
    counts = boxes.weights if are_counts else np.ones(len(boxes.low))
    if are_counts and size < counts.sum():
        counts = counts * (size / counts.sum())  # repeats are no ties
    widths = np.full(boxes.dim, np.nan) if resolution is None else resolution
    return [
        Column.of(x[is_exact], counts[is_exact], None if np.isnan(width) else width)
        if is_exact.any()
        else Column.of(np.array([np.inf]), np.ones(1))
        for x, is_exact, width in zip(boxes.low.T, boxes.is_exact.T, widths.tolist(), strict=True)
    ]


def with_cells(
    boxes: Boxes, columns: Sequence[Column], among: Boxes, limits: Limits
) -> Boxes | None:
    """With each tied exact value as its cell, or None if there are none. They are rows `among`
    some others, and the law has these limits.

    As for points, a row becomes several if its value was rounded in several ways.
    """
    if all(column.is_exact for column in columns):
        return None
    boxes, stops = boxes.counted(), among.study_ends()
    reach = np.zeros((2, *boxes.low.shape))
    for axis, column in enumerate(columns):
        is_exact, value = boxes.is_exact[:, axis], column.of_others(boxes.low[:, axis]).of_point
        shares = np.array([each.shares[value] for each in column.layers])
        shares[:, ~is_exact] = np.eye(len(shares), 1)
        layer, row = np.nonzero(shares)
        boxes, reach = boxes.take(row), reach[:, row]
        boxes = boxes._replace(weights=boxes.weights * shares[layer, row])
        reach[..., axis] = np.array([each.reach for each in column.layers])[layer, :, value[row]].T
    cells = [_Cells(column.values, column.layers[0].reach) for column in columns]
    return _at_either_edge(boxes, reach, cells, stops, limits)


def of_width(boxes: Boxes, widths: Float[Any, " d"], limits: Limits) -> Boxes:
    """With a cell of these widths around each exact value. It works on traced rows."""
    xp = namespace(boxes.ends, widths)
    is_recorded = boxes.is_exact & (boxes.known_weights() > 0)[:, None]
    values = xp.sort(xp.where(is_recorded, boxes.low, np.inf), axis=0)
    reach = xp.broadcast_to(widths[None, None] / 2, (2, *values.shape))
    cells = [_Cells(column, reach[..., axis]) for axis, column in enumerate(values.T)]
    return _at_either_edge(boxes, reach, cells, boxes.study_ends(), limits)


class _Cells(NamedTuple):
    """A column's exact values in order, and how far below and above each its cell reaches."""

    values: Float[Any, " k"]
    reach: Float[Any, "2 k"]

    def edges(self, ends: Float[Any, " n"]) -> Float[Any, "2 n"]:
        """Of the cell of each end that is one of the values. Any other end stays as it is."""
        xp = namespace(self, ends)
        place = xp.searchsorted(self.values, ends).clip(0, len(self.values) - 1)
        below, above = xp.where((self.values[place] == ends)[None], self.reach[:, place], 0)
        return xp.stack([ends - below, ends + above])


def _at_either_edge(
    boxes: Boxes, reach: Float[Any, "2 n d"], cells: list[_Cells], stops: Limits, limits: Limits
) -> Boxes:
    """Exact values get this reach. Then comes the life table's rule: an end in the middle of a cell
    goes half to each of its edges. Left in place, it would draw the cell's mass to one side of it.

    Where the study `stops`, nothing further was seen. So there the cell ends, and the end stays.
    """
    xp = namespace(boxes.ends, reach, cells, stops, limits)

    def edges(ends: Table) -> Float[Any, "2 n d"]:
        return xp.stack([each.edges(ends[:, axis]) for axis, each in enumerate(cells)], axis=-1)

    def moved(ends: Table, side: int) -> Float[Any, "2 n d"]:
        own = ends + (2 * side - 1) * xp.where(ends == stops[side][None], 0, reach[side])
        stays = boxes.is_exact | (ends == stops[1 - side][None])
        return xp.where(stays[None], xp.where(boxes.is_exact, own, ends)[None], edges(ends))

    windows: Any = (
        [None, None] if boxes.window is None else zip(*map(edges, boxes.window), strict=True)
    )
    down, up = (
        Boxes(*each, boxes.weights / 2).within_windows()
        for each in zip(moved(boxes.low, 0), moved(boxes.high, 1), windows, strict=True)
    )

    def unless_empty(one: Boxes, other: Boxes) -> Boxes:
        has_room = xp.maximum(one.low, limits[:1]) < xp.minimum(one.high, limits[1:])
        is_kept = has_room | (boxes.is_exact & (reach == 0).all(0) & (one.low == one.high))
        low, high, window = jax.tree.map(partial(xp.where, is_kept), one[:3], other[:3])
        return Boxes(low, high, window, one.weights)

    halves = [
        unless_empty(one, unless_empty(other, boxes)) for one, other in [(down, up), (up, down)]
    ]
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *halves)
