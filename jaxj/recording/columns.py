"""What each tied value of one column stands for.

A tied value stands for a cell that reaches halfway to its peers: the nearest values that are
about as common. On a lattice, even or not, those are its neighbours. For a heap they are the next
heaps, and only its excess over the values between has that wider cell. A value with no peers is
an atom.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.recording import heaps
from jaxj.recording.heaps import LEAST_RUN, PEER_SHARE
from jaxj.recording.neighbours import PerValue, Sides, distances, nearest
from jaxj.statistics.groups import weighted_quantiles

# The most roundings to peel off, as for ages that heap on tens and on fives.
HEAP_LAYERS = 3
# An atom has so many times its neighbours' count. The zeros of an ordinary count have fewer.
ATOM_RATIO = 20
# The least share of the rows at one value that a default mesh resolves, and a user hears of.
ATOM_SHARE = 0.005
# Of the other values' interquartile range. A narrower peak takes more of the mesh.
ATOM_WIDTH = 0.002


class Layer(NamedTuple):
    """One way of rounding: the share of each value's rows that had it, and their cell's reach."""

    shares: PerValue
    reach: Sides

    @property
    def widths(self) -> PerValue:
        return self.reach.sum(0)


class Column(NamedTuple):
    """A column's distinct values, and the cells that they stand for.

    Attributes:
        values: The distinct values, in order.
        of_point: Which of them each point has.
        counts: The observations at each.
        layers: The finest rounding, and then any heaps, from the coarsest down.
        is_atom: Whether each value is too common for any density.
        unit: The typical width of the finest cells, if most are those of a lattice, or zero.
        is_tile: Whether each value's finest cell is one of that lattice, or is a point.
    """

    values: PerValue
    of_point: Int[np.ndarray, " points"]
    counts: PerValue
    layers: tuple[Layer, ...]
    is_atom: Bool[np.ndarray, " values"]
    unit: float
    is_tile: Bool[np.ndarray, " values"]

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, " points"],
        counts: Float[np.ndarray, " points"],
        resolution: float | None = None,
    ) -> "Column":
        """A `resolution` overrides what the ties say."""
        values, of_point = _distinct(x)
        counts = np.bincount(of_point, counts)
        if resolution is None and (counts.max() <= 2 or len(values) == 1):
            resolution = 0  # a pair or two can tie by chance
        if resolution is not None:
            every = np.ones(len(values), bool)
            layer = Layer(np.ones(len(values)), np.full((2, len(values)), resolution / 2))
            return cls(values, of_point, counts, (layer,), ~every, resolution, every)
        towers = _towers(counts)
        remaining, coarser = _peel_heaps(values, counts, towers)
        kept = remaining > 0
        finest = Layer(remaining / counts, np.zeros((2, len(values))))
        is_even = np.zeros(len(values), bool)
        finest.reach[:, kept], is_even[kept] = _to_peers(
            values[kept], remaining[kept], towers[kept]
        )

        # Where the density is steep, a lattice's next value is no peer, but still ends a cell.
        steps = np.zeros_like(finest.reach)
        is_step = np.zeros(len(values), bool)
        ordinary = np.where(towers, 0, remaining)
        steps[:, kept], is_step[kept] = _to_neighbours(
            values[kept], typical(finest.widths, ordinary)
        )
        is_step &= ~towers
        is_even |= is_step
        is_lattice = remaining @ is_even > ordinary.sum() / 2
        unit = 0.0
        if is_lattice:
            finest.reach[:, is_step] = steps[:, is_step]
            unit = typical(finest.widths[is_even], remaining[is_even])
        is_tile = (is_even & is_lattice) | (finest.widths == 0)
        is_atom = towers & (counts >= ATOM_SHARE * counts.sum())
        gaps = np.diff(values)
        for side, end in enumerate([0, -1]):
            # A pile on the last value marks a limit. Its cell passes that only by the last digit,
            # and never changes sign, unless the column is of rounded counts.
            if is_atom[end] and not gaps[end] < 1.5 * min(unit, finest.widths[end]):
                finest.reach[side, end] = gaps.min() / 2 if values[end] else 0
        return cls(values, of_point, counts, (finest, *coarser), is_atom, unit, is_tile)

    def of_others(self, x: Float[np.ndarray, " others"]) -> "Column":
        """The same reading, for other points that have its values."""
        return self._replace(of_point=np.searchsorted(self.values, x, side="right").clip(1) - 1)

    @property
    def is_exact(self) -> bool:
        return not any(layer.reach.any() for layer in self.layers)

    @property
    def has_exact_ties(self) -> bool:
        """Whether a value that a mesh would resolve was stated to have no cell."""
        least = max(ATOM_SHARE * self.counts.sum(), LEAST_RUN)
        return self.is_exact and bool(self.counts.max() > least)

    @property
    def is_sharp(self) -> Bool[np.ndarray, " 2"]:
        """Whether its first and its last value are atoms whose cells reach only inward."""
        outward, inward = (self.layers[0].reach[sides, [0, -1]] for sides in ([0, 1], [1, 0]))
        return self.is_atom[[0, -1]] & (outward < inward / 2)

    @property
    def last_digit(self) -> float:
        return float(np.diff(self.values).min())

    @property
    def ends(self) -> Float[np.ndarray, " 2"]:
        """Those of its first and its last cell."""
        return self.values[[0, -1]] + self.layers[0].reach[[0, 1], [0, -1]] * [-1, 1]

    @property
    def is_heaped(self) -> Bool[np.ndarray, " values"]:
        return self.layers[0].shares < 1


def typical(widths: PerValue, weights: PerValue) -> float:
    """The weighted median."""
    order = np.argsort(widths)
    return float(weighted_quantiles(widths[order], weights[order], np.array([0.5]))[0])


def _distinct(x: Float[np.ndarray, " points"]) -> tuple[PerValue, Int[np.ndarray, " points"]]:
    """Values that differ only as 5.3 − 5.2 and 0.1 do are one: their gap is within float32's
    rounding, and next to nothing beside the gaps around it."""
    values, of_point = np.unique(x, return_inverse=True)
    padded = np.pad(values, 8, "edge")
    around = padded[17:] - padded[:-17]
    magnitudes = abs(values[1:]) + np.median(abs(values))
    is_new = np.append(True, np.diff(values) > 1e-5 * np.minimum(magnitudes, around))
    return values[is_new], (np.cumsum(is_new) - 1)[of_point]


def _towers(counts: PerValue) -> Bool[np.ndarray, " values"]:
    """Values that tower over their neighbours, and have too few peers to be rounding."""
    if len(counts) <= 2 * LEAST_RUN:  # the column is coarse, not continuous with atoms
        return np.zeros(len(counts), bool)
    side = LEAST_RUN - 1
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(counts, side, "reflect"), 2 * side + 1
    )
    beside = np.maximum(np.median(windows, axis=1), windows[:, [side - 1, side + 1]].min(1))
    return (counts >= ATOM_RATIO * beside) & _has_few_peers(counts)


def _has_few_peers(counts: PerValue) -> Bool[np.ndarray, " values"]:
    """Two or three common values make no lattice. Nor is a pile at either end of the data a heap,
    since rounding would have brought rows to it from one side only."""
    rank = min(LEAST_RUN, len(counts))
    has_few = counts * PEER_SHARE > np.partition(counts, -rank)[-rank]
    has_few[[0, -1]] = True
    return has_few


def _peel_heaps(
    values: PerValue, counts: PerValue, is_atom: np.ndarray
) -> tuple[PerValue, list[Layer]]:
    """The counts that are left once the heaps are off, and the heaps, from the coarsest down."""
    remaining = counts.copy()
    layers = []
    for _ in range(HEAP_LAYERS):
        kept = np.flatnonzero((remaining > 0) & ~is_atom)
        found = heaps.coarsest(values[kept], remaining[kept])
        if found is None:
            break
        sites = kept[found.sites]
        layer = Layer(np.zeros(len(values)), np.zeros((2, len(values))))
        layer.shares[sites] = found.excess / counts[sites]
        gaps = np.diff(np.pad(values[sites], 2, "reflect", reflect_type="odd"))
        layer.reach[:, sites], _ = _cells(*_by_side(gaps))
        layers.append(layer)
        remaining[sites] -= found.excess
    return remaining, layers


def _to_peers(
    values: PerValue, counts: PerValue, is_atom: np.ndarray
) -> tuple[Sides, Bool[np.ndarray, " values"]]:
    """The reach of each value's cell, and whether it is that of an even lattice."""
    least = np.where(_has_few_peers(counts), 0, PEER_SHARE * counts)
    peers = nearest(counts, least)
    gaps = distances(values, peers)
    beyond = abs(
        np.append(values, np.inf)[nearest(counts, least, peers)] - np.append(values, 0)[peers]
    )
    reach, is_even = _cells(gaps, beyond)
    # A lattice's cells hold no other value, unless that is so rare as to be a slip.
    is_even &= gaps.min(0) < 2 * distances(values, nearest(counts, counts / ATOM_RATIO)).min(0)

    is_peerless = is_atom | (PEER_SHARE * counts > np.sort(counts)[-2:][0])
    for index in np.flatnonzero(is_peerless):
        width = atom_width(values, np.where(is_peerless, 0, counts), values[index])
        reach[:, index] = width / 2
        is_even[index] &= gaps[:, index].min() < 2 * width
    is_tied = counts > 1
    return np.where(is_tied, reach, 0), is_even & is_tied & ~is_atom


