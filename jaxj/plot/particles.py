"""Marginals for a picture, from weighted points that stand for a density.

An exact marginal costs a slice through the whole mesh at each point, which for pairs above two
dimensions takes many seconds. One set of points serves every panel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxj.density import Density
from jaxj.density.mesh_law import tail_of
from jaxj.mesh.integrals import corner_heights
from jaxj.plot.grid import GridDensity
from jaxj.special.integrals import log_J_and_mean
from jaxj.statistics.groups import weighted_quantiles
from jaxj.statistics.kronecker import kronecker

_POINTS = 2**20
_BY_MASS = 0.25  # of the cells, which resolve a narrow bulk. The rest are spread by length
_GROWTH = 1.15  # from one cell of a tail to the next
_GUIDES = 2**15  # of the points, which are enough to place the cells
_THIN = 0.5  # a pair is sheared if that leaves less than this share of its spread

Column = Float[np.ndarray, " n"]


class Fineness(NamedTuple):
    """The cells along each side of a panel, the blur in cells, and the mass beyond each end."""

    cells: int
    blur: float
    tail: float

    def blurred(self, amounts: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
        """Reflected at the ends, where there may be a bound."""
        return ndimage.gaussian_filter(amounts, self.blur, mode="reflect")


# At a normal law's mode the blur is 0.07 deviations. With less, contours fray.
_FINE = Fineness(256, 3.5, 5e-5)


class _Cells(NamedTuple):
    edges: Float[np.ndarray, " edges"]
    of_point: Int[np.ndarray, " n"]  # counted from one, with a cell beyond each end

    @classmethod
    def of(cls, column: Column, weights: Column, body: int, fineness: Fineness) -> "_Cells":
        """The first `body` points place them. A few ever wider ones go on through a tail."""
        shares = np.linspace(fineness.tail, 1 - fineness.tail, fineness.cells // 8)
        quantiles = _quantiles(column[:body], weights[:body], shares)
        lengths = (quantiles - quantiles[0]) / np.ptp(quantiles)
        measure = _BY_MASS * shares + (1 - _BY_MASS) * lengths
        edges = np.interp(
            np.linspace(measure[0], measure[-1], fineness.cells + 1), measure, quantiles
        )
        if body < len(column):
            first, last = _quantiles(column, weights, shares[[0, -1]])
            below = edges[0] - _widening(edges[1] - edges[0], edges[0] - first)
            above = edges[-1] + _widening(edges[-1] - edges[-2], last - edges[-1])
            edges = np.concatenate([below[::-1], edges, above])
        return cls(edges, np.searchsorted(edges, column))

    def centres(self) -> Float[np.ndarray, " cells"]:
        """The outer ones are moved to the ends, so that a picture reaches a bound."""
        inner = (self.edges[1:-2] + self.edges[2:-1]) / 2
        return np.concatenate([self.edges[:1], inner, self.edges[-1:]])


class Particles(NamedTuple):
    columns: Float[np.ndarray, "d n"]
    weights: Column
    cells: list[_Cells]
    body: int  # how many of the points are the mesh's. The rest are the tail's
    fineness: Fineness

    @classmethod
    def of(cls, law: Density) -> "Particles":
        """By importance sampling in each simplex, from a low-discrepancy sequence.

        The shares of the points follow a root of the masses, so the outer contours are smooth too.
        """
        chart = law.mesh.chart
        heights = corner_heights(chart, np.asarray(law.values, float))
        log_masses, means = log_J_and_mean(heights)
        expected = np.exp(0.7 * log_masses)
        expected *= _POINTS / expected.sum()
        counts = np.diff(np.round(np.cumsum(expected)), prepend=0).astype(int)

        def for_points(of_simplices: np.ndarray) -> np.ndarray:
            return of_simplices.T.repeat(counts, -1)

        # Exponentials with these means, divided by their sum, are close to the simplex's own law.
        corners = heights.shape[1]
        exponentials = -np.log(kronecker(counts.sum(), corners))
        scaled = for_points(means) * exponentials
        total = scaled.sum(0)
        barycentric = scaled / total
        with np.errstate(divide="ignore"):
            constants = np.log(means).sum(1) - np.log(expected)
        log_ratios = corners * np.log(exponentials.sum(0) / total) + for_points(constants)
        weights = np.exp((for_points(heights) * barycentric).sum(0) + log_ratios)
        weights /= weights.sum()
        places = chart.vertices().T[:, chart.simplices]
        columns = np.array([(for_points(each) * barycentric).sum(0) for each in places])
        body = len(weights)
        if (tail := tail_of(law)) is not None:
            points, log_masses = tail.on().rule()
            columns = np.hstack([columns, points.T])
            weights = np.append((1 - law.tail_weight) * weights, np.exp(log_masses))
        cells = [_Cells.of(column, weights, body, _FINE) for column in columns]
        return cls(columns, weights, cells, body, _FINE)

    @classmethod
    def of_draws(cls, columns: Float[np.ndarray, "d n"], fineness: Fineness) -> "Particles":
        count = columns.shape[1]
        weights = np.full(count, 1 / count)
        cells = [_Cells.of(column, weights, count, fineness) for column in columns]
        return cls(columns, weights, cells, count, fineness)

    def box(self) -> Float[np.ndarray, "2 d"]:
        return np.transpose([cells.edges[[0, -1]] for cells in self.cells])

    def curve(self, axis: int) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """Points along an axis, and the marginal log-density there."""
        cells = self.cells[axis]
        masses = np.bincount(cells.of_point, self.weights, len(cells.edges) + 1)[1:-1]
        with np.errstate(divide="ignore"):
            return cells.centres(), np.log(self.fineness.blurred(masses) / self._widths(cells))

    def pair(self, first: int, second: int) -> GridDensity:
        """The cells follow a thin ridge, which would otherwise be blurred or break into beads."""
        x, y = self.columns[[first, second]]
        slope = self._slope(x, y)
        across = self.cells[first]
        along = (
            _Cells.of(y - slope * x, self.weights, self.body, self.fineness)
            if slope
            else self.cells[second]
        )
        rows, side = len(across.edges) + 1, len(along.edges) + 1
        masses = np.bincount(across.of_point * side + along.of_point, self.weights, rows * side)
        masses = self.fineness.blurred(masses.reshape(rows, side)[1:-1, 1:-1])
        grid_x, grid_y = np.meshgrid(across.centres(), along.centres(), indexing="ij")
        areas = np.outer(self._widths(across), self._widths(along))
        return GridDensity.of(grid_x, grid_y + slope * grid_x, masses, areas)

    def _widths(self, cells: _Cells) -> Float[np.ndarray, " cells"]:
        return self.fineness.blurred(np.diff(cells.edges))

    def _slope(self, x: Column, y: Column) -> float:
        """Of the ridge, or zero if there is none."""
        x, y, weights = (each[: self.body] for each in (x, y, self.weights))
        covariance = np.cov(_guides(x), _guides(y), aweights=_guides(weights))
        slope = covariance[0, 1] / covariance[0, 0]
        quartiles = np.array([0.25, 0.75])
        thin, whole = (np.ptp(_quantiles(z, weights, quartiles)) for z in (y - slope * x, y))
        return float(slope) if thin < _THIN * whole else 0.0


def _widening(first: float, reach: float) -> Float[np.ndarray, " edges"]:
    """The distances of edges that go as far as `reach`, from a cell that is `first` wide."""
    count = int(np.log1p(max(reach, 0) / first * (_GROWTH - 1)) / np.log(_GROWTH))
    distances = np.cumsum(_GROWTH ** np.arange(count))
    return distances * reach / distances.max(initial=1)


def _guides(column: Column) -> Float[np.ndarray, " some"]:
    return column[:: 1 + len(column) // _GUIDES]


def _quantiles(
    column: Column, weights: Column, shares: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    values = _guides(column)
    order = values.argsort()
    return weighted_quantiles(values[order], _guides(weights)[order], shares)
