"""The one reading of a sample's ties."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.data.boxes import Boxes
from jaxj.data.sample import Sample
from jaxj.recording import censored_ties, repeats, worth
from jaxj.recording.cells import MAX_NODES, NODES_PER_ROW, Cells
from jaxj.recording.columns import ATOM_RATIO, ATOM_SHARE, Column
from jaxj.recording.sketch import SKETCH_ROWS, Sketch


class Recording(NamedTuple):
    """How a sample was recorded.

    Attributes:
        sketch: The distinct points that were read.
        columns: What each column's values stand for. None are read on a network or a surface.
        cells: Those of the sketch's rows, or None if every row is exact.
        joint_atom: Which row of the sketch is an atom in all its columns at once, if one is.
        size: How many independent observations the rows are worth.
        boxes: The rows that are not points, with their cells, or None if there are none of those.
    """

    sketch: Sketch
    columns: tuple[Column, ...]
    cells: Cells | None
    joint_atom: int | None
    size: float
    boxes: Boxes | None = None

    @classmethod
    def of(cls, sample: Sample, resolution: Float[np.ndarray, " d"] | None = None) -> "Recording":
        """A `resolution` overrides what the ties say of rounding, in each column but where NaN."""
        sketch = Sketch.of(sample, SKETCH_ROWS[0])
        is_whole = sketch.rate == 1 and len(sketch.points) <= SKETCH_ROWS[0]
        needs_cells = is_whole or _is_coarse(sketch)
        if sketch.rate < 1 and needs_cells:
            sketch = Sketch.of(sample, SKETCH_ROWS[1])
            needs_cells = sketch.rate == 1 or _is_coarse(sketch)
        boxes = None
        if sample.boxes is None or sample.others is None:
            columns, joint_atom, size = worth.with_repeats(sketch, resolution, sample.size)
            _check_not_constant(sample, columns, sketch.eps)
        else:
            size = worth.size_of_boxes(sample.boxes)
            read = censored_ties.columns_of(sample.boxes, size, resolution)
            columns = tuple(
                each.of_others(x) for each, x in zip(read, sketch.points.T, strict=True)
            )
            joint_atom = worth.find_joint_atom(sketch, columns)
            limits = sample.bounds.open_limits
            boxes = censored_ties.with_cells(sample.others, columns, sample.boxes, limits)
        # For fine rounding, all the rows are worth more than the cells of a part of them.
        if not (needs_cells and len(sketch.points)) or all(column.is_exact for column in columns):
            return cls(sketch, columns, None, joint_atom, size, boxes)
        size = size if sketch.rate == 1 else min(size, sketch.counts.sum())
        cells = Cells.of_columns(sketch.points, sketch.counts, columns)
        return cls(sketch, columns, cells, joint_atom, size, boxes)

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
        if len(sketch.points) == 0:
            return cls(sketch, (), None, None, sample.size)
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
        if sample.boxes is not None:  # whose other rows are taken to repeat as often
            size *= sample.weight_sums.total / sketch.weights.sum()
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
