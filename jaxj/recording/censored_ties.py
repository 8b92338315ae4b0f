"""The ties among censored rows: rows that are alike, and exact values that were rounded."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import add_up, is_traced, namespace
from jaxj.data.boxes import Boxes, Table
from jaxj.recording import recording
from jaxj.recording.columns import Column
from jaxj.recording.sketch import Sketch, distinct_rows

_RIPPLE = 2  # the mass of half a cell over that of both its neighbours, which no smooth law has

PerAxis = Float[Any, " d"]


def distinct(boxes: Boxes) -> tuple[Boxes, Int[np.ndarray, " n"]]:
    """The distinct rows with their summed weights, and which of them each row is."""
    largest = np.finfo(float).max
    _, of_row = distinct_rows(np.hstack(boxes.ends).clip(-largest, largest))
    some = np.empty(of_row.max() + 1, int)
    some[of_row] = np.arange(len(of_row))
    weights = add_up(boxes.weights, of_row, len(some))
    return boxes.take(some)._replace(weights=weights), of_row


def of_width(boxes: Boxes, widths: PerAxis, upper: PerAxis) -> Boxes:
    """With a cell of these widths around each exact value. It works on traced rows.

    `upper` is where the support ends.
    """
    xp = namespace(boxes, widths)
    reach = xp.where(boxes.is_exact, widths[None] / 2, 0)
    cells = boxes._replace(low=boxes.low - reach, high=boxes.high + reach)
    is_recorded = boxes.is_exact & (boxes.weights > 0)[:, None]
    values = xp.sort(xp.where(is_recorded, boxes.low, np.inf), axis=0)
    reaches = xp.broadcast_to(widths[:, None, None] / 2, (boxes.dim, 2, len(values)))
    columns = [_Cells(*each) for each in zip(values.T, reaches, strict=True)]
    return _at_either_edge(cells, columns, upper)


def size_of(boxes: Boxes) -> float:
    """What concrete rows are worth, by the reading that points get.

    Rows of different kinds, such as events and survivors, do not follow one trend. So the kind with
    the most distinct rows is read, and the others are taken to repeat as often.
    """
    rows = boxes.counted()
    sums = rows.weight_sums()
    stated = float(sums.sample_size())
    merged, of_row = distinct(rows)
    if len(merged.low) == stated:
        return stated
    patterns = np.hstack([merged.is_exact, np.isinf(merged.low), np.isinf(merged.high)])
    _, kinds = distinct_rows(1.0 * patterns)
    rows = rows.take((kinds == np.bincount(kinds).argmax())[of_row])
    # An end that follows from those before it, as a bracket's upper one does, adds no column.
    columns: list[Float[np.ndarray, " n"]] = []
    count = 1
    for ends in np.hstack(rows.ends).T:
        if np.isfinite(ends).all():
            more = len(distinct_rows(np.column_stack([*columns, ends]))[0])
            columns, count = ([*columns, ends], more) if more > count else (columns, count)
    if not columns:
        return stated
    own = float(rows.weight_sums().sample_size())
    x = np.column_stack(columns)
    sketch = Sketch.of_rows(x, rows.weights, not sums.fractional, 1.0, float(np.finfo(float).eps))
    return stated * recording.size_of(sketch, own) / own


def with_cells(boxes: Boxes, upper: PerAxis, size: Any) -> tuple[Boxes, dict[int, Column]]:
    """With each tied exact value as its cell, and the reading of each column that has any.

    As for other data, a row becomes several if its value was rounded in several ways.
    """
    are_counts = not is_traced(boxes.weights) and not boxes.weight_sums().fractional
    counts = boxes.weights if are_counts else np.ones(len(boxes.low))
    if are_counts and not is_traced(size) and size < counts.sum():
        counts = counts * (size / counts.sum())  # repeats are no ties
    columns = {}
    for axis in range(boxes.dim):
        is_exact = boxes.is_exact[:, axis]
        if not is_exact.any():
            continue
        column = Column.of(boxes.low[is_exact, axis], counts[is_exact])
        if not column.is_exact:
            columns[axis] = column
            boxes, counts = _in_cells(boxes, counts, axis, column)
    if not columns:
        return boxes, columns
    cells = [_Cells(np.array([np.inf]), np.zeros((2, 1)))] * boxes.dim
    for axis, column in columns.items():
        cells[axis] = _Cells(column.values, column.layers[0].reach)
    return _at_either_edge(boxes, cells, upper), columns


def ripples(
    boxes: Boxes, column: Column, cdf: Callable[[Any], Any]
) -> Float[np.ndarray, " limits"]:
    """The detection limits on a line that split a rounded value's cell, and drew its mass."""
    limits = np.intersect1d(boxes.high[~boxes.is_exact], column.values)
    if len(limits) == 0:
        return limits
    below, above = column.layers[0].reach[:, np.searchsorted(column.values, limits)]
    ends = limits[:, None] + np.column_stack([-2 * below, -below, 0 * below, above])
    before, within, after = np.diff(np.asarray(cdf(ends.ravel())).reshape(ends.shape)).T
    return limits[within > _RIPPLE * np.maximum(before, after) + 1e-3]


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


