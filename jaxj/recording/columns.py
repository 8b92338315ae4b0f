"""What each tied value of one column stands for.

A tied value stands for a cell that reaches halfway to its peers: the nearest values that are
about as common. On a lattice, even or not, those are its neighbours. For a heap they are the next
heaps, and only its excess over the values between has that wider cell. A value with no peers is
an atom.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj import _tuning as tuning
from jaxj.recording import heaps
from jaxj.recording.neighbours import PerValue, Sides, distances, nearest
from jaxj.statistics.groups import weighted_quantiles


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
        layers = _peel(values, counts, towers)
        is_atom = towers & (counts >= tuning.ATOM_SHARE * counts.sum())
        unit, is_tile = _lattice(values, np.where(towers, 0, counts * layers[0].shares), layers[0])
        return cls(values, of_point, counts, layers, is_atom, unit, is_tile)

    @property
    def is_exact(self) -> bool:
        return not any(layer.reach.any() for layer in self.layers)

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


def _lattice(values: PerValue, counts: PerValue, finest: Layer) -> tuple[float, np.ndarray]:
    """`Column.unit` and `Column.is_tile`."""
    below, above = finest.reach
    is_even = (below > 0) & (abs(below - above) < 0.21 * finest.widths)  # as 2 is to 3
    is_even &= finest.widths < 2 * distances(values, nearest(counts, counts / 20)).min(0)
    is_even &= counts > 0
    if counts @ is_even <= counts.sum() / 2:
        return 0.0, finest.widths == 0
    return typical(finest.widths[is_even], counts[is_even]), is_even | (finest.widths == 0)


def _towers(counts: PerValue) -> Bool[np.ndarray, " values"]:
    """Values that tower over their neighbours, and have too few peers to be rounding."""
    if len(counts) <= 2 * tuning.LEAST_RUN:  # the column is coarse, not continuous with atoms
        return np.zeros(len(counts), bool)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 3, "reflect"), 7)
    beside = np.maximum(np.sort(windows, axis=1)[:, 3], np.minimum(windows[:, 2], windows[:, 4]))
    return (counts >= tuning.ATOM_RATIO * beside) & _has_few_peers(counts)


def _has_few_peers(counts: PerValue) -> Bool[np.ndarray, " values"]:
    """Two or three common values make no lattice. Nor is a pile at either end of the data a heap,
    since rounding would have brought rows to it from one side only."""
    rank = min(tuning.LEAST_RUN, len(counts))
    has_few = counts * tuning.PEER_SHARE > np.partition(counts, -rank)[-rank]
    has_few[[0, -1]] = True
    return has_few


def _peel(values: PerValue, counts: PerValue, is_atom: np.ndarray) -> tuple[Layer, ...]:
    """Take the heaps off, from the coarsest down, and leave the finest rounding."""
    remaining = counts.copy()
    layers = []
    for _ in range(tuning.HEAP_LAYERS):
        kept = np.flatnonzero((remaining > 0) & ~is_atom)
        found = heaps.coarsest(values[kept], remaining[kept])
        if found is None:
            break
        sites = kept[found.sites]
        layer = Layer(np.zeros(len(values)), np.zeros((2, len(values))))
        layer.shares[sites] = found.excess / counts[sites]
        layer.reach[:, sites] = _halfway(_gaps(values[sites]))
        layers.append(layer)
        remaining[sites] -= found.excess
    kept = remaining > 0
    finest = Layer(remaining / counts, np.zeros((2, len(values))))
    finest.reach[:, kept] = _to_peers(values[kept], remaining[kept], is_atom[kept])
    return finest, *layers


def _to_peers(values: PerValue, counts: PerValue, is_atom: np.ndarray) -> Sides:
    """The reach of each value's cell."""
    least = tuning.PEER_SHARE * counts
    peers = nearest(counts, least)
    peers = np.where(_has_few_peers(counts), nearest(counts, 0 * least), peers)
    least = np.where(_has_few_peers(counts), 0, least)
    gaps = distances(values, peers)
    # Rounding is about as coarse at a value as at its peers, so their own gaps limit its cell.
    beyond = abs(np.append(values, np.inf)[nearest(counts, least, peers)] - np.append(values, 0)[peers])
    reach = _halfway(np.minimum(gaps, tuning.LOPSIDEDNESS * beyond.min(0), where=np.isfinite(gaps), out=gaps))
    gaps = _gaps(values)
    if is_atom.any():
        quartiles = weighted_quantiles(values[~is_atom], counts[~is_atom], np.array([0.25, 0.75]))
        widest = max(tuning.ATOM_WIDTH * np.ptp(quartiles), gaps.min())
        reach[:, is_atom] = np.minimum(gaps.min(0)[is_atom].clip(widest / tuning.ATOM_NARROW), widest) / 2
    return np.where(counts > 1, reach, 0)


def _gaps(values: PerValue) -> Sides:
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return np.stack([gaps[:-1], gaps[1:]])


def _halfway(gaps: Sides) -> Sides:
    """A rounded value lies near the middle of its cell, so a wide gap on one side is empty."""
    nearer = gaps.min(0)
    return np.where(np.isinf(gaps), nearer, np.minimum(gaps, tuning.LOPSIDEDNESS * nearer)) / 2
