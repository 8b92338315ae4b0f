"""What tied rows are worth: fresh observations that were rounded, or one observation repeated.

On a lattice, two rows tie about as often as they land in adjacent cells. Ties far beyond that
are repeats, as in a Metropolis chain or under survey weights, unless the values are few and
short, as prices are. Repeats are worth the effective sample size of Kish (1965).
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import comb

from jaxj import _tuning as tuning
from jaxj.geometry.facets import row_keys
from jaxj.recording.columns import Column
from jaxj.recording.sketch import Sketch

_ORDER = 6  # of the differences that take the trend out of a run of counts
_MEDIAN_OF_CHI_SQUARE = 0.455

PerPoint = Float[np.ndarray, " points"]


def effective_size(
    sketch: Sketch, columns: tuple[Column, ...], is_explained: Bool[np.ndarray, " points"]
) -> float:
    """The number of independent rows that would be as noisy. Infinite if none are repeats.

    The ties at the points that are explained, by a heap or an atom, are left out.
    """
    weights = np.where(is_explained, 0, sketch.weights)
    counts = np.where(is_explained, 0, sketch.counts)
    if counts.max() <= 1:
        return np.inf
    padded = np.append(weights, 0)
    adjacent = max(weights @ padded[_next_cell(columns, axis)] for axis in range(len(columns)))
    tied = weights @ weights
    if adjacent >= tuning.PEER_SHARE * tied:
        return sketch.counts.sum() / sketch.rate / _repeats_on_a_lattice(sketch, columns)

    kish = kish_size(sketch, weights, adjacent)
    # A chain's repeats follow each other, and so in effect do those that weights stand for.
    runs = 1 + np.count_nonzero(np.diff(sketch.of_row))
    distinct = np.count_nonzero(counts)
    are_in_runs = runs - len(counts) < (sketch.counts.sum() - len(counts)) / 2
    if any(has_spare_digits(column) for column in columns):
        are_alike = (
            kish > tuning.ALIKE_SHARE * distinct
        )  # favourite values differ more in their counts
        are_repeats = kish >= tuning.FEW_LONG_VALUES and (are_in_runs or are_alike)
    else:
        are_repeats = kish >= tuning.FEW_SHORT_VALUES and are_in_runs
    return kish if are_repeats else np.inf


def kish_size(sketch: Sketch, weights: PerPoint, by_chance: float = 0) -> float:
    """From the ties among these of the sketch's weights, less those that are expected by chance."""
    # A sketch holds a row with probability `rate`, but a pair of rows with its square.
    squares = sketch.squares * weights.sum() / sketch.weights.sum() if sketch.rate < 1 else 0
    pairs = (weights @ weights - by_chance - squares) / sketch.rate
    return sketch.weights.sum() / sketch.rate * weights.sum() / max(squares + pairs, squares)


def are_many(effective: float, size: float) -> bool:
    """Whether there are enough repeats to read the ties again without them, and to say so."""
    return effective <= (1 - tuning.FEW_REPEATS) * size


def has_spare_digits(column: Column) -> bool:
    """Whether its values are longer than anyone writes down, and on no lattice."""
    if column.unit or len(column.layers) > 1:
        return False
    values = column.values[column.values != 0]
    last_digit = 10 ** (np.floor(np.log10(abs(values))) + 1 - tuning.WRITTEN_DIGITS)
    errors = abs(values - last_digit * np.round(values / last_digit))
    return bool(np.mean(errors > 2 * np.finfo(np.float32).eps * abs(values)) > 0.25)


def _next_cell(columns: tuple[Column, ...], axis: int) -> Int[np.ndarray, " points"]:
    """The point one cell further along an axis, or −1."""
    column = columns[axis]
    gaps = np.diff(column.values, append=np.inf)
    is_least = gaps < 1.1 * gaps.min()
    is_fine_lattice = is_least.sum() >= tuning.LEAST_RUN
    touches = np.isfinite(gaps) if column.unit else is_least & is_fine_lattice
    sites = np.column_stack([each.of_point for each in columns])
    moved = sites + (np.arange(len(columns)) == axis)
    keys, wanted = np.split(row_keys(np.vstack([sites, moved])), 2)
    order = np.argsort(keys, kind="stable")
    found = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    return np.where((keys[found] == wanted) & touches[column.of_point], found, -1)


def _repeats_on_a_lattice(sketch: Sketch, columns: tuple[Column, ...]) -> float:
    """How often each row is repeated, where the counts are far noisier than Poisson's.

    Favourite values and coarse bins are noisy too, but they leave some rows that are rarely seen.
    """
    dispersion = min(_dispersion(each.counts * each.layers[0].shares) for each in columns)
    if dispersion <= tuning.OVERDISPERSION:
        return 1
    repeats = 1 + (dispersion - 1) / sketch.rate
    if sketch.rate < 1:
        return repeats
    rarest = sketch.counts.min()
    return min(repeats, rarest) if rarest > tuning.OVERDISPERSION else 1


def _dispersion(counts: Float[np.ndarray, " values"]) -> float:
    """The variance of the counts about their trend, over that of Poisson counts."""
    differences = np.diff(2 * counts**0.5, _ORDER)  # of roots whose Poisson variance is one
    if len(differences) < 2 * tuning.LEAST_RUN:
        return 1.0
    return float(np.median(differences**2) / _MEDIAN_OF_CHI_SQUARE / comb(2 * _ORDER, _ORDER))
