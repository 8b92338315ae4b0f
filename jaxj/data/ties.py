"""What tied values mean: fresh evidence that was rounded, or the same evidence repeated.

On a lattice, two rows tie about as often as they land in adjacent cells. Ties beyond that are
repeats, as in a Metropolis chain or under survey weights, and are worth Kish's sample size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import comb

from jaxj.data.columns import Column, cells_touch
from jaxj.data.sample import Sample
from jaxj.data.sketch import MAX_ROWS, Sketch
from jaxj.geometry.facets import row_keys

_CROWDED = 0.25  # adjacent pairs per tied pair, from which counts can be compared cell by cell
_ADJOINED = 0.95  # or the share of the tied rows whose cell touches another that is occupied
_ORDER = 6  # of the differences that take the trend out of a run of counts
_OVERDISPERSED = 6  # times the Poisson variance
_COARSE = 0.05  # of a column's deviation


class Ties(NamedTuple):
    """A sample's distinct rows, how its columns were recorded, and what it is worth."""

    sketch: Sketch
    columns: tuple[Column, ...]
    size: float

    @classmethod
    def of(cls, sample: Sample) -> "Ties":
        ties = cls._of_sketch(sample, Sketch.of(sample, MAX_ROWS))
        if ties.sketch.rate < 1 and ties.is_coarse(sample):
            return cls._of_sketch(sample, Sketch.of(sample, 4 * MAX_ROWS))
        return ties

    @classmethod
    def _of_sketch(cls, sample: Sample, sketch: Sketch) -> "Ties":
        columns = tuple(Column.of(x, sketch.counts) for x in sketch.points.T)
        return cls(sketch, columns, min(sample.size, _worth(sketch, columns)))

    @property
    def are_exact(self) -> bool:
        """Whether every row stands for its own value alone."""
        return not any(column.widths.any() or column.heap_width for column in self.columns)

    def is_coarse(self, sample: Sample) -> bool:
        """Whether some column has an atom, or cells that a fit could resolve."""
        deviations = np.linalg.norm(sample.ellipsoid.colouring, axis=0)
        return any(
            column.is_atom.any() or max(column.unit, column.heap_width) > _COARSE * deviation
            for column, deviation in zip(self.columns, deviations, strict=True)
        )

    def repeats(self, sample: Sample) -> list[str]:
        """This and the next two say what was found, for a person to read."""
        if self.size > 0.95 * sample.size:
            return []
        return [
            f"Rows repeat, or have whole weights: {sample.size:.0f} count as {self.size:.0f} "
            "independent ones, since these ties are not from rounding."
        ]

    def rounding(self, sample: Sample) -> list[str]:
        notes = []
        for axis, column in enumerate(self.columns):
            name = _name(sample, axis).replace("column", "Column", 1)
            if column.unit:
                notes.append(f"{name} has ties from rounding to about {column.unit:.3g}.")
            if column.heap_width:
                share = column.heaped @ column.shares
                notes.append(
                    f"{name} has {share:.0%} of its rows heaped on multiples of "
                    f"{column.heap_width:.3g}."
                )
        return notes

    def atoms(self, sample: Sample) -> list[str]:
        return [
            f"There is an atom in {_name(sample, axis)}: {share:.1%} of the rows have the value "
            f"{value:.10g}."
            for axis, column in enumerate(self.columns)
            for value, share in zip(
                column.values[column.is_atom], column.shares[column.is_atom], strict=True
            )
        ]


def _name(sample: Sample, axis: int) -> str:
    return f"column {axis}" + (f" ({sample.names[axis]!r})" if sample.names else "")


def _worth(sketch: Sketch, columns: tuple[Column, ...]) -> float:
    """The number of independent rows that would be as noisy as these are."""
    if sketch.counts.max() == 1:
        return np.inf
    weights = np.where(_tie_for_a_known_reason(columns), 0, sketch.weights)
    if not weights.any():
        return np.inf
    following = [_next_cell(columns, axis) for axis, column in enumerate(columns) if column.unit]
    padded = np.append(weights, 0)
    adjacent = [weights @ padded[each] for each in following]
    tied = weights @ weights
    total = sketch.weights.sum() / sketch.rate
    counts = np.where(weights > 0, sketch.counts, 0)
    if adjacent and (max(adjacent) >= _CROWDED * tied or _are_adjoined(counts, following)):
        excess = _dispersion(counts, following[int(np.argmax(adjacent))]) - 1
        if excess < _OVERDISPERSED:
            return np.inf
        # Favourite values look noisier still, but at worst every tie is a repeat.
        if_all_repeat = weights.sum() ** 2 / tied
        return max(sketch.counts.sum() / (sketch.rate + excess), if_all_repeat)
    # A sketch holds a row with probability `rate`, but a pair of rows with its square.
    squares = sketch.squares * weights.sum() / sketch.weights.sum() if sketch.rate < 1 else 0
    pairs = (tied - max(adjacent, default=0) - squares) / sketch.rate
    return total * weights.sum() / max(squares + pairs, squares)


def _tie_for_a_known_reason(columns: tuple[Column, ...]) -> Bool[np.ndarray, " points"]:
    """Points on a heap or an atom in some column, and on those or a lattice in all the rest."""
    special = np.array([(c.is_atom | (c.heaped > 0))[c.of_point] for c in columns])
    rounded = np.array([[column.unit > 0] for column in columns])
    return special.any(0) & (special | rounded).all(0)


def _are_adjoined(
    counts: Float[np.ndarray, " points"], following: list[Int[np.ndarray, " points"]]
) -> bool:
    """Whether the ties lie where the lattice is full.

    Pairs cannot show that when one cell has most of them, as zero does in many counts.
    """
    onward = np.array(following)
    touches = (onward >= 0).any(0) | np.isin(np.arange(len(counts)), onward)
    spare = (counts - 1).clip(0)
    return bool(spare @ touches > _ADJOINED * spare.sum())


def _next_cell(columns: tuple[Column, ...], axis: int) -> Int[np.ndarray, " points"]:
    """The point one cell further along an axis, or −1."""
    column = columns[axis]
    sites = np.column_stack([each.of_point for each in columns])
    moved = sites + (np.arange(len(columns)) == axis)
    keys, wanted = np.split(row_keys(np.vstack([sites, moved])), 2)
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    touches = np.append(cells_touch(column.values, column.widths), False)
    return np.where((keys[found] == wanted) & touches[column.of_point], found, -1)


def _dispersion(
    counts: Float[np.ndarray, " points"], following: Int[np.ndarray, " points"]
) -> float:
    """The variance of the counts about their trend, over that of Poisson counts."""
    roots = np.append(counts, 0) ** 0.5  # whose Poisson variance is 1/4
    following = np.append(following, -1)
    runs = [np.arange(len(counts))]
    for _ in range(_ORDER):
        runs.append(following[runs[-1]])
    windows = roots[np.array(runs)]
    differences = np.diff(windows[:, windows.all(0)], _ORDER, axis=0)[0]
    if len(differences) < 8:
        return 1.0
    median_of_chi_square = 0.455
    return float(np.median(differences**2) / median_of_chi_square / (comb(2 * _ORDER, _ORDER) / 4))
