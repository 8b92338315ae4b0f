"""What a table's fit has to tell."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxj.chain.data import Data
from jaxj.chain.margins import Margin
from jaxj.chain.schema import Schema
from jaxj.fitting.result import ConvergenceWarning
from jaxj.fitting.status import Status, name_of
from jaxj.penalized.report import Finding
from jaxj.space import times

_LEAST_SERIAL = 30  # distinct whole numbers, to be taken for an identifier
_LEAST_PROOF = 5  # rows, that would have had to agree by chance
_ALL_BUT_EXPLAINED = 0.97


def on_the_kinds(data: Data, order: Sequence[int], margins: dict[int, Margin]) -> list[Finding]:
    """`margins` are by the column's index."""
    schema = data.schema
    lattices = {axis: margin.link.grain.lattice for axis, margin in sorted(margins.items())}
    counts = [
        k for k, each in lattices.items() if each.is_count and schema.kinds[k] == times.NUMBER
    ]
    shares = np.isnan(data.rows).mean(0)
    lists = {
        "Categories": [
            f"{_name(schema, axis)} ({len(kind)} levels)"
            for axis, kind in enumerate(schema.kinds)
            if not isinstance(kind, str) and len(kind) > 1
        ],
        "Counts": [_name(schema, axis) for axis in counts],
        "Rounded": [
            f"{_name(schema, axis)} (to {lattice.step:.6g})"
            for axis, lattice in lattices.items()
            if lattice.stride and axis not in counts
        ],
        "Gaps, which put a column later in the chain": [
            f"{_name(schema, axis)} ({shares[axis]:.1%})" for axis in order if shares[axis]
        ],
    }
    notes = [f"{title}: {', '.join(names)}." for title, names in lists.items() if names]
    notes += [
        f"The times in {schema.name(axis)} are counted in {kind}, so its density is per second."
        for axis, kind in enumerate(schema.kinds)
        if isinstance(kind, str) and kind
    ]
    notes += [
        f"There is only one value in {schema.name(axis)}. Draws have it, and any other is rare."
        for axis, kind in enumerate(schema.kinds)
        if (axis not in margins if isinstance(kind, str) else len(kind) == 1)
    ]
    found = [Finding(note) for note in notes]
    return found + [each for axis in lattices for each in _on_a_margin(margins[axis], schema, axis)]


def _on_a_margin(margin: Margin, schema: Schema, axis: int) -> list[Finding]:
    (values, counts, ties), grain, name = margin.tally, margin.link.grain, schema.name(axis)
    found = []
    if len(grain.atoms):
        shares = counts[np.searchsorted(values, grain.atoms)] / counts.sum()
        top = shares.argmax()
        one = f"There is an atom in {name}:"
        several = f"There are {len(shares)} atoms in {name}. The greatest is"
        note = (
            f"{one if len(shares) == 1 else several} {grain.atoms[top]:.7g}, "
            f"with {shares[top]:.1%} of the rows in a cell {grain.widths[top]:.6g} wide."
        )
        found.append(Finding(note))
    # Among so many whole numbers, chance would have made ten ties.
    is_serial = (
        grain.lattice.is_count and 20 * np.ptp(values) < len(values) ** 2 and ties.max() < 1.5
    )
    if is_serial and len(values) >= _LEAST_SERIAL and schema.kinds[axis] == times.NUMBER:
        found.append(Finding(f"No value of {name} repeats. If it is an identifier, drop it."))
    if not margin.fit.converged:
        note = (
            f"The law of {name} did not converge ({name_of(margin.fit.status)}). If it spans many "
            "orders of magnitude, take its logarithm."
        )
        found.append(Finding(note, ConvergenceWarning, margin.fit.status))
    return found


def on_a_determined_number(
    schema: Schema, axis: int, others: Sequence[int], has_cells: bool
) -> Finding:
    """A rounded column that others determine has a probability of one. An exact one has no law."""
    names = " and ".join(map(schema.name, others))
    note = f"The values of {schema.name(axis)} are almost exactly a function of {names}"
    if has_cells:
        return Finding(f"{note}, which draws may miss by a little.")
    return Finding(
        f"{note}, so the rows have no density, and its part in a score is arbitrary. Drop it, and "
        "compute it from the others.",
        RuntimeWarning,
        Status.on_a_curve,
    )


def on_determined_categories(
    schema: Schema, rows: Float[np.ndarray, "some d"], explained: Float[np.ndarray, " d"]
) -> list[Finding]:
    """Those that follow from one other column, as a finer category or a number that was cut, and
    those of whose entropy nearly all is `explained` by the links."""
    distinct = np.unique(rows, axis=0)  # since the ties of a repeated number prove nothing
    sources: dict[int, int] = {}
    for axis, other in itertools.permutations(range(len(schema.kinds)), 2):
        if isinstance(schema.kinds[axis], str) or axis in sources or sources.get(other) == axis:
            continue
        is_number = isinstance(schema.kinds[other], str)
        x, y = (distinct if is_number else rows)[:, [other, axis]].T
        if _is_function(x, y, is_number):
            sources[axis] = other
    causes = {axis: f"follow from {schema.name(other)}" for axis, other in sources.items()}
    for axis in np.flatnonzero(explained > _ALL_BUT_EXPLAINED).tolist():
        if axis not in sources.values():
            causes.setdefault(axis, "all but follow from the columns before it")
    return [
        Finding(
            f"The levels of {schema.name(axis)} {cause}. A few draws may break that rule. To keep "
            "it exactly, drop the column and compute it afterwards."
        )
        for axis, cause in causes.items()
    ]


def _is_function(x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], is_number: bool) -> bool:
    is_known = ~np.isnan(x + y)
    x, y = x[is_known], y[is_known]
    order = np.lexsort((y, x))
    is_same, changes = np.diff(x[order]) == 0, np.diff(y[order]) != 0
    of_x, of_y = (np.unique(each, return_counts=True)[1] for each in (x, y))
    if (is_same & changes).any() or len(y) - of_y.max(initial=0) < _LEAST_PROOF:
        return False
    is_cut = is_number and changes.sum() == len(of_y) - 1
    return bool(is_cut or len(x) - of_x.max() >= _LEAST_PROOF * (len(of_x) - 1))


def _name(schema: Schema, axis: int) -> str:
    return repr(schema.names[axis]) if schema.names else f"column {axis}"
