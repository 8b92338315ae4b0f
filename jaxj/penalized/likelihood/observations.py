"""The data as a fit sees them, however they were passed."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend.arrays import namespace
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Rows
from jaxj.data.sample import Sample
from jaxj.data.table import Table
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.mesh.kinds import require_flat
from jaxj.penalized.likelihood.censoring import Censoring
from jaxj.penalized.likelihood.rounded import Rounded
from jaxj.penalized.likelihood.summary import (
    PerSimplex,
    Summary,
    by_simplex,
    moments_of,
    occupied,
    summarize_rows,
)
from jaxj.penalized.likelihood.terms import Exact, Likelihood, Scalar, Term, Vector
from jaxj.recording.cells import MAX_NODES, NODES_PER_ROW, Cells
from jaxj.recording.recording import Recording


class Rounding(NamedTuple):
    """Some rows' cells, and each of those rows' share of the sample."""

    cells: Cells
    shares: Float[Any, " rows"]

    def term(self, chart: Chart) -> tuple[Rounded, PerSimplex]:
        """Also returns the rows' moments, with each spread evenly over its cell."""
        cells = self.cells
        nodes = chart.locate(chart.query(cells.nodes()))
        rounded = Rounded.of(chart, cells, self.shares[cells.row] * cells.shares, nodes)
        evenly = rounded.weights[cells.cell] * namespace(rounded).exp(rounded.log_rule)
        return rounded, moments_of(chart, nodes, evenly)


class Brackets(NamedTuple):
    """Intervals on a line, and their shares of the sample."""

    low: Float[Any, " n"]
    high: Float[Any, " n"]
    shares: Float[Any, " n"]


