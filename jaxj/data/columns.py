"""How one column was recorded: rounded to a unit, heaped on round numbers, or with an atom."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_ATOM_SHARE = 0.05
_LONE_ATOM_SHARE = 0.005
_ATOM_OVER_NEIGHBOURS = 20
_ATOM_WIDTH = 0.01  # of the other values' interquartile range
_EVEN_BY_CHANCE = 1 / 9  # how often two exponential gaps are within a quarter of each other

PerValue = Float[np.ndarray, " values"]


class Column(NamedTuple):
    """A column's distinct values, and the interval that a row with each value stands for.

    Attributes:
        values: The distinct values, in order.
        of_point: Which of them each point has.
        widths: The width of the cell that was rounded to each, or zero.
        heaped: The share of each value's rows that were rounded more coarsely, to `heap_width`.
        heap_width: The distance between heaps, or zero.
        is_atom: Whether each value is too common for any density.
        shares: The share of the observations at each value.
    """

    values: PerValue
    of_point: Int[np.ndarray, " points"]
    widths: PerValue
    heaped: PerValue
    heap_width: float
    is_atom: Bool[np.ndarray, " values"]
    shares: PerValue

    @classmethod
    def of(cls, x: Float[np.ndarray, " points"], counts: Float[np.ndarray, " points"]) -> "Column":
        values, of_point = np.unique(x, return_inverse=True)
        counts = np.bincount(of_point, counts)
        shares = counts / counts.sum()
        none = np.zeros(len(values))
        if counts.max() == 1 or len(values) == 1:
            return cls(values, of_point, none, none, 0.0, none > 0, shares)
        widths = _rounding_widths(values, counts)
        heaped, heap_width = _heaps(values, counts, widths)
        is_atom = _atoms(values, counts, widths) & (heaped == 0)
        if is_atom.any():
            others = weighted_quantiles(values[~is_atom], counts[~is_atom], np.array([0.25, 0.75]))
            narrow = _ATOM_WIDTH * (np.ptp(others) or np.ptp(values))
            widths = np.where(is_atom & (widths == 0), narrow, widths)
        return cls(values, of_point, widths, heaped, heap_width, is_atom, shares)

    @property
    def unit(self) -> float:
        """The typical width to which values were rounded, or zero."""
        return float(np.median(self.widths[~self.is_atom]))


def weighted_quantiles(
    ordered: Float[np.ndarray, " k"], weights: Float[np.ndarray, " k"], p: Float[np.ndarray, " q"]
) -> Float[np.ndarray, " q"]:
    """Linear between the middles of the steps, and so continuous in the data."""
    return np.interp(p * weights.sum(), np.cumsum(weights) - weights / 2, ordered)


def cells_touch(values: PerValue, widths: PerValue) -> Bool[np.ndarray, " values-1"]:
    """Whether each value's cell touches that of the next."""
    return np.diff(values) < 1.5 * widths[:-1]


def _running_median(x: PerValue, reach: int, mode: Literal["edge", "reflect"]) -> PerValue:
    """SciPy 1.15.0's `median_filter` corrupts memory on such arrays."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, reach, mode), 2 * reach + 1)
    return np.sort(windows, axis=1)[:, reach]


def _rounding_widths(values: PerValue, counts: PerValue) -> PerValue:
    """Rounded values are evenly spaced, if only locally. Values that merely repeat are not."""
    if unit := _lattice_unit(values, counts):
        return np.full(len(values), unit)
    gaps = np.diff(values)
    is_even = abs(np.log(gaps[1:] / gaps[:-1])) < np.log(1.25)
    by_chance = _EVEN_BY_CHANCE * len(is_even)
    is_significant = is_even.sum() > by_chance + 4 * by_chance**0.5 + 1
    if not is_significant or np.average(is_even, weights=counts[1:-1]) < 0.3:
        return np.zeros(len(values))
    local_gaps = _running_median(gaps[1:][is_even], 2, "edge")
    return np.interp(values, values[1:-1][is_even], local_gaps)


def _lattice_unit(values: PerValue, counts: PerValue) -> float:
    """The least gap, if the others are its multiples and it is common. Otherwise zero."""
    gaps = np.diff(values)
    multiples = gaps / gaps.min()
    short = multiples[multiples < 20]  # rounding errors grow with the multiple
    on_lattice = abs(short - short.round()) < 0.03
    is_least = multiples < 1.03
    is_common = np.average(is_least, weights=np.minimum(counts[1:], counts[:-1])) >= 0.2
    is_telling = len(short) >= min(4, len(gaps))
    return float(gaps[is_least].mean()) if on_lattice.all() and is_common and is_telling else 0.0


def _neighbour_counts(counts: PerValue) -> Float[np.ndarray, "2 values"]:
    padded = np.pad(counts, 1, mode="reflect")
    return np.stack([padded[:-2], padded[2:]])


def _heaps(values: PerValue, counts: PerValue, widths: PerValue) -> tuple[PerValue, float]:
    """Heaps stand above their neighbours, at nearly every site of a coarser lattice."""
    none = np.zeros(len(values)), 0.0
    neighbours = _neighbour_counts(counts)
    higher = neighbours.max(0)
    stands_out = counts > 1.3 * higher + 3 * higher**0.5
    if stands_out.sum() < 4:
        return none
    spacing = _lattice_unit(values[stands_out], counts[stands_out])
    if spacing <= 1.5 * widths.max():
        return none
    steps = (values - values[np.where(stands_out, counts, 0).argmax()]) / spacing
    distances = abs(steps - steps.round())
    on_site = (distances < 1e-3) & (distances <= _neighbour_counts(distances).min(0))
    if counts[on_site & stands_out].sum() < 0.7 * counts[on_site].sum():
        return none
    background = neighbours.mean(0) if widths.any() else np.minimum(counts, 1)
    return np.where(on_site, 1 - background / counts, 0).clip(0), spacing


def _atoms(values: PerValue, counts: PerValue, widths: PerValue) -> Bool[np.ndarray, " values"]:
    """With only a few values, the column is coarse rather than continuous with atoms."""
    typical = _running_median(counts, 3, "reflect")
    nearest = _neighbour_counts(counts).min(0)
    towers = counts >= _ATOM_OVER_NEIGHBOURS * np.maximum(typical, nearest)
    others = np.where(towers, 0, counts)
    # A small atom matters only if it has most of the tied pairs. In a chain it is one more repeat.
    is_lone = (counts**2 > others @ (others - 1)) & (not _do_repeat(values, others, widths))
    least_share = np.where(is_lone, _LONE_ATOM_SHARE, _ATOM_SHARE)
    return towers & (counts >= least_share * counts.sum()) & (len(counts) > 7)


def _do_repeat(values: PerValue, counts: PerValue, widths: PerValue) -> bool:
    """Whether clearly more pairs of rows tie than land in adjacent cells, as in a chain."""
    tied = counts @ (counts - 1)
    adjacent = (counts[1:] * counts[:-1]) @ cells_touch(values, widths)
    return bool(tied > 1.5 * adjacent + 0.1 * counts.sum())
