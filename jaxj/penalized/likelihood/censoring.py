"""From censored rows to their likelihood on a mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj._inputs import describe_rows
from jaxj.backend import loops
from jaxj.backend.arrays import cast, is_traced, namespace
from jaxj.backend.compile import always_compiled
from jaxj.data.boxes import EVERYWHERE, Boxes, Table
from jaxj.mesh import Mesh, carving
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Regions
from jaxj.penalized.likelihood.incomplete import CutRows, Incomplete, landmarks_of
from jaxj.penalized.likelihood.summary import by_simplex
from jaxj.penalized.likelihood.terms import PerSimplex, Vector
from jaxj.recording.sketch import distinct_boxes, distinct_rows
from jaxj.statistics.ellipsoid import Ellipsoid

# Steps of EM for the law that spreads the rows over their boxes before a fit.
IMPUTATIONS = 3
# Past so many distinct rows, those whose ends lie between the same vertices are merged until the
# last solve. Fewer take little time as they are.
SKETCH_TERMS = 1024

_DEGREES = 5  # of a Student's t that is safe for any tails, and still has a variance to estimate


class Censoring(NamedTuple):
    """The rows that are not points, on a mesh.

    Attributes:
        fitted: Their term in the likelihood, in which rounded values have their cells.
        recorded: That of the rows as they were given, or None if it is the same.
        boxes: The rows of that one.
        guess: A rough log-density, from the finite ends of all the rows.
    """

    fitted: Incomplete
    recorded: Incomplete | None
    boxes: Boxes
    guess: Vector

    @classmethod
    def of(cls, mesh: Mesh, boxes: Boxes, others: Boxes, cells: Boxes | None) -> "Censoring":
        """For the `others` among some boxes. Concrete rows that miss the mesh raise an error."""
        chart = mesh.chart
        total = boxes.weights.sum()
        marks = landmarks_of(chart)
        observed = (
            boxes if chart.is_intrinsic else boxes.opened_at(chart.vertices())
        ).observed_range()
        is_bounded = np.array(mesh.periodic) | chart.is_embedded
        observed = namespace(observed).where(is_bounded[None], EVERYWHERE.copy(), observed)

        def term(rows: Boxes) -> Incomplete:
            sketch = _sketch(chart, rows)
            return Incomplete(
                _cut(mesh, rows, total), sketch and _cut(mesh, sketch, total), marks, observed
            )

        kept, of_row = distinct_boxes(others)
        recorded = term(kept)
        if not is_traced(recorded.rows.regions):
            is_outside = (of_row >= 0) & _are_empty(recorded)[of_row]
            if is_outside.any():
                raise ValueError(chart.if_outside.format(describe_rows(is_outside)))
        guess = 0 * chart.local()[:, 0]
        if not chart.is_embedded:
            centre, spread = boxes.centre_and_spread()
            guess = _student(
                (((chart.vertices() - centre[None]) / spread[None]) ** 2).sum(1), mesh.dim
            )
        if cells is None:
            return cls(recorded, None, kept, guess)
        return cls(term(distinct_boxes(cells)[0]), recorded, kept, guess)

    @property
    def as_recorded(self) -> Incomplete:
        return self.recorded or self.fitted

    def is_on_the_mesh(self) -> Bool[Any, ""]:
        return ((self.as_recorded.rows.shares == 0) | ~_are_empty(self.as_recorded)).all()

    def where_observed(self, chart: Chart, moments: PerSimplex) -> PerSimplex:
        """The moments, with none past the first or the last finite end. Every piece keeps some."""
        centres = chart.as_users(chart.vertices()[chart.simplices].mean(1))
        first, last = self.fitted.observed[:, None]
        is_seen = ((first <= centres) & (centres <= last)).all(1)[:, None, None]
        return namespace(is_seen, moments).where(is_seen, moments, 1e-9 * moments)

    def imputed(self, chart: Chart, of_points: PerSimplex) -> PerSimplex:
        """The rows' moments, with each spread over its box as a Student's t would have it.

        A few steps of EM fit that law. They set the units of the smoothing, and the pilot.
        """

        def step(values: Vector) -> Vector:
            groups, uniform = by_simplex(chart, of_points + self.fitted.expected_moments(values))
            groups = groups._replace(covariances=groups.covariances + uniform)
            unit = Ellipsoid.unit(groups.means)
            ellipsoid = unit.refined(unit.moments(groups))
            return _student(ellipsoid.squared_radii(chart.local()), chart.dim)

        xp = namespace(self, chart, of_points)
        values = (
            self.guess if chart.is_embedded else loops.repeat(xp, IMPUTATIONS, step, self.guess)
        )
        return self.fitted.expected_moments(values)


def _student(squared_radii: Vector, dim: int) -> Vector:
    return -(_DEGREES + dim) / 2 * namespace(squared_radii).log1p(squared_radii / (_DEGREES - 2))


def _are_empty(term: Incomplete) -> Bool[Any, " rows"]:
    return ~(term.rows.regions.extents[: len(term.rows.shares)] > 0)


def _sketch(chart: Chart, boxes: Boxes) -> Boxes | None:
    """Rows whose ends lie in the same bins become one, with their mean ends, and so do windows."""
    if len(boxes.low) <= SKETCH_TERMS or is_traced(chart, boxes):
        return None
    # Several bins to each simplex along an axis, or on a line one.
    stride = 1 + int(len(chart.local()) ** (1 - 1 / chart.dim) / 8)
    knots = np.sort(chart.as_users(chart.vertices()), 0)[::stride].T

    def groups(ends: Sequence[Table], *kinds: Table) -> Int[np.ndarray, " n"]:
        bins = [np.searchsorted(*pair) for end in ends for pair in zip(knots, end.T, strict=True)]
        return distinct_rows(np.column_stack([*bins, *map(np.isinf, ends), *kinds]))[1]

    sketch = boxes
    if not chart.is_intrinsic:  # there a mean of rows may lie off the mesh
        sketch = boxes.merged(groups(boxes.ends, boxes.is_exact))
    if sketch.window is None:
        return sketch if 2 * len(sketch.low) < len(boxes.low) else None
    group = groups(sketch.window)
    return sketch._replace(window=sketch.merged(group).take(group).window)


def _cut(mesh: Mesh, boxes: Boxes, total: Float[Any, ""]) -> CutRows:
    xp = namespace(boxes.ends)
    count, dim = boxes.low.shape
    whole = np.repeat(EVERYWHERE, dim)[None]
    windows: Any = whole
    window: Any = np.zeros(count, int)
    if boxes.window is not None:
        windows, window = xp.hstack(boxes.window), np.arange(count)
        if xp is np:
            windows, window = distinct_rows(windows)
        window = xp.where(xp.isinf(windows).all(1)[window], len(windows), window)
        windows = xp.vstack([windows, whole])
    ends = xp.vstack([xp.hstack([boxes.low, boxes.high]), windows])
    return CutRows(boxes.weights / total, count + window, _regions(mesh, *xp.hsplit(ends, 2)))


def _regions(mesh: Mesh, *corners: Table) -> Regions:
    if is_traced(mesh, corners):
        return _compiled_regions(mesh, *cast(corners, mesh.dtype))
    return carving.regions_of(mesh, *corners)


_compiled_regions = always_compiled(carving.regions_of)
