"""The data as a fit sees them, however they were passed."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend.arrays import is_traced, namespace
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Rows
from jaxj.data.sample import Sample
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.mesh.kinds import require_flat
from jaxj.penalized.likelihood.censoring import Censoring
from jaxj.penalized.likelihood.interface import Exact, Likelihood, Scalar, Vector
from jaxj.penalized.likelihood.rounded import Rounded
from jaxj.penalized.likelihood.summary import (
    PerSimplex,
    Summary,
    by_simplex,
    moments_of,
    occupied,
    summarize_rows,
)
from jaxj.recording.cells import MAX_NODES, NODES_PER_ROW, Cells
from jaxj.recording.recording import Recording


class Rounding(NamedTuple):
    """Some rows' cells, and each of those rows' share of the sample."""

    cells: Cells
    shares: Float[Any, " rows"]

    def likelihood(self, chart: Chart, exact: Exact) -> tuple[Rounded, PerSimplex]:
        """Also returns the rows' moments, with each spread evenly over its cell."""
        cells = self.cells
        nodes = chart.locate(chart.query(cells.nodes()))
        rounded = Rounded.of(chart, cells, self.shares[cells.row] * cells.shares, nodes, exact)
        evenly = rounded.weights[cells.cell] * namespace(rounded).exp(rounded.log_rule)
        return rounded, moments_of(chart, nodes, evenly)


class Brackets(NamedTuple):
    """Intervals on a line, and their shares of the sample."""

    low: Float[Any, " n"]
    high: Float[Any, " n"]
    shares: Float[Any, " n"]


class Observations(NamedTuple):
    """Moments are a summary's, over its total weight.

    Attributes:
        recorded: The moments of the rows where they were recorded.
        exact: Those of the rows that have no cell.
        rounding: The cells of the others, if there are any.
        size: How many independent observations they are worth.
        is_valid: Whether every row could be used.
        may_hide_ties: Whether nobody has read or stated how the rows were rounded.
        censoring: Censored rows, which then stand for all the data. Their `recorded` moments are
            those that `completed` imputes.
        brackets: Those same rows, if they are on a line.
    """

    recorded: PerSimplex
    exact: PerSimplex
    rounding: Rounding | None
    size: Scalar
    is_valid: Bool[Any, ""]
    may_hide_ties: Bool[Any, ""]
    censoring: Censoring | None = None
    brackets: Brackets | None = None

    @classmethod
    def of(cls, summary: Summary, size: Scalar | float, may_hide_ties: bool) -> "Observations":
        """With every row exact."""
        # The sums are scaled before they are rounded to the mesh's dtype, whose range may be small.
        with np.errstate(all="ignore"):
            moments = summary.sums.moments / summary.total_weight
        return cls(moments, moments, None, size, summary.sums.faults == 0, np.bool_(may_hide_ties))

    @classmethod
    def of_sample(
        cls, sample: Sample, mesh: Mesh, size: float, recording: Recording | None
    ) -> "Observations":
        """With the recording's cells, if it has any."""
        data = cls.of(summarize_rows(sample.rows, mesh), size, may_hide_ties=False)
        if recording is None or recording.cells is None:
            return data
        return data.all_in(recording.cells, recording.sketch.weights)

    @classmethod
    def of_boxes(
        cls,
        mesh: Mesh,
        boxes: Boxes,
        cells: Boxes | None,
        size: Scalar | float,
        may_hide_ties: bool,
    ) -> "Observations":
        """The `cells` are the same rows, with their rounded values widened."""
        xp = namespace(boxes)
        censoring = Censoring.of(mesh, boxes, cells)
        exact = censoring.fitted.exact
        is_valid = (boxes.weights >= 0).all() & boxes.is_informative().all()
        for low, high in [(boxes.low, boxes.high), *filter(None, [boxes.window])]:
            is_valid &= ((low <= high).all(1) | (boxes.weights == 0)).all()
        if is_traced(boxes, mesh):
            weights = xp.where(boxes.is_exact.all(1), boxes.weights, 0)
            points = summarize_rows(Rows(boxes.low, weights), mesh).sums
            exact = points.moments / boxes.weights.sum()
            is_valid &= points.faults == 0
        shares = boxes.weights / boxes.weights.sum()
        brackets = Brackets(boxes.low[:, 0], boxes.high[:, 0], shares) if boxes.dim == 1 else None
        return cls(exact, exact, None, size, is_valid, np.bool_(may_hide_ties), censoring, brackets)

    def completed(self, chart: Chart) -> "Observations":
        """With any censored rows imputed."""
        if self.censoring is None:
            return self
        is_valid = self.is_valid & self.censoring.is_on_the_mesh()
        return self._replace(recorded=self.censoring.imputed(chart), is_valid=is_valid)

    def all_in(self, cells: Cells, weights: Float[Any, " rows"]) -> "Observations":
        """With these cells in place of all the rows."""
        rounding = Rounding(cells, weights / weights.sum())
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

    def with_known(self, cells: Cells, rows: Rows, summary: Summary) -> "Observations":
        """With a cell for each row that is one of the cells' own. It works on traced rows."""
        shares = cells.weights_among(rows) / summary.total_weight
        matched = summarize_rows(Rows(cells.rows, shares), summary.mesh).sums.moments
        return self._replace(exact=self.exact - matched, rounding=Rounding(cells, shares))

    def with_more(self, moments: PerSimplex) -> "Observations":
        """With some exact rows that were not recorded, and add nothing to the size."""
        total = 1 + moments.sum()
        if self.censoring is not None:
            censoring = self.censoring._replace(fitted=self.censoring.fitted.with_more(moments))
            return self._replace(recorded=(self.recorded + moments) / total, censoring=censoring)
        rounding = self.rounding and self.rounding._replace(shares=self.rounding.shares / total)
        return self._replace(exact=(self.exact + moments) / total, rounding=rounding)

    def likelihood(self, chart: Chart) -> tuple[Likelihood, PerSimplex]:
        """Also returns the data's moments, with each rounded row spread evenly over its cell."""
        if self.censoring is not None:
            return self.censoring.fitted, self.recorded
        exact = exact_likelihood(chart, self.exact)
        if self.rounding is None:
            return exact, self.exact
        rounded, moments = self.rounding.likelihood(chart, exact)
        return rounded, self.exact + moments

    def log_likelihood(self, chart: Chart, values: Vector) -> Scalar:
        """Of a normalized ψ, with the rows as they were recorded."""
        if self.censoring is not None:
            return (self.censoring.recorded or self.censoring.fitted).value(values)
        linear = exact_likelihood(chart, self.recorded).value(values)
        return linear + chart.mean_log_jacobian(self.recorded)


def exact_likelihood(chart: Chart, moments: PerSimplex) -> Exact:
    return Exact(chart.sum_at_twins(moments.sum(2)))