def _to_neighbours(values: PerValue, unit: float) -> tuple[Sides, Bool[np.ndarray, " values"]]:
    """The reach of a cell that ends halfway to the next values, however rare they are, and whether
    it is that of an even lattice with about this unit."""
    gaps = np.pad(np.diff(values), 2, constant_values=np.inf)
    reach, is_even = _cells(*_by_side(gaps))
    return reach, is_even & (reach.sum(0) > unit / 2)


def _by_side(gaps: Float[np.ndarray, " gaps"]) -> tuple[Sides, Sides]:
    """Each value's own gaps and the next ones out, from all the gaps with two more at each end."""
    return np.stack([gaps[1:-2], gaps[2:-1]]), np.stack([gaps[:-3], gaps[3:]])


def _cells(gaps: Sides, beyond: Sides) -> tuple[Sides, Bool[np.ndarray, " values"]]:
    """From the gaps to each value's peers and from those to the next, its reach, and whether the
    four are even.

    A converted unit that was rounded again is even only to a factor of two, so there each edge is
    the mean of the four values around it. Elsewhere the rounding is no coarser than the least gap.
    """
    four = np.vstack([gaps, beyond])
    least = four.min(0)
    is_even = np.where(np.isfinite(four), four, 0).max(0) < 2.01 * least
    gaps = np.where(np.isfinite(gaps), gaps, gaps.min(0))
    beyond = np.where(np.isfinite(beyond), beyond, gaps)
    return np.where(is_even, (2 * gaps + beyond - gaps[::-1]) / 4, least / 2), is_even


def atom_width(values: PerValue, others: PerValue, atom: float) -> float:
    """Slight beside the spread of the other rows, and clear of nearly all of them, but no finer
    than the column's last digit."""
    quartiles = weighted_quantiles(values[others > 0], others[others > 0], np.array([0.25, 0.75]))
    order = np.argsort(abs(values - atom))
    reached = np.searchsorted(np.cumsum(others[order]), ATOM_SHARE * others.sum())
    clearance = abs(values[order[reached]] - atom)
    return max(min(ATOM_WIDTH * np.ptp(quartiles), clearance), np.diff(values).min())
