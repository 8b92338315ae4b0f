"""One coordinate of the data: how far a mesh should reach along it, and where to cut it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.penalized.penalties.reference import TAIL_ROWS
from jaxj.statistics.groups import weighted_quantiles

# How far the mesh goes past the last row, in that scale: at a cliff, and how that grows as the tail
# thins. New points fall outside a shorter mesh. In a longer one ψ must bend to make a cliff.
REACH = 0.5, 4.0
# The last rows' spread, over a uniform law's: below the first they stop short, and the mesh ends
# one gap past them. Above the second they thin out.
CLIFF = 1.4, 2.0
# Times √n, the rows that decide that. With fewer, a uniform sample often seems to thin out.
CLIFF_ROOTS = 1.5
# Rows, about which no cliff can be told from a tail, and a tail is the safer guess.
FEW_FOR_A_CLIFF = 30
# Over n, how much further it may go in a small sample, which leaves more beyond its extremes.
SMALL_SAMPLE_REACH = 24

Ends = Float[np.ndarray, " 2"]


class Grading(NamedTuple):
    """How closely to cut an axis."""

    quantiles: int  # knots are about as close as this many are
    probes: int  # further quantiles, which ask for knots only where the data are far denser
    growth: float  # of the spacing, with distance from those
    finest: float  # spacing over distance from the median, which the dtype still resolves


class Axis(NamedTuple):
    """The values in order, and their weights."""

    values: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, values: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"]) -> "Axis":
        order = np.argsort(values)
        return cls(values[order], weights[order])

    def quantiles(self, *p: float) -> Float[np.ndarray, " q"]:
        return weighted_quantiles(self.values, self.weights, np.array(p))

    def reach(
        self, extremes: Ends, size: float, dim: int, is_piled: Bool[np.ndarray, " 2"]
    ) -> Ends:
        """The ends of the mesh: the further past the extremes, the sparser the last rows are.

        Where the data stop short, so does the mesh, and then ψ need not bend down to make a cliff.
        Where they pile up in their last cell it must bend, or it would rise to its far edge.
        """
        outermost = self.values[[0, -1]]
        tail = min(TAIL_ROWS / min(size, len(self.values)), 0.5)
        spreads = abs(self.quantiles(tail, 1 - tail) - outermost)
        lower_quartile, median, upper_quartile = self.quantiles(0.25, 0.5, 0.75)
        least = max((upper_quartile - lower_quartile) / 2, 1e-9 * np.ptp(extremes))
        distances = np.maximum(abs(outermost - median), least)
        most = (1 + SMALL_SAMPLE_REACH / size) / dim**0.5  # empty space costs more as d grows
        sparseness = spreads / distances
        at_a_cliff, growth = REACH
        one_gap = sparseness / (tail * min(size, len(self.values)))
        further = sparseness * (at_a_cliff + growth * sparseness) - one_gap
        thinning = np.where(is_piled, 1, self._thinning(size, dim, distances))
        shares = np.clip(one_gap + thinning * further, 1e-6, most)
        return extremes + np.array([-1, 1]) * shares * distances

    def _thinning(self, size: float, dim: int, distances: Ends) -> Ends:
        """From 0 at an end where the rows are as dense as on their whole side, to 1 in a tail."""
        share = min(CLIFF_ROOTS / size**0.5, 0.25)
        spreads = abs(self.quantiles(share, 1 - share) - self.values[[0, -1]])
        ratios = spreads / (2 * share * distances) + (FEW_FOR_A_CLIFF * dim**2 / size) ** 2
        return np.interp(ratios, CLIFF, [0, 1])

    def spans(self, count: int) -> Float[np.ndarray, "2 count"]:
        """The middle and the length of each of `count` intervals of equal weight."""
        quantiles = self.quantiles(*((np.arange(count + 1) + 0.5) / (count + 1)))
        return np.array([(quantiles[1:] + quantiles[:-1]) / 2, np.diff(quantiles)])

    def knots(self, ends: Ends, grading: Grading, longest: float) -> Float[np.ndarray, " k"]:
        """The spacing grows in proportion to the distance from dense data, so any ratio of scales
        costs only its logarithm in knots."""
        if self.quantiles(0.5) > ends.mean() + 1e-9 * np.ptp(ends):
            # The march starts from the nearer end, so mirrored values get mirrored knots.
            mirrored = Axis(-self.values[::-1], self.weights[::-1])
            return -mirrored.knots(-ends[::-1], grading, longest)[::-1]
        count, probes, growth, finest = grading
        wishes = [self.spans(count)]
        if probes > count:
            wishes.append(self.spans(probes) * [[1], [2 * probes / count]])
        places, spacings = np.hstack(wishes)
        spacings = spacings.clip(1e-12 * np.ptp(ends))
        from_median = abs(places - self.quantiles(0.5)) + np.median(spacings)
        spacings = np.maximum(spacings, finest * from_median)

        marched = [ends[0]]
        while marched[-1] < ends[1]:
            ahead = places - marched[-1]
            approaching = (spacings + growth * ahead) / (1 + growth)
            allowed = np.where(ahead > 0, approaching, spacings - growth * ahead)
            marched.append(marched[-1] + min(np.maximum(allowed, spacings).min(), longest))
        steps = np.arange(len(marched))
        length = np.interp(ends[1], marched, steps)
        even = np.linspace(0, length, max(int(np.ceil(length - 1e-6)), 1), endpoint=False)
        return np.append(np.interp(even, steps, marched), ends[1])
