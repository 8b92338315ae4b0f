"""What tied rows are worth: fresh observations that were rounded, or one observation repeated.

Counts that scatter about their trend φ times more than Poisson's are worth n / φ, as in
quasi-likelihood (Wedderburn 1974). Survey weights, chains and resamples all show themselves so, and
a true histogram does not. Where weights or runs say which rows are copies, the scatter only has to
bear them out, and φ is that of Kish (1965). Favourite values scatter too, but they are few, or far
more uneven than repeats, and they keep their size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import comb

from jaxj.geometry.facets import row_keys
from jaxj.recording.columns import Column
from jaxj.recording.heaps import LEAST_RUN
from jaxj.recording.sketch import Sketch

# Longer values come from a computation, so they do not tie by chance.
WRITTEN_DIGITS = 6
# Values that are worth fewer observations than this are codes, levels or prices, not repeats.
FEW_VALUES = 20
# The same for short values that come in no order, such as a few dozen prices.
FEW_WRITTEN_VALUES = 45
# Of its distinct rows, that a bootstrap of any size is worth. The least is 0.77, less chance.
BOOTSTRAP_SHARE = 0.7
# Of the distinct rows, that a shuffled chain is worth at least. Favourites are worth less.
ALIKE_SHARE = 1 / 3
# Repeats that cost less than this share of the sample are a few duplicated rows, and no chain.
FEW_REPEATS = 0.1
# Where adjacent cells pair up this often beside ties, few are empty and counts have a trend.
FULL_LATTICE = 0.5

_ORDERS = 6, 12  # of differences. Each takes out more of a trend, and as much of the noise
_MEDIAN_OF_CHI_SQUARE = 0.455
_LOG_ERROR = 3.7  # of a dispersion from one such difference. Neighbouring ones overlap

PerPoint = Float[np.ndarray, " points"]


class Worth(NamedTuple):
    """How many independent rows would be as noisy, and how many of them each point stands for."""

    size: float
    counts: PerPoint


def worth(
    sketch: Sketch, columns: tuple[Column, ...], is_explained: Bool[np.ndarray, " points"]
) -> Worth:
    """The size is infinite if no rows are repeats.

    The ties at the points that are explained, by a heap or an atom, say nothing of that.
    """
    if sketch.counts.max() <= 1:
        return Worth(np.inf, sketch.counts)
    scatter = min(_Scatter.of(each.counts * each.layers[0].shares) for each in columns)
    return _of_copies(sketch, scatter) or _of_scatter(sketch, columns, is_explained, scatter)


class _Scatter(NamedTuple):
    """The variance of a column's counts about their trend over that of Poisson counts, and the
    factor within which chance leaves that."""

    dispersion: float
    doubt: float

    @classmethod
    def of(cls, counts: Float[np.ndarray, " values"]) -> "_Scatter":
        roots = 2 * counts**0.5  # whose Poisson variance is one
        variances = [
            np.median(np.diff(roots, order) ** 2) / _MEDIAN_OF_CHI_SQUARE / comb(2 * order, order)
            for order in _ORDERS
            if len(counts) - order >= LEAST_RUN
        ]
        if not variances:
            return cls(np.inf, np.inf)
        return cls(
            float(min(variances)), np.exp(3 * _LOG_ERROR / (len(counts) - _ORDERS[0]) ** 0.5)
        )


def _of_copies(sketch: Sketch, scatter: _Scatter) -> Worth | None:
    """If separate runs, or separate weighted rows, share their values, they are no histogram."""
    total = sketch.weights.sum()
    for of_row in _groupings(sketch):
        weights = np.bincount(of_row, sketch.row_weights)
        counts = np.bincount(sketch.of_row[np.diff(of_row, prepend=-1) > 0]).astype(float)
        size = total**2 / (weights @ weights)
        repeats = sketch.counts.sum() / size
        are_shared = len(weights) >= max(FEW_VALUES, len(counts) / (1 - FEW_REPEATS))
        is_too_smooth = scatter.dispersion * max(scatter.doubt, scatter.dispersion) < repeats
        # Favourite values come in runs too, in a table that is sorted by something else.
        is_too_rough = len(weights) < len(of_row) and scatter.dispersion > scatter.doubt * repeats
        if (
            are_shared
            and are_many(size, sketch.counts.sum())
            and not (is_too_smooth or is_too_rough)
        ):
            return Worth(size / sketch.rate, counts)
    return None


def _groupings(sketch: Sketch) -> list[Int[np.ndarray, " rows"]]:
    """Each row's run, if rows repeat the last far more often than by chance, and each row alone."""
    rows = np.arange(len(sketch.of_row))
    moves = np.diff(sketch.of_row) != 0
    by_chance = len(moves) * (1 - ((np.bincount(sketch.of_row) / len(rows)) ** 2).sum())
    has_runs = moves.sum() < min((1 - FEW_REPEATS) * by_chance, by_chance - 4 * by_chance**0.5)
    return [np.append(0, moves.cumsum()), rows] if has_runs and sketch.rate == 1 else [rows]