class Observations(NamedTuple):
    """Moments are a summary's, over the total weight of all the rows.

    Attributes:
        recorded: The moments of the points where they were recorded.
        exact: Those of the points that have no cell.
        size: How many independent observations the rows are worth.
        is_valid: Whether every row could be used.
        rounding: The cells of the other points, if there are any.
        censoring: The rows that are not points, if there are any.
        brackets: Then all the rows, if they are on a line.
        unread: The moments of any exact values whose ties nobody has read or stated.
    """

    recorded: PerSimplex
    exact: PerSimplex
    size: Scalar
    is_valid: Bool[Any, ""]
    rounding: Rounding | None = None
    censoring: Censoring | None = None
    brackets: Brackets | None = None
    unread: PerSimplex | None = None

    @classmethod
    def of(cls, summary: Summary, size: Scalar | float, total: Any = None) -> "Observations":
        """With every point exact. By default they have all the weight."""
        # The sums are scaled before they are rounded to the mesh's dtype, whose range may be small.
        with np.errstate(all="ignore"):
            moments = summary.sums.moments / (summary.total_weight if total is None else total)
        return cls(moments, moments, size, summary.sums.faults == 0)

    @classmethod
    def of_table(
        cls, table: Table, mesh: Mesh, size: Scalar | float, cells: Boxes | None = None
    ) -> "Observations":
        """In the fit, any `cells` take the place of the rows that are not points."""
        points, boxes, others = table
        if boxes is None or others is None:
            return cls.of(summarize_rows(points, mesh), size)
        total = boxes.weights.sum()
        data = cls.of(summarize_rows(points, mesh), size, total)
        is_valid = data.is_valid & (boxes.weights >= 0).all()
        is_valid &= boxes.is_informative().all() | mesh.chart.is_embedded
        for low, high in [(boxes.low, boxes.high), *filter(None, [boxes.window])]:
            is_valid &= ((low <= high).all(1) | (boxes.weights == 0)).all()
        brackets = Brackets(boxes.low[:, 0], boxes.high[:, 0], boxes.weights / total)
        return data._replace(
            is_valid=is_valid,
            censoring=Censoring.of(mesh, boxes, others, cells),
            brackets=brackets if boxes.dim == 1 else None,
        )

    @classmethod
    def of_sample(
        cls, sample: Sample, mesh: Mesh, size: float, recording: Recording | None
    ) -> "Observations":
        """With the recording's cells, if it has any."""
        data = cls.of_table(sample.table, mesh, size, recording and recording.boxes)
        if recording is None or recording.cells is None:
            return data
        return data.all_in(recording.cells, recording.sketch.weights)

    def all_in(self, cells: Cells, weights: Float[Any, " rows"]) -> "Observations":
        """With these cells in place of all the points."""
        rounding = Rounding(cells, weights * (self.recorded.sum() / weights.sum()))
        return self._replace(exact=0 * self.exact, rounding=rounding)

    def of_width(self, rows: Rows, widths: Float[Any, " d"]) -> "Observations":
        """With a cell of these widths around each row. It works on traced rows."""
        xp = namespace(rows, widths)
        weights = xp.ones(len(rows.x), rows.x.dtype) if rows.weights is None else rows.weights
        x = xp.where(weights[:, None] > 0, rows.x, 0)
        is_valid = self.is_valid & ((widths >= 0) & (widths < np.inf)).all()
        cells = Cells.of_width(x, widths, NODES_PER_ROW)
        return self.all_in(cells, weights)._replace(is_valid=is_valid)

    def of_width_in_sums(self, mesh: Mesh, widths: Float[Any, " d"]) -> "Observations":
        """The same for a summary. Where a simplex is finer than the rounding, its rows tie, and so
        lie at their mean. Elsewhere the mesh cannot resolve the ties, and they stay exact."""
        require_flat(mesh, "The resolution of a summary")
        chart = mesh.chart
        xp = namespace(self, chart, widths)
        groups, _ = by_simplex(chart, self.recorded)
        variances = groups.variances_along(chart.frame.colouring)
        are_tied = ((variances < widths[None] ** 2 / 100) | (widths[None] == 0)).all(1)
        shares = xp.where(are_tied & (widths > 0).any(), groups.shares, 0)
        stays = ~are_tied | ~(widths > 0).any()
        if xp is np:
            is_occupied = occupied(self.recorded)
            stays = np.isin(np.arange(len(is_occupied)), np.flatnonzero(is_occupied)[stays])
        nodes = max(MAX_NODES // len(shares), NODES_PER_ROW)
        cells = Cells.of_width(chart.frame.from_local(groups.means), widths, nodes)
        exact = xp.where(stays[:, None, None], self.recorded, 0)
        return self._replace(exact=exact, rounding=Rounding(cells, shares))

    def with_known(self, cells: Cells, rows: Rows, mesh: Mesh, total: Scalar) -> "Observations":
        """With a cell for each row that is one of the cells' own. It works on traced rows."""
        shares = cells.weights_among(rows) / total
        matched = summarize_rows(Rows(cells.rows, shares), mesh).sums.moments
        return self._replace(exact=self.exact - matched, rounding=Rounding(cells, shares))

    def with_more(self, moments: PerSimplex) -> "Observations":
        """With some exact rows that were not recorded, and add nothing to the size."""
        total = 1 + moments.sum()
        rounding = self.rounding and self.rounding._replace(shares=self.rounding.shares / total)
        censoring = self.censoring and self.censoring._replace(
            fitted=self.censoring.fitted.scaled(1 / total)
        )
        exact = (self.exact + moments) / total
        return self._replace(exact=exact, rounding=rounding, censoring=censoring)

    def completed(self, chart: Chart) -> PerSimplex:
        """The moments of all the rows, with the points as recorded and the others imputed."""
        if self.censoring is None:
            return self.recorded
        return self.recorded + self.censoring.imputed(chart, self.recorded)

    def likelihood(self, chart: Chart) -> tuple[Likelihood, PerSimplex]:
        """Also returns the points' moments, with each rounded one spread evenly over its cell."""
        terms: list[Term] = [_exact(chart, self.exact)]
        moments = self.exact
        if self.rounding is not None:
            rounded, of_cells = self.rounding.term(chart)
            terms.append(rounded)
            moments = moments + of_cells
        if self.censoring is not None:
            terms.append(self.censoring.fitted)
        return Likelihood(tuple(terms)), moments

    def log_likelihood(self, chart: Chart, values: Vector) -> Scalar:
        """Of a normalized ψ, with the rows as they were recorded."""
        total = _exact(chart, self.recorded).value(values) + chart.mean_log_jacobian(self.recorded)
        return total if self.censoring is None else total + self.censoring.as_recorded.value(values)


def _exact(chart: Chart, moments: PerSimplex) -> Exact:
    return Exact(chart.sum_at_twins(moments.sum(2)))
