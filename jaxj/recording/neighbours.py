"""Finding, among a column's distinct values, the nearest that are at least so common."""

import numpy as np
from jaxtyping import Float, Int

PerValue = Float[np.ndarray, " values"]
Sides = Float[np.ndarray, "2 values"]  # below and above


def nearest(
    counts: PerValue, least: PerValue, starts: Int[np.ndarray, "2 values"] | None = None
) -> Int[np.ndarray, "2 values"]:
    """The index of the nearest value on each side whose count is `least` or more.

    It is −1 or `len(counts)` if there is none. The search goes outward from each value, or from
    its `starts`.
    """
    last = len(counts) - 1
    below, above = (np.arange(len(counts)),) * 2 if starts is None else starts
    return np.stack([last - _next(counts[::-1], least, last - below), _next(counts, least, above)])


def distances(values: PerValue, indices: Int[np.ndarray, "2 values"]) -> Sides:
    """How far off the results of `nearest` are. Infinitely far, where there is none."""
    return abs(np.append(values, np.inf)[indices] - values)


def _next(counts: PerValue, least: PerValue, starts: np.ndarray) -> Int[np.ndarray, " values"]:
    """By skipping runs of 2ᵏ values whose largest count is too small, from the longest down."""
    total = len(counts)
    maxima = [np.append(counts, np.inf)]
    for level in range(total.bit_length()):
        ahead = np.minimum(np.arange(total + 1) + 2**level, total)
        maxima.append(np.maximum(maxima[-1], maxima[-1][ahead]))
    places = np.minimum(starts + 1, total)
    for level in reversed(range(len(maxima))):
        places += 2**level * (maxima[level][places] < least)
    return places
