"""From censored rows to their likelihood on a mesh."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj._inputs import describe_rows
from jaxj.backend import loops
from jaxj.backend.arrays import cast, is_traced, namespace
from jaxj.backend.compile import always_compiled
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Rows
from jaxj.mesh import Mesh, carving
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Regions
from jaxj.penalized.likelihood.incomplete import Incomplete, Terms
from jaxj.penalized.likelihood.interface import Vector
from jaxj.penalized.likelihood.summary import PerSimplex, by_simplex, summarize_rows
from jaxj.recording import censored_ties
from jaxj.recording.sketch import distinct_rows
from jaxj.statistics.ellipsoid import Ellipsoid

# Steps of EM for the law that spreads the rows over their boxes before a fit.
IMPUTATIONS = 3
# Past so many distinct rows on a line, those that end in the same segments are merged until the
# last solve. Fewer take little time as they are.
SKETCH_TERMS = 4096

_DEGREES = 5  # of a Student's t that is safe for any tails, and still has a variance to estimate


class Censoring(NamedTuple):
    """Censored rows on a mesh.

    Attributes:
        fitted: The likelihood to maximize, in which rounded values have their cells.
        recorded: That of the rows as they were given, or None if it is the same.
        guess: A rough log-density, from the rows' finite ends.
    """

    fitted: Incomplete
    recorded: Incomplete | None
    guess: Vector

    @classmethod
    def of(cls, mesh: Mesh, boxes: Boxes, cells: Boxes | None) -> "Censoring":
        """Raises an error for concrete rows that miss the mesh."""
        recorded = _likelihood(mesh, boxes)
        centre, spread = boxes.centre_and_spread()
        scores = (mesh.chart.vertices() - centre[None]) / spread[None]
        guess = _student((scores**2).sum(1), boxes.dim)
        if cells is None:
            return cls(recorded, None, guess)
        return cls(_likelihood(mesh, cells), recorded, guess)

    def is_on_the_mesh(self) -> Bool[Any, ""]:
        shares, boxes, _ = (self.recorded or self.fitted).terms
        return ((shares == 0) | (boxes.integrals(0 * self.guess).masses > 0)).all()

    def imputed(self, chart: Chart) -> PerSimplex:
        """The data's moments, with each row spread over its box as a Student's t would have it.

        A few steps of EM fit that law. They set the units of the smoothing, and the pilot.
        """

        def moments_under(values: Vector) -> PerSimplex:
            censored = self.fitted.expected_moments(values)
            return self.fitted.exact + carving.in_mesh_order(chart, censored)

        def step(values: Vector) -> Vector:
            groups, uniform = by_simplex(chart, moments_under(values))
            groups = groups._replace(covariances=groups.covariances + uniform)
            unit = Ellipsoid.unit(groups.means)
            ellipsoid = unit.refined(unit.moments(groups))
            return _student(ellipsoid.squared_radii(chart.local()), chart.dim)

        xp = namespace(self, chart)
        return moments_under(loops.repeat(xp, IMPUTATIONS, step, self.guess))


def _student(squared_radii: Vector, dim: int) -> Vector:
    return -(_DEGREES + dim) / 2 * namespace(squared_radii).log1p(squared_radii / (_DEGREES - 2))


def split(boxes: Boxes) -> tuple[Bool[np.ndarray, " n"], Boxes, Int[np.ndarray, " n"]]:
    """Which rows count as points, the distinct others, and which of those each row is, or −1."""
    is_point = boxes.is_exact.all(1) & (boxes.window is None)
    is_point &= ~is_point.all()  # some row must be left for the terms
    is_kept = ~is_point if is_traced(boxes.weights) else ~is_point & (boxes.weights > 0)
    of_row = np.full(len(is_kept), -1)
    others, of_row[is_kept] = censored_ties.distinct(boxes.take(is_kept))
    return is_point, others, of_row


def _likelihood(mesh: Mesh, boxes: Boxes) -> Incomplete:
    chart = mesh.chart
    total = boxes.weights.sum()
    corners = chart.dim + 1
    exact: Any = np.zeros((len(chart.simplices), corners, corners))
    observed = boxes.opened_at(chart.vertices()).observed_range()
    if is_traced(boxes.ends):
        return Incomplete(chart.simplices, exact, _terms(mesh, boxes, total), None, observed)

    is_point, others, of_row = split(boxes)
    if is_point.any():
        weights = boxes.weights * is_point.astype(boxes.weights.dtype)
        exact = summarize_rows(Rows(boxes.low, weights), mesh).sums.moments / total
    terms = _terms(mesh, others, total)
    if is_traced(terms):
        return Incomplete(chart.simplices, exact, terms, None, observed)

    is_empty = terms.boxes.integrals(np.zeros(len(chart.local()))).masses <= 0
    is_outside = (of_row >= 0) & is_empty[of_row]
    if is_outside.any():
        raise ValueError(chart.if_outside.format(describe_rows(is_outside)))
    sketch = None
    if chart.dim == 1 and len(others.low) > SKETCH_TERMS:
        sketch = _terms(mesh, _by_segments(chart, others), total)
    return Incomplete(chart.simplices, exact, terms, sketch, observed)


def _by_segments(chart: Chart, boxes: Boxes) -> Boxes:
    """The rows whose ends lie in the same segments become one, with their mean ends."""
    knots = np.sort(chart.vertices()[:, 0])
    places = np.searchsorted(knots, np.hstack(boxes.ends))
    _, group = distinct_rows(np.hstack([places, boxes.is_exact]))
    return boxes.merged(group)


def _terms(mesh: Mesh, boxes: Boxes, total: Float[Any, ""]) -> Terms:
    windows = None if boxes.window is None else _regions(mesh, *boxes.window)
    return Terms(boxes.weights / total, _regions(mesh, boxes.low, boxes.high), windows)


def _regions(mesh: Mesh, *corners: carving.Corners) -> Regions:
    if is_traced(mesh, corners):
        return _compiled_regions(mesh, *cast(corners, mesh.dtype))
    return carving.regions_of(mesh.chart, *corners)


@always_compiled
def _compiled_regions(mesh: Mesh, lower: carving.Corners, upper: carving.Corners) -> Regions:
    return carving.regions_of(mesh.chart, lower, upper)
