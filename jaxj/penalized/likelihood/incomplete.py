"""The exact likelihood of censored and truncated rows (Turnbull 1976).

A row that spans many simplices would tie all their vertices together. Its information goes on a few
landmarks instead, each of which stands for the vertices near it, so the Hessian's factor stays
sparse. The value, the gradient and the product with the Hessian are exact.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import add_up, dot, is_traced, matmul, namespace, stop_gradient
from jaxj.backend.fixed import Fixed
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Integrals, PerRegion, Regions
from jaxj.penalized.likelihood.terms import (
    Information,
    Landmarks,
    Linearized,
    PerSimplex,
    Product,
    Scalar,
    Term,
    Vector,
)

# More cost time, as their cube. A mesh with under twice as many vertices uses them all.
LANDMARKS = 256
WINDOW_CONTRASTS = 32  # between windows, that a posterior allows for. The rest are far smaller

PerRow = Float[Any, " rows"]


def landmarks_of(chart: Chart) -> Landmarks:
    """They are evenly spaced in the order of the mesh's k-d tree, and so are as dense as it is.

    A traced mesh hides its tree, and the order of its dissection stands in.
    """
    xp = namespace(chart)
    graph = chart.topology.graph
    if graph.count < 2 * LANDMARKS:
        return Landmarks(Fixed(np.arange(graph.count, dtype=np.int32)), xp.arange(graph.count))
    if xp is np:
        order = graph.simplices[chart.shape.tree.simplices, 1]
    else:
        order = graph.pattern(is_canonical=True).order
        order = order[np.isin(order, graph.simplices)]
    vertices = order[((np.arange(LANDMARKS) + 0.5) * len(order) / LANDMARKS).astype(np.int32)]
    local = stop_gradient(chart.local())

    def nearest(points: Float[Any, "n d"]) -> Int[Any, " n"]:
        pairs = zip(points.T, local[vertices].T, strict=True)
        return xp.argmin(sum((own[:, None] - other[None]) ** 2 for own, other in pairs), 1)

    return Landmarks(Fixed(vertices.astype(np.int32)), loops.map_blocks(nearest, local, 512))


class CutRows(NamedTuple):
    """Rows, and their parts of a mesh.

    Attributes:
        shares: Each row's share of the sample.
        window: The region that is its window.
        regions: The rows' boxes, then their distinct windows, and last the whole mesh.
    """

    shares: PerRow
    window: Int[Any, " rows"]
    regions: Regions

    def by_region(self, shares: PerRow) -> PerRegion:
        """The coefficient of each region's log mass, for rows with these shares.

        As in the other terms, the loss does the normalizing. So the whole mesh's mass comes back in
        where a window's goes out.
        """
        xp = namespace(self, shares)
        count = len(self.regions.extents)
        windowed = xp.where(self.window < count - 1, shares, 0)
        of_windows = -add_up(windowed, self.window, count)[len(shares) : -1]
        return xp.concatenate([shares, of_windows, windowed.sum(keepdims=True)])

    def at(self, values: Vector) -> tuple[Integrals, PerRegion]:
        """The regions' integrals and masses."""
        integrals = self.regions.integrals(values)
        return integrals, self._never_empty(integrals.along(namespace(values).ones_like(values)))

    def log_likelihood(self, masses: PerRegion) -> Scalar:
        logs = namespace(self, masses).log(self._never_empty(masses))
        return matmul(self.by_region(self.shares), logs)

    def value_and_gradient(self, integrals: Integrals, masses: PerRegion) -> tuple[Scalar, Vector]:
        at_corners = integrals.gradient(self.by_region(self.shares) / masses)
        gradient = add_up(at_corners, self.regions.simplices, len(integrals.values))
        return self.log_likelihood(masses), gradient

    def _never_empty(self, masses: PerRegion) -> PerRegion:
        """A region that counts for nothing may have no mass."""
        is_kept = (self.by_region(self.shares) != 0) | (masses > 0)
        return namespace(self, masses).where(is_kept, masses, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Incomplete(Term):
    """Σ share · log P(box | window).

    Attributes:
        rows: The rows.
        sketch: Fewer that are nearly the same, or None. They stand in for the rows in the second
            derivatives, and in fits that only steer a search.
        marks: The landmarks.
        observed: The first and the last finite end of any row, past which the likelihood sees
            only the total mass.
        is_rough: In a compiled search, whether the sketch is standing in.
    """

    rows: CutRows
    sketch: CutRows | None
    marks: Landmarks
    observed: Float[Any, "2 d"]
    is_rough: Bool[Any, ""] | None = None

    def value(self, values: Vector) -> Scalar:
        return self._of_rows(lambda rows: rows.log_likelihood(rows.regions.masses(values)))

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        return self._of_rows(lambda rows: rows.value_and_gradient(*rows.at(values)))

    def linearized(self, values: Vector, masses: PerSimplex) -> Linearized:
        roughly = (self.sketch or self.rows).at(values)
        information = self._information(*roughly, masses)
        if self.sketch is None:
            return *self.rows.value_and_gradient(*roughly), information
        return *self.value_and_gradient(values), information

    def _of_rows(self, function: Callable[[CutRows], Any]) -> Any:
        rows, sketch = self.rows, self.sketch
        if self.is_rough is None or sketch is None:
            return function(rows)
        xp = namespace(self.is_rough)
        return loops.only_if(xp, ~self.is_rough, lambda: function(rows), lambda: function(sketch))

    def curvature(self, values: Vector) -> Product:
        """A sum of covariances, each within a region."""
        rows = self.sketch or self.rows
        integrals, masses = rows.at(values)
        simplices = rows.regions.simplices
        factors = rows.by_region(rows.shares) / masses
        moments = integrals.hessian(factors)

        def times(vector: Vector) -> Vector:
            seconds = dot(moments, vector[simplices][:, None])
            firsts = integrals.gradient(factors * (integrals.along(vector) / masses))
            return add_up(seconds - firsts, simplices, len(values))

        return times

    def landmarks(self) -> Landmarks:
        return self.marks

    def _information(
        self, integrals: Integrals, totals: PerRegion, masses: PerSimplex
    ) -> Information:
        """The mean square of the wide rows' scores (Meilijson 1989), and the part of `masses` that
        those rows leave for the others."""
        xp = namespace(totals)
        rows = self.sketch or self.rows
        wide = rows.shares * self._wideness(rows)
        count = len(self.marks.vertices)
        scores = xp.zeros((1, count), totals.dtype)
        if xp is not np or wide.any():
            means = integrals.jacobian(self.marks.nearest, count) / totals[:, None]
            scores = means[: len(wide)]
            if len(means) > len(wide) + 1:
                scores = scores + (means[-1:] - means[rows.window])
            scores = wide[:, None] ** 0.5 * scores

        # The others are seen wherever their windows reach.
        fitted = integrals.of_simplices.sum(1) / totals[-1]
        narrow = xp.pad(rows.shares - wide, (0, len(totals) - len(wide)))
        coefficients = rows.by_region(rows.shares) - narrow
        left = (fitted - integrals.gradient(coefficients / totals).sum(1)).clip(0)
        left *= (1 - wide.sum()).clip(0) / xp.where(left.any(), left.sum(), 1)
        fractions = left / xp.where(fitted > 0, fitted, 1)
        return Information(fractions[:, None, None] * masses, matmul(scores.T, scores))

    def _wideness(self, rows: CutRows) -> PerRow | float:
        """From 0 for a box that is smaller than a landmark's part of the mesh, to 1."""
        if len(self.marks.vertices) == len(self.marks.nearest):
            return 1.0
        extents = rows.regions.extents
        ratios = extents[: len(rows.shares)] * (len(self.marks.vertices) / extents[-1])
        return (ratios - 0.5).clip(0, 1)

    def lost_to_windows(self, values: Vector, masses: Vector) -> Float[Any, "k vertices"]:
        """Vectors whose squares sum to the information that narrow rows lack, and `linearized`
        leaves in: such a row cannot compare its own window's mass with another's.

        `masses` are those of the local information at the vertices.
        """
        xp = namespace(self, values)
        rows, marks, nearest = self.sketch or self.rows, self.marks.vertices, self.marks.nearest
        if len(marks) == len(nearest) or len(rows.regions.extents) == len(rows.shares) + 1:
            return values[None][:0]
        integrals, totals = rows.at(values)
        narrow = rows.shares * (1 - self._wideness(rows))
        shares = add_up(narrow, rows.window, len(totals))
        shares += xp.where(xp.arange(len(totals)) == len(totals) - 1, 1 - rows.shares.sum(), 0)
        shares = shares[len(narrow) :].clip(0)
        means = (integrals.jacobian(nearest, len(marks)) / totals[:, None])[len(narrow) :]
        centred = means - matmul(shares, means)[None] / xp.where(shares.any(), shares.sum(), 1)
        variances, directions = xp.linalg.eigh(matmul(shares[None] * centred.T, centred))
        roots = (directions * variances.clip(0)[None] ** 0.5).T[-WINDOW_CONTRASTS:]
        near = add_up(masses, nearest, len(marks))[nearest]
        return roots[:, nearest] * (masses / xp.where(near > 0, near, 1))[None]

    def roughly(self, is_rough: Bool[Any, ""] | bool = True) -> "Incomplete":
        if is_traced(is_rough):
            return dataclasses.replace(self, is_rough=is_rough)
        if not is_rough:
            return self
        return dataclasses.replace(self, rows=self.sketch or self.rows, sketch=None)

    def scaled(self, factor: Scalar) -> "Incomplete":
        rows, sketch = (
            each and each._replace(shares=factor * each.shares) for each in (self.rows, self.sketch)
        )
        return Incomplete(rows, sketch, self.marks, self.observed)  # type: ignore[arg-type]

    def expected_moments(self, values: Vector) -> PerSimplex:
        """Of the rows, each spread over its box as exp φ is."""
        rows = self.sketch or self.rows
        integrals, masses = rows.at(values)
        shares = namespace(rows).pad(rows.shares, (0, len(masses) - len(rows.shares)))
        return integrals.hessian(shares / masses)

    def share_unseen(self, values: Vector) -> Scalar:
        """Of the mass, in the simplices that no row's window reaches. The rows are concrete."""
        shares, window, regions = self.rows
        masses = regions.integrals(values - values.max()).of_simplices.sum(1)
        is_seen = regions.reaches(add_up(shares, window, len(regions.extents)) > 0)
        return masses[~is_seen].sum() / masses.sum()
