"""The likelihood of censored rows on a line, for a log-density that is linear on a fine grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.data.boxes import Boxes
from jaxj.log_concave.solver.active_set import at_ends, pairs
from jaxj.log_concave.solver.integrals import corner_masses
from jaxj.special.integrals import rough_second_derivatives

# A knot can lie between the rows' ends, so their gaps are cut into at least so many cells in all.
# What is then lost falls as the square of this, and is about 1e-6 in the mean log-likelihood.
_CELLS = 600
_FAR = 1e4  # ranges of the data, to the last point of an exponential tail

PerPoint = Float[np.ndarray, " points"]
PerRow = Float[np.ndarray, " rows"]


class Grid(NamedTuple):
    """Points in order, among which are all the rows' ends.

    Attributes:
        x: The points.
        unit: The length in which `lengths` and log-densities are measured.
        exact: The share of the rows that is exactly at each point.
        first: The point at which each other row begins.
        last: That at which it ends.
        shares: Their shares.
        may_be_cured: Whether each of them allows the mass at infinity.
    """

    x: PerPoint
    unit: float
    exact: PerPoint
    first: Int[np.ndarray, " rows"]
    last: Int[np.ndarray, " rows"]
    shares: PerRow
    may_be_cured: Bool[np.ndarray, " rows"]

    @classmethod
    def of(cls, boxes: Boxes, cure: bool) -> "Grid":
        """With a cure, that takes all the mass past the last end, and there is no tail."""
        low, high = boxes.low[:, 0], boxes.high[:, 0]
        ends = np.unique([low, high])
        ends = ends[np.isfinite(ends)]
        gaps, extent = np.diff(ends), np.ptp(ends)
        parts = np.ceil(_CELLS * np.maximum(gaps / extent, 1 / len(gaps))).astype(int)
        places = np.append(0, np.cumsum(parts))
        x = np.unique(np.interp(np.arange(places[-1] + 1), places, ends))
        if np.isinf(low).any():
            x = np.append(x[0] - _FAR * extent, x)
        if np.isinf(high).any() and not cure:
            x = np.append(x, x[-1] + _FAR * extent)
        first, last = np.searchsorted(x, [low, high]).clip(0, len(x) - 1)
        shares = boxes.weights / boxes.weights.sum()
        is_exact = low == high
        exact = np.bincount(first[is_exact], shares[is_exact], len(x))
        others = (part[~is_exact] for part in (first, last, shares, np.isinf(high) & cure))
        return cls(x, float(boxes.centre_and_spread()[1][0]), exact, *others)

    @property
    def lengths(self) -> Float[np.ndarray, " cells"]:
        return np.diff(self.x) / self.unit

    def at(self, heights: PerPoint, cured: float) -> "Likelihood":
        corners = corner_masses(self.lengths, pairs(heights))
        masses = corners.sum(1)
        mode = int(heights.argmax())
        chances = self.sums(masses, mode) + cured * self.may_be_cured
        value = self.exact @ heights + self.shares @ np.log(chances) + 1 - masses.sum() - cured
        return Likelihood(self, float(value), corners, mode, chances)

    def sums(
        self, amounts: Float[np.ndarray, "cells *k"], mode: int
    ) -> Float[np.ndarray, "rows *k"]:
        """Over each row's cells. Each side of the mode is summed from its tail, to keep digits."""
        totals = np.zeros((2, len(self.x), *amounts.shape[1:]))
        np.cumsum(amounts, 0, out=totals[0, 1:])
        np.cumsum(-amounts[::-1], 0, out=totals[1, -2::-1])
        side = (self.last > mode).astype(int)
        return totals[side, self.last] - totals[side, self.first]

    def spread(self, amounts: PerRow, mode: int) -> Float[np.ndarray, " cells"]:
        """The transpose of `sums`. Its rounding falls on cells that are further from the mode."""

        def changes(amounts: PerRow) -> PerPoint:
            count = len(self.x)
            return np.bincount(self.first, amounts, count) - np.bincount(self.last, amounts, count)

        is_right = self.last > mode
        rightward = np.cumsum(changes(amounts * is_right))[:-1]
        return rightward - np.cumsum(changes(amounts * ~is_right)[::-1])[-2::-1]


class Likelihood(NamedTuple):
    """The mean log-likelihood at one log-density, plus one, less the total mass."""

    grid: Grid
    value: float
    corners: Float[np.ndarray, "cells 2"]
    mode: int
    chances: PerRow

    def surplus(self) -> Float[np.ndarray, " cells"]:
        """The rate at which it rises with each cell's mass."""
        return self.grid.spread(self.grid.shares / self.chances, self.mode) - 1

    def gradient(self) -> tuple[PerPoint, float]:
        """In the heights, and in the mass at infinity."""
        grid = self.grid
        in_heights = grid.exact + at_ends(*(self.surplus()[:, None] * self.corners).T)
        return in_heights, float((grid.shares / self.chances) @ grid.may_be_cured - 1)

    def information(
        self, basis: Float[np.ndarray, "points k"]
    ) -> tuple[Float[np.ndarray, "k+1 k+1"], Float[np.ndarray, " k+1"]]:
        """Minus the Hessian in these functions and the mass at infinity, and a scale for each.

        A cell is either short or a tail, so its second derivatives need no further integral.
        """
        grid = self.grid
        left, right = basis[:-1], basis[1:]
        gradients = self.corners[:, :1] * left + self.corners[:, 1:] * right
        scores = np.column_stack([grid.sums(gradients, self.mode), grid.may_be_cured])
        scores *= (grid.shares**0.5 / self.chances)[:, None]
        matrix = scores.T @ scores
        cells = rough_second_derivatives(self.corners)
        scales = (
            np.append(at_ends(cells[:, 0, 0], cells[:, 1, 1]) @ basis**2, 1) + matrix.diagonal()
        )
        cells = cells * self.surplus()[:, None, None]
        cross = left.T @ (cells[:, 0, 1:] * right)
        own = basis.T @ (at_ends(cells[:, 0, 0], cells[:, 1, 1])[:, None] * basis)
        matrix[:-1, :-1] -= own + cross + cross.T
        return matrix, scales
