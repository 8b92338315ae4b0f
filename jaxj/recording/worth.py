"""What the rows are worth, once their heaps and atoms are told apart from repeats."""

import numpy as np
from jaxtyping import Bool, Float

from jaxj.data.boxes import Boxes
from jaxj.recording import repeats
from jaxj.recording.columns import ATOM_RATIO, ATOM_SHARE, Column
from jaxj.recording.heaps import PEER_SHARE
from jaxj.recording.sketch import Sketch, distinct_boxes, distinct_rows

# The least share of an atom where rows repeat. A chain can stay on one value for a few
# percent of its length.
ATOM_SHARE_AMONG_REPEATS = 0.05


def size_of(sketch: Sketch, stated: float) -> float:
    """What the rows are worth, where their weights alone would make them `stated`."""
    return stated if sketch.counts.max() <= 1 else with_repeats(sketch, None, stated)[2]


def size_of_boxes(boxes: Boxes) -> float:
    """What concrete rows are worth, by the reading that points get.

    Rows of different kinds, such as events and survivors, do not follow one trend. So the kind with
    the most distinct rows is read, and the others are taken to repeat as often.
    """
    rows = boxes.counted()
    sums = rows.weight_sums()
    stated = float(sums.sample_size())
    merged, of_row = distinct_boxes(rows)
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
    return stated * size_of(sketch, own) / own


def with_repeats(
    sketch: Sketch, resolution: Float[np.ndarray, " d"] | None, stated: float
) -> tuple[tuple[Column, ...], int | None, float]:
    """The columns, the joint atom and the size. If rows repeat, the ties are read without that."""
    columns = _read(sketch, sketch.counts, resolution)
    joint_atom = find_joint_atom(sketch, columns)
    for least in 0, ATOM_SHARE_AMONG_REPEATS:  # there, a small atom is only a long run
        is_explained = _are_heaps_or_atoms(sketch, columns, joint_atom, least)
        size, counts = repeats.worth(sketch, columns, is_explained)
        if not repeats.are_many(size, stated):
            return columns, joint_atom, stated
    return _read(sketch, counts, resolution), joint_atom if is_explained.any() else None, size


def _read(
    sketch: Sketch, counts: Float[np.ndarray, " points"], resolution: Float[np.ndarray, " d"] | None
) -> tuple[Column, ...]:
    widths = np.full(sketch.points.shape[1], np.nan) if resolution is None else resolution
    pairs = zip(sketch.points.T, widths.tolist(), strict=True)
    return tuple(Column.of(x, counts, None if np.isnan(width) else width) for x, width in pairs)


def _are_heaps_or_atoms(
    sketch: Sketch, columns: tuple[Column, ...], joint_atom: int | None, least: float
) -> Bool[np.ndarray, " points"]:
    """Points on a heap, or on an atom with more than the `least` share of the rows, in some column,
    and with no ordinary long value in any."""
    total = sketch.counts.sum()
    by_column = [
        each.is_heaped | (each.is_atom & (each.counts > least * total)) for each in columns
    ]
    special = np.array([mask[each.of_point] for mask, each in zip(by_column, columns, strict=True)])
    is_explained = np.logical_or.reduce(special)
    if is_explained.any():
        is_short = np.array([[not repeats.has_spare_digits(each)] for each in columns])
        is_explained &= (special | is_short).all(0)
    if joint_atom is not None and sketch.counts[joint_atom] > least * total:
        is_explained[joint_atom] = True
    return is_explained


def find_joint_atom(sketch: Sketch, columns: tuple[Column, ...]) -> int | None:
    """A row with no peers, which is also far commoner than independent columns would make it."""
    counts = sketch.counts
    if len(counts) < 2:
        return None
    top = int(counts.argmax())
    share = counts[top] / counts.sum()
    if len(columns) == 1 or counts[top] < ATOM_RATIO or share < ATOM_SHARE:
        return None
    if any(column.is_atom[column.of_point[top]] for column in columns):
        return None
    margins = [column.counts[column.of_point[top]] / counts.sum() for column in columns]
    rival = max(np.delete(counts, top).max() / counts.sum(), float(np.prod(margins)))
    return top if share * PEER_SHARE > rival else None
