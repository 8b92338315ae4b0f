"""Where a fit is short of resolution, and how much a finer mesh would gain there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import add_up
from jaxj.geometry.bisection import Bisection, PerSimplex
from jaxj.geometry.facets import Stencils
from jaxj.geometry.simplices import fineness
from jaxj.mesh import integrals
from jaxj.mesh.chart import Chart
from jaxj.mesh.location import Location
from jaxj.penalized.domain.statistics import SampleStatistics

# Times what a smooth law would lose to a mesh. A fit is smoothed and real patterns are rough, so
# its bends understate the loss.
UNSEEN_DETAIL = 4.0
# For each row, that one hinge can stand for. Past it ψ dives into a gap, where no rows are.
MOST_LOSS = 0.4
# The loss falls as this power of a simplex's size. It is 4 once a smooth law is resolved, and a
# forecast that took that for granted would need more fits.
LOSS_EXPONENT = 2.5
# Points' worth of belief that a simplex's rows fill it evenly. It refines the flanks of a cluster,
# and the places that a large sample's sketch has missed.
VOLUME_POINTS = 2.0
# The log-likelihood that a bisection must be expected to gain. Less buys little with much time.
SIMPLEX_PRICE = 0.1


def losses(chart: Chart, stencils: Stencils, values: Float[np.ndarray, " v"]) -> PerSimplex:
    """Each simplex's part of the mean log-likelihood that is lost because ψ is linear on it.

    A row loses half the squared error of the true log-density's best linear stand-in. For a
    parabola on an even line, that is 1/240 of the squared distance of a hinge's values from a line.
    It grows about as d (d + 1).
    """
    dim = chart.dim
    sides = chart.topology.hinges.ravel() // (dim + 1)
    count = len(chart.simplices)
    squared_distances = stencils.bends(values) ** 2 / (stencils.weights**2).sum(1)
    if_smooth = squared_distances * dim * (dim + 1) / 480
    by_hinge = np.minimum(UNSEEN_DETAIL * if_smooth, MOST_LOSS)
    totals = add_up(np.repeat(by_hinge, 2), sides, count)
    by_row = totals / np.bincount(sides, minlength=count).clip(1)
    return np.exp(integrals.log_masses(chart, values)) * by_row


def worth_cutting(losses: PerSimplex, dim: int) -> PerSimplex:
    """The losses of the simplices whose bisection would repay its price, and zero for the rest."""
    gains = losses * (1 - 0.5 ** (LOSS_EXPONENT / dim))
    return np.where(gains > SIMPLEX_PRICE, losses, 0)


class Forecast(NamedTuple):
    """The log-likelihood that is lost on the pieces into which a fitted mesh is being cut.

    Attributes:
        first: The losses on that mesh.
        generations: Those of its simplices.
        depths: How many more times each may be halved.
        points: Where the statistics's points are on it.
        weights: Theirs, which average one.
    """

    first: PerSimplex
    generations: Int[np.ndarray, " simplices"]
    depths: PerSimplex
    points: Location
    weights: Float[np.ndarray, " n"]

    @classmethod
    def of(
        cls, grid: Bisection, chart: Chart, losses: PerSimplex, statistics: SampleStatistics
    ) -> "Forecast":
        """`chart` is that of the grid's mesh."""
        homes, barycentric = chart.locate(chart.query(statistics.points.means))
        weights = np.where(homes >= 0, len(homes) * statistics.points.shares, 0)
        points = Location(homes.clip(0), barycentric)
        depths = _depths(chart, points.simplex, weights, statistics)
        losses = losses * _shares_in_focus(chart, points.simplex, weights, statistics)
        return cls(np.where(depths >= 1, losses, 0), grid.generations, depths, points, weights)

    def losses(self, grid: Bisection) -> PerSimplex:
        """A piece's share of its ancestor's rows is its share of the points, shrunk toward its
        share of the volume."""
        ancestors = grid.ancestors
        counts = add_up(self.weights, self.points.simplex, len(self.first))
        volumes = 0.5 ** self._halvings(grid)
        prior = VOLUME_POINTS
        shares = (grid.loads() + prior * volumes) / (counts[ancestors] + prior)
        return self.first[ancestors] * shares * volumes ** (LOSS_EXPONENT / grid.dim)

    def priorities(self, grid: Bisection) -> PerSimplex:
        """The losses of the pieces that may be cut again."""
        return np.where(
            self._halvings(grid) + 1 <= self.depths[grid.ancestors], self.losses(grid), 0
        )

    def _halvings(self, grid: Bisection) -> Int[np.ndarray, " simplices"]:
        return grid.generations - self.generations[grid.ancestors]


def _shares_in_focus(
    chart: Chart,
    homes: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    statistics: SampleStatistics,
) -> PerSimplex | float:
    """Of each simplex's rows, those whose boxes are narrower than it. Only they gain from a cut."""
    if statistics.imputation is None:
        return 1.0
    widths = statistics.imputation.widths
    spans = _spans(chart, chart.simplices[homes[-len(widths) :]], widths)
    is_wide = np.append(np.zeros(len(homes) - len(widths)), spans > 1)
    loads, wide = (
        add_up(each, homes, len(chart.simplices)) for each in (weights, weights * is_wide)
    )
    return 1 - (wide + 1e-6 * wide.sum() / loads.sum()) / (loads + 1e-6)


def _depths(
    chart: Chart,
    homes: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    statistics: SampleStatistics,
) -> PerSimplex:
    """The evidence cannot judge a simplex that is narrower than its rows' cells, where a needle on
    a node of their quadrature would gain. Nor can it beside an atom, where it gains without end."""
    simplices = chart.simplices
    count = len(simplices)
    depths = np.full(count, np.inf)
    if statistics.widths is not None:
        loads = add_up(weights, homes, count)
        totals = np.column_stack(
            [add_up(weights * each, homes, count) for each in statistics.widths.T]
        )
        # An empty simplex takes after the whole sample.
        widths = (totals + 1e-6 * totals.sum(0) / loads.sum()) / (loads[:, None] + 1e-6)
        with np.errstate(divide="ignore"):
            depths = -chart.dim * np.log2(_spans(chart, simplices, widths))
    if statistics.is_atom is None:
        return depths
    touches_atom = np.zeros(len(chart.topology.twins), bool)
    touches_atom[simplices[homes[statistics.is_atom]]] = True
    return np.where(touches_atom[simplices].any(1), 0, depths)


def _spans(
    chart: Chart, simplices: Int[np.ndarray, "n corners"], widths: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, " n"]:
    """How many times each simplex would fit across a box of these widths."""
    per_length = fineness(chart.vertices()[simplices])
    if chart.is_embedded:  # a simplex may be level along an axis
        per_length = np.where(per_length > 0, per_length, np.inf).min(1, keepdims=True)
    return (chart.lengths_of(widths) * per_length).max(1)
