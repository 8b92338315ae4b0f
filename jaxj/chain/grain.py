"""How a column of numbers is recorded: its lattice, its atoms and its limits.

A link is a smooth law of a latent number. An increasing map, which is linear between knots, takes
each recorded value's cell to an interval of that. It stretches an atom's cell until the interval
holds the atom's share of the rows. With no atoms it only subtracts an origin.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from jaxj.backend.arrays import namespace, stop_gradient
from jaxj.conditional.ensemble.axis import Axis
from jaxj.recording.columns import ATOM_SHARE, atom_width
from jaxj.recording.lattice import Lattice

# A value is an atom if it has so many rows, and is likelier with a share of its own than with the
# smooth law's: by so many nats, and the log of the number of values that could be so by chance.
LEAST_ATOM = 3
ATOM_EVIDENCE = 1.0
# So many rows at an extreme value make it a limit, as the 100 of a percentage is.
PILE = 5

_MOST_ATOMS = 255
_MOST_UNSEEN = 0.5  # rows, that are added between two atoms for the values that no row had

Row = Float[Any, "..."]


class Tally(NamedTuple):
    """A column's distinct values, and how many independent rows each is worth. Their `ties` are
    as many, or the number of their rows if that is less."""

    values: Float[np.ndarray, " distinct"]
    counts: Float[np.ndarray, " distinct"]
    ties: Float[np.ndarray, " distinct"]


class Grain(NamedTuple):
    """Latent numbers are offsets from the `origin`, and so are the `knots`.

    Attributes:
        lattice: That of all the values, with a stride of zero if there is none.
        atoms: In order.
        widths: Of their cells.
        shifts: What the map adds at each knot. Past the outermost it adds the same.
        spellings: Common values that miss their point of the lattice, as 3.2 does once it has been
            a float32. Draws are written the same way.
        fences: A draw that reaches one is recorded as the extreme value on its side.
    """

    origin: Float[Any, ""]
    lattice: Lattice
    atoms: Float[Any, " atoms"]
    widths: Float[Any, " atoms"]
    knots: Float[Any, " knots"]
    shifts: Float[Any, " knots"]
    spellings: Float[Any, " spellings"]
    fences: Float[Any, " 2"]
    extremes: Float[Any, " 2"]

    @classmethod
    def of(cls, tally: Tally, lattice: Lattice | None, axis: Axis, origin: float) -> "Grain":
        """`axis` holds the smooth law of the column."""
        lattice = lattice or Lattice(0.0, 0.0, 1.0)
        places, widths = _atoms(tally, lattice, axis, origin)
        knots, shifts = _stretching(tally, places, widths, lattice.step, axis, origin)
        extremes = tally.values[[0, -1]]
        signs = np.where(extremes * [1, -1] >= 0, 0, [-np.inf, np.inf])
        fences = np.where(tally.ties[[0, -1]] > PILE - 0.5, extremes, signs)
        parts = (
            tally.values[places],
            widths,
            knots,
            shifts,
            _spellings(tally, lattice),
            fences,
            extremes,
        )
        return cls(np.asarray(origin), lattice, *parts)

    def cells(self, x: Row) -> tuple[Row, Row]:
        """The value that each number is recorded as, and the width of its cell, if it has one.

        A derivative passes through as if nothing were rounded. Zero would guide no sampler.
        """
        xp = namespace(self, x)
        still, step = stop_gradient(x), self.lattice.step
        stride = xp.where(step > 0, self.lattice.stride, 1)
        values = xp.where(step > 0, self.lattice._replace(stride=stride).nearest(still), still)
        values = xp.where(xp.isfinite(values), values, still)
        widths = xp.full_like(values, step)
        if len(self.atoms):
            ends = self.atoms + self.widths / 2
            place = xp.minimum(xp.searchsorted(ends, values), len(ends) - 1)
            is_atom = abs(values - self.atoms[place]) <= self.widths[place] / 2
            values = xp.where(is_atom, self.atoms[place], values)
            widths = xp.where(is_atom, self.widths[place], widths)
        return values if xp is np else values + xp.where(xp.isfinite(x), x - still, 0), widths

    def limits(self) -> Float[np.ndarray, " 2"]:
        """The fences, with the whole cell of any value that is on one."""
        _, widths = self.cells(self.extremes)
        return self.fences + (self.fences == self.extremes) * widths * np.array([-0.5, 0.5])

    def latent(self, values: Row) -> tuple[Row, Row]:
        """The map, and its slope."""
        xp = namespace(self, values)
        offsets = values - self.origin
        slopes = xp.pad(xp.diff(self.shifts) / xp.diff(self.knots), 1) + 1
        place = xp.searchsorted(self.knots, offsets)
        return offsets + xp.interp(offsets, self.knots, self.shifts), slopes[place]

    def recorded(self, latent: Row) -> Row:
        """The value that a draw stands for."""
        xp = namespace(self, latent)
        x = self.origin + latent - xp.interp(latent, self.knots + self.shifts, self.shifts)
        values, _ = self.cells(x)
        if len(self.spellings):
            spelled = self.spellings[nearest_of(self.spellings, values)]
            values = xp.where(abs(spelled - values) < self.lattice.step / 2, spelled, values)
        values = xp.where(values <= self.fences[0], self.extremes[0], values)
        return xp.where(values >= self.fences[1], self.extremes[1], values)


def nearest_of(ordered: Float[Any, " k"], x: Row) -> Int[Any, "..."]:
    xp = namespace(ordered, x)
    middles = xp.append((ordered[1:] + ordered[:-1]) / 2, np.inf)
    return xp.minimum(xp.searchsorted(middles, x), len(ordered) - 1)


def _commonest(tally: Tally) -> Int[np.ndarray, " places"]:
    places = np.sort(np.argsort(-tally.counts, kind="stable")[:_MOST_ATOMS])
    return places[tally.ties[places] > LEAST_ATOM - 0.01]


def _spellings(tally: Tally, lattice: Lattice) -> Float[np.ndarray, " spellings"]:
    values = tally.values[_commonest(tally)]
    return values[values != lattice.nearest(values)] if lattice.stride else values[:0]


def _atoms(
    tally: Tally, lattice: Lattice, axis: Axis, origin: float
) -> tuple[Int[np.ndarray, " atoms"], Float[np.ndarray, " atoms"]]:
    """Their places in the tally, and their cells' widths, which are odd multiples of any step."""
    (values, counts, _), step, places = tally, lattice.step, _commonest(tally)
    if len(places) == 0:
        return places, np.zeros(0)
    others = np.where(np.arange(len(counts)) == counts.argmax(), 0, counts)
    widths = np.array([atom_width(values, others, atom) for atom in values[places]])
    gaps = np.pad(np.diff(values[places]), 1, constant_values=np.inf)
    widths = np.minimum(widths, np.minimum(gaps[1:], gaps[:-1]))
    if lattice.is_count:  # so that its density is its probability
        widths = np.ones(len(places))
    elif step:
        widths = step * (2 * np.floor((widths / step - 1) / 2 + 1e-6).clip(0) + 1)
    lower, upper = (axis.ranks(values[places] - origin + side * widths / 2) for side in (-1, 1))
    found, expected = counts[places], counts.sum() * np.maximum(upper - lower, 1e-300)
    evidence = xlogy(found, found / expected) - found + expected
    # The smooth law may have a peak there already, but draws must still hit the value itself.
    is_common = (found >= ATOM_SHARE * counts.sum()) & (widths > 2 * step)
    is_atom = is_common | ((found > expected) & (evidence > ATOM_EVIDENCE + np.log(len(values))))
    return places[is_atom], widths[is_atom]


