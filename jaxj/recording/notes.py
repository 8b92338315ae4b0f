"""What was found in the rows, for a person to read."""

import itertools

import numpy as np
from jaxtyping import Float

from jaxj.data.sample import Sample
from jaxj.data.weights import WeightSums
from jaxj.recording.columns import ATOM_SHARE, Column, typical
from jaxj.recording.recording import Recording
from jaxj.recording.repeats import FEW_VALUES, are_many
from jaxj.recording.sketch import distinct_rows

# Fractional weights worth fewer rows than this may be a table's shares, and get a note.
FEW_SHARES = 200
# Two columns lie on a curve if neighbours in one predict the other so many times better than its
# range does, than a line does, and than neighbours among a quarter of the rows do.
CURVE_RATIOS = 10, 30, 2

_MOST_ROWS = 4096  # that are looked at for a curve


def worth(size: float, sums: WeightSums) -> list[str]:
    """Why rows with these weights count as so many."""
    stated = float(sums.sample_size())
    if are_many(size, stated):
        return [
            f"Rows repeat, or have survey weights: {stated:.0f} count as {size:.0f} independent "
            "ones, since these ties are not from rounding. If they are, pass effective_size."
        ]
    if sums.fractional and stated < FEW_SHARES:
        return [
            f"The weights are not whole numbers, so the rows count as {stated:.0f} independent "
            "ones. If they are the shares of a larger sample, pass its size as effective_size."
        ]
    return []


def repeats(sample: Sample, recording: Recording) -> list[str]:
    is_part = recording.sketch.rate < 1 and recording.size == recording.sketch.counts.sum()
    if is_part and are_many(recording.size, sample.size):
        return [f"The rows have ties, and a random {recording.size:.0f} of them were fitted."]
    return worth(recording.size, sample.weight_sums)


def serial_correlation(sample: Sample, recording: Recording) -> list[str]:
    """From the ranks' correlation at lag one, after runs of one row, which are repeats."""
    order = recording.sketch.of_row
    if len(order) < FEW_VALUES:
        return []
    order = order[np.append(True, np.diff(order) != 0)]
    correlations = []
    for column in recording.columns:
        ranks = (np.cumsum(column.counts) - column.counts / 2)[column.of_point[order]]
        steps = np.diff(ranks)
        if (steps >= 0).all() or (steps <= 0).all():
            return []  # sorting has destroyed any order that the rows came in
        correlations.append(1 - (steps**2).mean() / ranks.var() / 2)
    if not correlations:
        return []
    axis = int(np.argmax(correlations))
    rho = correlations[axis]
    if rho < max(0.5, 4 / len(order) ** 0.5):
        return []
    return [
        f"The rows are in order and correlated: {sample.column_name(axis)} has a lag-one "
        f"correlation of {rho:.2f}. They were taken as independent. If they are a chain or a time "
        f"series, pass effective_size, which may be as low as "
        f"{max(2, len(order) * (1 - rho) / (1 + rho)):.0f}."
    ]


def rounding(sample: Sample, recording: Recording) -> list[str]:
    notes = []
    for axis, column in enumerate(recording.columns):
        name = sample.column_name(axis)
        notes += ties_in(name, column)
        if column.unit:
            notes += _halved_end_cells(_as_subject(name), column, column.unit, sample, axis)
        notes += heaps_in(name, column)
    return notes


def ties_in(name: str, column: Column) -> list[str]:
    if column.unit:
        return [f"{_as_subject(name)} has ties from rounding to about {column.unit:.3g}."]
    finest = column.layers[0]
    tied = np.where(column.is_atom | (finest.widths == 0), 0, column.counts * finest.shares)
    if not tied.sum() > column.counts.sum() / 2:
        return []
    return [
        f"{_as_subject(name)} has ties at uneven gaps. Each stands for a cell that reaches halfway "
        "to the nearest values that are about as common."
    ]


def heaps_in(name: str, column: Column) -> list[str]:
    if len(column.layers) == 1:
        return []
    layer = max(column.layers[1:], key=lambda each: each.shares @ column.counts)
    rows = layer.shares * column.counts
    return [
        f"{_as_subject(name)} has {rows.sum() / column.counts.sum():.0%} of its rows heaped on "
        f"multiples of {typical(layer.widths[rows > 0], rows[rows > 0]):.3g}."
    ]


