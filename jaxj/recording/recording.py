"""The one reading of a sample's ties."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.data.sample import Sample
from jaxj.recording import repeats
from jaxj.recording.cells import MAX_NODES, NODES_PER_ROW, Cells
from jaxj.recording.columns import ATOM_RATIO, ATOM_SHARE, Column
from jaxj.recording.heaps import PEER_SHARE
from jaxj.recording.sketch import SKETCH_ROWS, Sketch

# The same where rows repeat. A chain can stay on one value for a few percent of its length.
ATOM_SHARE_AMONG_REPEATS = 0.05


class Recording(NamedTuple):
    """How a sample was recorded.

    Attributes:
        sketch: The distinct rows that were read.
        columns: What each column's values stand for. None are read on a network or a surface.
        cells: Those of the sketch's rows, or None if every row is exact.
        joint_atom: Which row of the sketch is an atom in all its columns at once, if one is.
        size: How many independent observations the rows are worth.
    """

    sketch: Sketch
    columns: tuple[Column, ...]
    cells: Cells | None
    joint_atom: int | None
    size: float

    @classmethod
    def of(cls, sample: Sample, resolution: Float[np.ndarray, " d"] | None = None) -> "Recording":
        """A `resolution` overrides what the ties say of rounding, in each column but where NaN."""
        sketch = Sketch.of(sample, SKETCH_ROWS[0])
        needs_cells = sketch.rate == 1 or _is_coarse(sketch)
        if sketch.rate < 1 and needs_cells:
            sketch = Sketch.of(sample, SKETCH_ROWS[1])
            needs_cells = sketch.rate == 1 or _is_coarse(sketch)
        columns, joint_atom, size = _with_repeats(sketch, resolution, sample.size)
        _check_not_constant(sample, columns, sketch.eps)

        # For fine rounding, all the rows are worth more than the cells of a part of them.
        if not needs_cells or all(column.is_exact for column in columns):
            return cls(sketch, columns, None, joint_atom, size)
        size = size if sketch.rate == 1 else min(size, sketch.counts.sum())
        cells = Cells.of_columns(sketch.points, sketch.counts, columns)
        return cls(sketch, columns, cells, joint_atom, size)

    @classmethod
    def of_places(
        cls,
        sample: Sample,
        resolution: Float[np.ndarray, " d"] | None,
        onto_the_mesh: Callable[[np.ndarray], np.ndarray],
    ) -> "Recording":
        """On a network or a surface, where ties in a column say nothing: a street may run along an
        axis. Rows at one place are repeats, unless they are an atom or a `resolution` is given."""
        sketch = Sketch.of(sample, SKETCH_ROWS[0])
        if resolution is not None and resolution.any():
            nodes = int(np.clip(MAX_NODES / len(sketch.points), NODES_PER_ROW, 64))
            cells = Cells.of_width(sketch.points, resolution, nodes)
            size = sample.size if sketch.rate == 1 else min(sample.size, sketch.counts.sum())
            return cls(sketch, (), cells, None, size)
        sketch = sketch.moved(onto_the_mesh(sketch.points))  # rows past a dead end all land on it
        if resolution is not None or sketch.counts.max() <= 1:
            return cls(sketch, (), None, None, sample.size)
        is_atom = sketch.counts > ATOM_RATIO * np.median(sketch.counts)
        size = repeats.kish_size(sketch, np.where(is_atom, 0, sketch.weights))
        top = int(sketch.counts.argmax())
        is_large = is_atom[top] and sketch.counts[top] > ATOM_SHARE * sketch.counts.sum()
        return cls(sketch, (), None, top if is_large else None, min(sample.size, max(size, 2)))

    def are_atoms(self) -> Bool[np.ndarray, " points"]:
        """Whether each row of the sketch is on an atom, of one column or of all at once.

        With no columns read, any place is one that still counts as several rows.
        """
        if not self.columns:
            counts = self.sketch.counts
            return (self.cells is None) & (counts > 1) & (counts * self.size > 3 * counts.sum())
        in_a_column = np.any([column.is_atom[column.of_point] for column in self.columns], 0)
        return in_a_column | (np.arange(len(in_a_column)) == self.joint_atom)


def size_of(sketch: Sketch, stated: float) -> float:
    """What the rows are worth, where their weights alone would make them `stated`."""
    return stated if sketch.counts.max() <= 1 else _with_repeats(sketch, None, stated)[2]


def _with_repeats(
    sketch: Sketch, resolution: Float[np.ndarray, " d"] | None, stated: float
) -> tuple[tuple[Column, ...], int | None, float]:
    """The columns, the joint atom and the size. If rows repeat, the ties are read without that."""
    columns = _read(sketch, sketch.counts, resolution)
    joint_atom = _joint_atom(sketch, columns)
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


def _check_not_constant(sample: Sample, columns: tuple[Column, ...], eps: float) -> None:
    """Arithmetic such as (a + 0.1) − a leaves a few values that differ in their last digits."""
    for axis, column in enumerate(columns):
        values = column.values
        is_noise = np.ptp(values) < min(eps ** (2 / 3) * abs(values[0]), eps ** (1 / 3))
        if is_noise and len(values) < column.counts.sum() / 2:
            raise ValueError(
                f"x is constant in {sample.column_name(axis)}, to within rounding, so it has no "
                "density. Drop that column. If its last digits are real, subtract its mean first."
            )


def _is_coarse(sketch: Sketch) -> bool:
    """Whether some value is common enough for a mesh to resolve it."""
    inverses = (np.unique(x, return_inverse=True)[1] for x in sketch.points.T)
    commonest = max(np.bincount(inverse, sketch.weights).max() for inverse in inverses)
    return bool(commonest > ATOM_SHARE * sketch.weights.sum())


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


def _joint_atom(sketch: Sketch, columns: tuple[Column, ...]) -> int | None:
    """A row with no peers, which is also far commoner than independent columns would make it."""
    counts = sketch.counts
    top = int(counts.argmax())
    share = counts[top] / counts.sum()
    if len(columns) == 1 or counts[top] < ATOM_RATIO or share < ATOM_SHARE:
        return None
    if any(column.is_atom[column.of_point[top]] for column in columns):
        return None
    margins = [column.counts[column.of_point[top]] / counts.sum() for column in columns]
    rival = max(np.delete(counts, top).max() / counts.sum(), float(np.prod(margins)))
    return top if share * PEER_SHARE > rival else None
