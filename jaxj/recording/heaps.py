"""Heaps: evenly spaced values that stand above those between them.

Their excess is rows that were rounded more coarsely than the rest (Heitjan and Rubin 1990).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.recording.neighbours import PerValue, distances, nearest

# A value's peers have at least this share of its count. Neighbours on a lattice nearly always do,
# and the stray values between them do not.
PEER_SHARE = 0.25
# So many values, evenly spaced, are rounding. Two or three are as likely to be atoms.
LEAST_RUN = 4
# A heap stands above its neighbours by this factor, which a trend in the density does not give.
HEAP_RATIO = 1.15
# Of the heaps' spacing, within which a heap has no rival. Chance peaks have nearer ones.
HEAP_ISOLATION = 1 / 3
# By which the gaps between heaps may differ. Favourite prices are even only roughly.
HEAP_EVENNESS = 0.02
# Of the rows at the evenly spaced values, that must be on a heap.
HEAP_MAJORITY = 2 / 3
# Of the commonest value between two heaps, that the finer rounding's values reach.
BACKGROUND_SHARE = 2 / 3

Sites = Int[np.ndarray, " sites"]


class Heaps(NamedTuple):
    """Which values are heaps, and how many rows each has beyond the finer rounding's."""

    sites: Sites
    excess: Float[np.ndarray, " sites"]


def coarsest(values: PerValue, counts: PerValue) -> Heaps | None:
    """The most widely spaced heaps, if there are any."""
    # A count stands above another that falls short of it by a factor, and by 2 standard errors.
    rivals = nearest(counts, (counts - 2 * counts**0.5) / HEAP_RATIO)
    isolation = distances(values, rivals).min(0)
    stands_out = (abs(rivals - np.arange(len(values))) > 1).all(0)
    peaks = np.flatnonzero(stands_out & np.isfinite(isolation))
    anchors = peaks[np.argsort(-counts[peaks])[: 2 * LEAST_RUN]]
    for anchor in anchors[np.argsort(-isolation[anchors])]:
        sites = _every(isolation[anchor], anchor, values, counts)
        is_heap = stands_out[sites] & (isolation[sites] > HEAP_ISOLATION * isolation[anchor])
        if _are_regular(values[sites], counts[sites], is_heap):
            return Heaps(sites, (counts[sites] - _background(values, counts, sites)).clip(0))
    return None


def _every(spacing: float, anchor: int, values: PerValue, counts: PerValue) -> Sites:
    """The commonest value about every `spacing` from the anchor, for as long as there is one.

    A converted unit that was rounded again is uneven by up to a quarter.
    """
    sites = [anchor]
    for direction in -1, 1:
        site = anchor
        while True:
            target = values[site] + direction * spacing
            start, end = np.searchsorted(values, [target - spacing / 4, target + spacing / 4])
            if start == end:
                break
            site = start + np.argmax(counts[start:end] - abs(values[start:end] - target) / spacing)
            sites.append(site)
    return np.sort(sites)


def _are_regular(places: np.ndarray, counts: np.ndarray, is_heap: np.ndarray) -> bool:
    """Favourite values, such as prices, stand out too, but at no fixed spacing."""
    gaps = np.diff(places)[is_heap[1:] & is_heap[:-1]]
    if len(gaps) < LEAST_RUN - 1:
        return False
    is_even = abs(gaps / np.median(gaps) - 1) < HEAP_EVENNESS
    return bool(is_even.mean() >= 0.5 and np.average(is_heap, weights=counts) > HEAP_MAJORITY)


def _background(values: PerValue, counts: PerValue, sites: Sites) -> Float[np.ndarray, " sites"]:
    """The count that the finer rounding gives each site: none, if it is off that lattice."""
    others = counts.copy()
    others[sites] = 0
    tallest = np.maximum.reduceat(others, np.append(0, sites))  # before each site, and after all

    def beside(least: Float[np.ndarray, "2 sites"]) -> Int[np.ndarray, "2 sites"]:
        every = np.ones((2, len(counts)))
        every[:, sites] = least.clip(1 / 2)
        return np.stack([nearest(others, every[side])[side, sites] for side in range(2)])

    padded = np.append(counts, 0)
    levels = padded[beside(BACKGROUND_SHARE * np.stack([tallest[:-1], tallest[1:]]))]
    neighbours = beside(PEER_SHARE * levels.min(0, keepdims=True))
    is_inner = levels.all(0)
    neighbours = np.where(is_inner, neighbours, sites)
    spacings = distances(values, nearest(counts, counts * PEER_SHARE))
    spacing = np.minimum(spacings[0, neighbours[0]], spacings[1, neighbours[1]])
    room = (np.diff(values[neighbours], axis=0)[0] / spacing - 1).clip(0, 1)
    is_end = (sites == 0) | (sites == len(values) - 1)
    return np.where(is_end, counts[sites], room * levels.prod(0) ** 0.5)
