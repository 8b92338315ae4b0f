"""How a column of numbers is recorded: its lattice, its atoms and its limits.

A link is a smooth law of a latent number. An increasing map, which is linear between knots, takes
each recorded value's cell to an interval of that. It stretches an atom's cell until the interval
holds the atom's share of the rows. With no atoms it only subtracts an origin.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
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

_MOST_ATOMS = 255  # which bounds the time of the search for them
_FEW_VALUES = 4  # whose gaps say nothing of how finely they were recorded
_SLACK = 0.5  # standard errors of a count, at each end of its cell
_GUIDES = 64  # quantiles, between which the map is near enough to linear
_LEAST_SLOPE = 1e-9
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
        places, widths, knots, shifts = _atoms(tally, lattice, axis, origin)
        extremes = tally.values[[0, -1]]
        signs = np.where(extremes * [1, -1] >= 0, 0, [-np.inf, np.inf])
        fences = np.where(tally.ties[[0, -1]] > PILE - 0.5, extremes, signs)
        atoms, spellings = tally.values[places], _spellings(tally, lattice)
        parts = atoms, widths, knots, shifts, spellings, fences, extremes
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

    def image(self, x: Row) -> tuple[Row, Row, Row]:
        """Of each number's cell under the map: its middle, its width, and the map's slope there."""
        values, widths = self.cells(x)
        latent, slopes = self.latent(values)
        return latent, slopes * widths, slopes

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


def _atoms(tally: Tally, lattice: Lattice, axis: Axis, origin: float) -> tuple[np.ndarray, ...]:
    """Their places in the tally and their cells' widths, and the map's knots and shifts.

    An atom takes its mass from other values, which may then be short of theirs, and be atoms too.
    """
    places = _commonest(tally)
    found, total = tally.counts[places], tally.counts.sum()
    widths = _widths(tally, places, lattice)
    ends = tally.values[places] - origin + widths * np.array([[-0.5], [0.5]])
    # The smooth law may have a peak there already, but draws must still hit the value itself.
    is_atom = (found >= ATOM_SHARE * total) & (widths > 2 * lattice.step)
    while True:
        own = places[is_atom], widths[is_atom]
        knots, shifts = _stretching(tally, *own, lattice.step, axis, origin)
        lower, upper = map(axis.ranks, ends + np.interp(ends, knots, shifts))
        expected = total * np.maximum(upper - lower, 1e-300)
        evidence = xlogy(found, found / expected) - found + expected
        is_clear = (found > expected) & (evidence > ATOM_EVIDENCE + np.log(len(tally.values)))
        if not (is_clear & ~is_atom).any():
            return *own, knots, shifts
        is_atom |= is_clear


def _widths(
    tally: Tally, places: Int[np.ndarray, " k"], lattice: Lattice
) -> Float[np.ndarray, " k"]:
    """Of cells around these values that do not overlap, as `fit` gives an atom.

    Among whole numbers a cell spans only the least gap, so a count's density is its probability.
    """
    (values, counts, _), step = tally, lattice.step
    least_gap = np.diff(values).min()
    if lattice.is_count:
        widths = np.full(len(places), least_gap if len(values) > _FEW_VALUES else 1.0)
    else:
        others = np.where(np.arange(len(counts)) == counts.argmax(), 0, counts)
        widths = np.array([atom_width(values, others, atom) for atom in values[places]])
    gaps = np.diff(values[places], prepend=-np.inf, append=np.inf)
    room = np.minimum(gaps[1:], gaps[:-1])
    if not step:
        return np.minimum(widths, room)
    # An odd number of steps, which reaches the least gap if there is room.
    widths = np.where(widths < least_gap + step, np.minimum(widths, least_gap) + step, widths)
    widths = np.minimum(widths, room)
    return step * (2 * np.floor((widths / step - 1) / 2 + 1e-3).clip(0) + 1)


def _stretching(
    tally: Tally,
    places: Int[np.ndarray, " atoms"],
    widths: Float[np.ndarray, " atoms"],
    step: float,
    axis: Axis,
    origin: float,
) -> tuple[Float[np.ndarray, " knots"], Float[np.ndarray, " knots"]]:
    """The map moves each rank under the smooth law to one that gives every atom, and every stretch
    between two, about its share of the rows. It is linear in the ranks between the atoms."""
    values = tally.values - origin
    if len(places) == 0:
        return values[[0, -1]] + np.array([-step, step]) / 2, np.zeros(2)
    edges = (values[places, None] + widths[:, None] * [-0.5, 0.5]).ravel()
    edges = edges[np.append(True, np.diff(edges) > 1e-3 * widths.min())]  # atoms may touch
    pieces = np.searchsorted(edges, values)
    is_between = ~np.isin(np.arange(len(edges) + 1), pieces[places])
    own = axis.ranks(edges)
    wanted = _wanted_ranks(own, tally.counts, pieces, is_between)

    is_plain = is_between[pieces]
    guides = _guides(values[is_plain], tally.counts[is_plain], pieces[is_plain], step)
    guides = guides[abs(guides - edges[nearest_of(edges, guides)]) > 1e-3 * widths.min()]
    moved = np.interp(axis.ranks(guides), [0, *own, 1], [0, *wanted, 1])
    knots, ranks = np.append(edges, guides), np.append(wanted, moved)
    order = np.argsort(knots)
    knots, images = knots[order], axis.at_ranks(ranks[order], np.zeros(len(order), bool))
    # Where the smooth law has next to no mass, rounding can leave a guide level with a neighbour.
    slopes = np.pad(np.diff(images) / np.diff(knots), 1, constant_values=1)
    is_kept = (order < len(edges)) | (np.minimum(slopes[:-1], slopes[1:]) > _LEAST_SLOPE)
    return knots[is_kept], (images - knots)[is_kept]


def _wanted_ranks(
    own: Float[np.ndarray, " edges"],
    counts: Float[np.ndarray, " distinct"],
    pieces: Int[np.ndarray, " distinct"],
    is_between: Bool[np.ndarray, " pieces"],
) -> Float[np.ndarray, " edges"]:
    """The nearest to the smooth law's own that are within sampling error of the data's. Any shift
    bends the column's relations to the others."""
    rows = np.bincount(pieces, counts, len(is_between))
    slack = _SLACK * np.sqrt(np.minimum(rows[1:], rows[:-1]).clip(1) - 1)
    # New values are about as common as those that were seen once.
    unseen = min((1 + np.count_nonzero(counts < 1.5)) / is_between.sum(), _MOST_UNSEEN)
    below = np.cumsum(rows + unseen * is_between)
    return np.clip(own, (below[:-1] - slack) / below[-1], (below[:-1] + slack) / below[-1])


def _guides(
    values: Float[np.ndarray, " n"],
    counts: Float[np.ndarray, " n"],
    pieces: Int[np.ndarray, " n"],
    step: float,
) -> Float[np.ndarray, " guides"]:
    """More knots, among the values that are no atoms: at the ends of each run, and at quantiles."""
    is_first = np.diff(pieces, prepend=-1) > 0
    is_last = np.diff(pieces, append=np.inf) > 0
    is_quantile = np.diff(np.cumsum(counts) * _GUIDES // counts.sum(), prepend=0) > 0
    return np.union1d(values[is_first] - step / 2, values[is_last | is_quantile] + step / 2)