def atoms_in(name: str, column: Column) -> list[str]:
    values, counts = column.values[column.is_atom], column.counts[column.is_atom]
    return [
        f"There is an atom in {name}: {count / column.counts.sum():.1%} of the rows have the value "
        f"{value:.10g}."
        for value, count in zip(values, counts, strict=True)
    ]


def _as_subject(name: str) -> str:
    return name[0].upper() + name[1:]


def _halved_end_cells(
    name: str, column: Column, unit: float, sample: Sample, axis: int
) -> list[str]:
    """A measurement that rounds to its bound has half a cell, but a count has a whole one."""
    limits = sample.bounds.limits[:, axis]
    is_cut = abs(column.values[[0, -1]] - limits) < unit / 4
    is_cut &= column.counts[[0, -1]] > ATOM_SHARE * column.counts.sum()
    if sample.bounds.periodic[axis] or not is_cut.any():
        return []
    wider = limits + is_cut * np.array([-unit, unit]) / 2
    lower, upper = (f"{end:.10g}" if np.isfinite(end) else "None" for end in wider)
    return [
        f"{name} has rows on its bounds, where the end cells are halved, which doubles the density "
        f"there. For counts or answers on a scale, give it bounds=({lower}, {upper})."
    ]


def atoms(sample: Sample, recording: Recording) -> list[str]:
    notes = [
        note
        for axis, column in enumerate(recording.columns)
        for note in atoms_in(sample.column_name(axis), column)
    ]
    if recording.joint_atom is not None:
        sketch = recording.sketch
        share = sketch.counts[recording.joint_atom] / sketch.counts.sum()
        place = ", ".join(f"{value:.10g}" for value in sketch.points[recording.joint_atom])
        notes.append(
            f"There is an atom in all the columns at once: {share:.1%} of the rows are ({place})."
        )
    return notes


def curves(sample: Sample, recording: Recording) -> list[str]:
    """Pairs of columns in which one is a smooth function of the other."""
    points = recording.sketch.points
    if len(points) < FEW_VALUES:
        return []
    points = points[:: 1 + len(points) // _MOST_ROWS]
    return [
        f"The fit cannot be trusted: {sample.column_name(first)} and {sample.column_name(second)} "
        "lie on a curve, so the rows have no density. Drop one of the two."
        for first, second in itertools.combinations(range(len(recording.columns)), 2)
        if _is_function(points[:, first], points[:, second])
        or _is_function(points[:, second], points[:, first])
    ]


def _is_function(x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]) -> bool:
    """Whether neighbours in x have neighbouring ranks in y (Chatterjee 2021), and predict y far
    better than a line does. A line is no curve: whitening resolves any thin cloud around it."""
    pairs = np.random.default_rng(0).permutation(distinct_rows(np.column_stack([x, y]))[0])
    x, y = (pairs[np.argsort(pairs[:, 0], kind="stable")] - np.median(pairs, 0)).T
    ranks = np.unique(y, return_inverse=True)[1]
    if min(ranks.max(), np.count_nonzero(np.diff(x))) < FEW_VALUES:
        return False
    if abs(np.diff(ranks)).mean() > ranks.max() / CURVE_RATIOS[0]:
        return False
    error = _error_by_neighbours(x, y)
    # Within the middle half, so that far clusters and outliers do not bend the line.
    middle = slice(len(x) // 4, -len(x) // 4)
    by_line = y - np.polynomial.Polynomial.fit(x[middle], y[middle], 1)(x)
    if not error < np.median(abs(by_line[middle])) / CURVE_RATIOS[1]:
        return False
    # A thin band has a density. Its error is noise, which nearer neighbours do not lower.
    rounding = max(np.diff(np.unique(each)).min() / np.ptp(each) for each in (x, y)) + 1e-6
    is_exact = error < rounding * np.ptp(y)
    return bool(is_exact or CURVE_RATIOS[2] * error < _error_by_neighbours(x[::4], y[::4]))


def _error_by_neighbours(x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]) -> float:
    shares = (x[1:-1] - x[:-2]) / np.maximum(x[2:] - x[:-2], np.finfo(float).tiny)
    return float(np.quantile(abs(y[1:-1] - y[:-2] - shares * (y[2:] - y[:-2])), 0.75))