def _stretching(
    tally: Tally,
    places: Int[np.ndarray, " atoms"],
    widths: Float[np.ndarray, " atoms"],
    step: float,
    axis: Axis,
    origin: float,
) -> tuple[Float[np.ndarray, " knots"], Float[np.ndarray, " knots"]]:
    """The ends of the atoms' cells go to the smooth law's quantiles at their ranks in the data."""
    values, counts = tally.values - origin, tally.counts
    outermost = values[[0, -1]] + np.array([-step, step]) / 2
    if len(places) == 0:
        return outermost, np.zeros(2)
    knots = (values[places, None] + widths[:, None] * [-0.5, 0.5]).ravel()
    # Atoms that touch share a knot.
    knots = knots[np.append(True, np.diff(knots) > 1e-3 * widths.min())]
    rows = np.bincount(np.searchsorted(knots, values), counts, len(knots) + 1)
    is_between = ~np.isin(np.arange(len(rows)), np.searchsorted(knots, values[places]))
    # New values are about as common as those that were seen once (Good 1953).
    unseen = min((1 + np.count_nonzero(counts < 1.5)) / is_between.sum(), _MOST_UNSEEN)
    ranks = np.cumsum(rows + unseen * is_between)
    images = axis.at_ranks(ranks[:-1] / ranks[-1], np.zeros(len(knots), bool))
    # The map comes back to no shift at the extreme values, so that it moves no limit.
    first = outermost[:1][outermost[:1] < min(knots[0], images[0]) - widths[0] / 4]
    last = outermost[1:][outermost[1:] > max(knots[-1], images[-1]) + widths[-1] / 4]
    knots, images = (np.concatenate([first, each, last]) for each in (knots, images))
    return knots, images - knots