def _of_scatter(
    sketch: Sketch,
    columns: tuple[Column, ...],
    is_explained: Bool[np.ndarray, " points"],
    scatter: _Scatter,
) -> Worth:
    """On a lattice, two rows tie about as often as they land in adjacent cells."""
    real = Worth(np.inf, sketch.counts)
    weights = np.where(is_explained, 0, sketch.weights)
    counts = sketch.counts[~is_explained]
    if counts.max(initial=0) <= 1:
        return real
    padded = np.append(weights, 0)
    adjacent = max(weights @ padded[_next_cell(columns, axis)] for axis in range(len(columns)))
    total = sketch.counts.sum() / sketch.rate
    if adjacent >= FULL_LATTICE * (weights @ weights):
        size = total / (1 + (scatter.dispersion - 1) / sketch.rate)
        are_repeats = scatter.doubt < scatter.dispersion
    else:
        size = kish_size(sketch, weights, adjacent)
        # A chain's repeats follow each other, and so in effect do those that weights stand for.
        runs = 1 + np.count_nonzero(np.diff(sketch.of_row))
        are_in_runs = runs - len(weights) < (sketch.counts.sum() - len(weights)) / 2
        are_repeats = are_in_runs or _is_resample(columns, size, len(counts))
        # Pairs that tie by chance are as many as those in adjacent cells, and as noisy.
        are_repeats &= total / size - 1 > 6 * adjacent**0.5 / weights.sum()
    if not (are_repeats and FEW_VALUES <= size < total):
        return real
    is_one_each = size * sketch.rate < len(counts) / (1 - FEW_REPEATS)
    thinned = np.maximum(np.round(sketch.counts * size / total), 1)
    return Worth(size, np.where(is_one_each & ~is_explained, 1, thinned))


def _is_resample(columns: tuple[Column, ...], size: float, distinct: int) -> bool:
    """Whether ties that come in no order are about equally many at each point.

    Written values also tie by design, as the cells of a panel or of a factorial experiment do. So
    they need to be more, and in several columns they must be measurements, as even as a bootstrap.
    """
    if any(map(has_spare_digits, columns)):
        return size > ALIKE_SHARE * distinct
    if len(columns) == 1:
        return size > max(ALIKE_SHARE * distinct, FEW_WRITTEN_VALUES)
    are_codes = not any((each.values % 1).any() for each in columns)
    return not are_codes and size > max(BOOTSTRAP_SHARE * distinct, FEW_WRITTEN_VALUES)


def kish_size(sketch: Sketch, weights: PerPoint, by_chance: float = 0) -> float:
    """From the ties among these of the sketch's weights, less those that are expected by chance."""
    # A sketch holds a row with probability `rate`, but a pair of rows with its square.
    own = sketch.row_weights @ sketch.row_weights
    squares = own * weights.sum() / sketch.weights.sum() if sketch.rate < 1 else 0
    pairs = (weights @ weights - by_chance - squares) / sketch.rate
    return sketch.weights.sum() / sketch.rate * weights.sum() / max(squares + pairs, squares)


def are_many(effective: float, size: float) -> bool:
    """Whether there are enough repeats to read the ties again without them, and to say so."""
    return effective <= (1 - FEW_REPEATS) * size


def has_spare_digits(column: Column) -> bool:
    """Whether its values are longer than anyone writes down, and on no lattice."""
    if column.unit or len(column.layers) > 1:
        return False
    values = column.values[column.values != 0]
    last_digit = 10 ** (np.floor(np.log10(abs(values))) + 1 - WRITTEN_DIGITS)
    errors = abs(values - last_digit * np.round(values / last_digit))
    return bool(np.mean(errors > 2 * np.finfo(np.float32).eps * abs(values)) > 0.25)


def _next_cell(columns: tuple[Column, ...], axis: int) -> Int[np.ndarray, " points"]:
    """The point one cell further along an axis, or −1."""
    column = columns[axis]
    gaps = np.diff(column.values, append=np.inf)
    is_least = gaps < 1.1 * gaps.min()
    is_fine_lattice = is_least.sum() >= LEAST_RUN
    touches = np.isfinite(gaps) if column.unit else is_least & is_fine_lattice
    sites = np.column_stack([each.of_point for each in columns])
    moved = sites + (np.arange(len(columns)) == axis)
    keys, wanted = np.split(row_keys(np.vstack([sites, moved])), 2)
    order = np.argsort(keys, kind="stable")
    found = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    return np.where((keys[found] == wanted) & touches[column.of_point], found, -1)