def _at_either_edge(boxes: Boxes, cells: list[_Cells], upper: PerAxis) -> Boxes:
    """The life table's rule: an end in the middle of a cell goes half to each of its edges.

    A time of censoring or of entry that ties with rounded events was rounded as they were. Left
    in place, it would draw the cell's mass to one side of it, and make a comb. A limit of
    detection is a threshold that nobody rounded, so an upper end moves only with its lower one.
    """
    xp = namespace(boxes, cells, upper)
    is_exact = boxes.is_exact

    def edges(ends: Table) -> Float[Any, "2 n d"]:
        return xp.stack([each.edges(ends[:, axis]) for axis, each in enumerate(cells)], axis=-1)

    low, high = (xp.where(is_exact[None], end[None], edges(end)) for end in boxes.ends[:2])
    high = xp.where((low[0] < low[1])[None], high, boxes.high[None])
    windows: list[Any] = [None, None]
    if boxes.window is not None:
        left, right = boxes.window
        first, last = left.min(0)[None], right.max(0)[None]  # which bound the law, so they stay
        lefts = xp.where((left == first)[None], left[None], edges(left).clip(first[None]))
        rights = xp.where((right == last)[None], right[None], edges(right).clip(None, last[None]))
        windows = list(zip(lefts, rights, strict=True))
    down, up = (
        Boxes(*each, boxes.weights / 2).within_windows()
        for each in zip(low, high, windows, strict=True)
    )

    def unless_empty(moved: Boxes, other: Boxes) -> Boxes:
        has_room = moved.low < xp.minimum(moved.high, upper[None])
        is_kept = has_room | (is_exact & (moved.low == moved.high))
        low, high, window = jax.tree.map(partial(xp.where, is_kept), moved[:3], other[:3])
        return Boxes(low, high, window, moved.weights)

    stated = boxes.within_windows()
    halves = [
        unless_empty(one, unless_empty(other, stated)) for one, other in [(down, up), (up, down)]
    ]
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *halves)


def _in_cells(
    boxes: Boxes, counts: Float[np.ndarray, " n"], axis: int, column: Column
) -> tuple[Boxes, Float[np.ndarray, " cells"]]:
    is_exact = boxes.is_exact[:, axis]
    shares = np.zeros((len(column.layers), len(counts)))
    shares[0] = 1
    reach = np.zeros((len(column.layers), 2, len(counts)))
    for index, each in enumerate(column.layers):
        shares[index, is_exact] = each.shares[column.of_point]
        reach[index][:, is_exact] = each.reach[:, column.of_point]
    layer, row = np.nonzero(shares)
    cells = boxes.take(row)
    cells.low[:, axis] -= reach[layer, 0, row]
    cells.high[:, axis] += reach[layer, 1, row]
    parts = shares[layer, row]
    return cells._replace(weights=cells.weights * parts), counts[row] * parts
