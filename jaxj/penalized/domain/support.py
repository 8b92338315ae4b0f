"""Where a density lives: a box, a domain or a user's mesh, with the rows checked against it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._inputs import check_count
from jaxj.backend.arrays import is_traced, working_dtype
from jaxj.data.bounds import Bounds, limits_in
from jaxj.data.sample import Sample
from jaxj.data.table import Table
from jaxj.mesh import Mesh
from jaxj.penalized.domain import box, coarse, imputation
from jaxj.penalized.domain.adaptive import AdaptiveMesh
from jaxj.penalized.domain.statistics import SampleStatistics
from jaxj.penalized.likelihood import pieces
from jaxj.penalized.likelihood.moves import Moves, onto_the_mesh
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.likelihood.summary import summarize_rows
from jaxj.recording.recording import Recording
from jaxj.space import Space

# The default `max_vertices` in one to four dimensions. It keeps a fit to about a minute.
MAX_VERTICES = 100_000, 100_000, 20_000, 6000

_MAX_DIM = 4


class Support(NamedTuple):
    """A sample, and the mesh to start from.

    Attributes:
        sample: The rows.
        mesh: The user's, or a domain's coarse one, or None for a box around the data.
        limit: On the vertices as the mesh grows, or zero if it is to stay as it is.
        moves: How far the rows are from a network or a surface.
        is_limit_stated: Whether a box's limit is the user's.
        ends_at_zero: Whether each column has a bound at zero that the user did not give.
    """

    sample: Sample
    mesh: Mesh | None
    limit: int
    moves: Moves | None = None
    is_limit_stated: bool = False
    ends_at_zero: tuple[bool, ...] = ()

    @classmethod
    def of(
        cls, table: Table, space: Space, domain: Any, bounds: Any, periodic: Any, max_vertices: Any
    ) -> "Support":
        """For a default mesh."""
        if is_traced(table):
            raise TypeError(
                "A mesh cannot be built from traced data. Build one outside jit, vmap and grad, "
                "with jaxj.default_mesh(x) for instance, and pass it as mesh."
            )
        bounds, periodic = limits_in(space, bounds, periodic)
        count, dim = table.points.x.shape
        if domain is not None:
            _check_suits_a_domain(space, dim, domain, bounds, periodic)
            dtype = working_dtype(table.points.x)
            mesh = coarse.mesh_of(domain, count, limit_of(max_vertices, 2, 3), dtype)
            table = table.on(mesh)
            summarize_rows(table.points, mesh)  # which refuses those that are outside it
            return cls(_sample_on(mesh, table, space), mesh, _limit_on(mesh, max_vertices))
        _check_dim(dim)
        limits = given = Bounds.of(bounds, periodic, dim)
        if table.boxes is not None:
            table.boxes.check_bounds(given.open_limits)
            limits = given = imputation.within_windows(given, table.boxes)
            with np.errstate(all="ignore"):
                limits = imputation.ending_at_zero(given, table.boxes) if bounds is None else given
        sample = Sample.of_table(table.within(*limits), limits, space.names)
        limit = limit_of(max_vertices, dim, int(box.fewest_knots(limits.periodic).prod()))
        is_added = tuple((limits.limits != given.limits).any(0))
        return cls(sample, None, limit, None, max_vertices is not None, is_added)

    @classmethod
    def on(
        cls, mesh: Mesh, table: Table, space: Space, may_cut: bool, max_vertices: Any
    ) -> "Support":
        """For a user's mesh."""
        sample = _sample_on(mesh, table, space)
        if mesh.kind != "embedded":
            return cls(sample, mesh, 0)
        limit = _limit_on(mesh, max_vertices)
        if is_traced(mesh):
            return cls(sample, mesh, 0)
        if mesh.chart.topology.piece_count > 1:  # before any simplex is cut
            moments = Observations.of_table(table, mesh, sample.size).completed(mesh.chart)
            pieces.check_none(pieces.in_empty_pieces(mesh.chart, moments))
        return cls(sample, mesh, limit if may_cut else 0, Moves.of(table.points, mesh))

    def statistics(
        self, recording: Recording, widths: Float[np.ndarray, " d"] | None, size: float
    ) -> SampleStatistics:
        """Ties that are stated to be exact keep their cells here, or they would ask for a mesh that
        is infinitely fine."""
        if widths is not None and not widths.all() and recording.columns:
            recording = self.recording(np.where(widths > 0, widths, np.nan))
        return SampleStatistics.of(self.sample, recording, size)

    def recording(self, widths: Float[np.ndarray, " d"] | None) -> Recording:
        if self.mesh is None or self.mesh.kind != "embedded":
            return Recording.of(self.sample, widths)
        chart = self.mesh.chart
        if is_traced(chart):
            return Recording.of_places(self.sample, widths, lambda points: points)
        return Recording.of_places(self.sample, widths, lambda x: onto_the_mesh(chart, x))

    def first_mesh(self, statistics: SampleStatistics) -> AdaptiveMesh:
        mesh = self.mesh
        if mesh is None:
            return box.first_mesh(statistics, self.limit, working_dtype(self.sample.rows.x))
        if mesh.kind == "sphere":
            mesh = coarse.turned_to(mesh, statistics)
        return coarse.first_mesh(mesh, statistics, self.limit)


def _check_dim(dim: int) -> None:
    if dim > _MAX_DIM:
        raise ValueError(
            f"The default mesh serves up to {_MAX_DIM} dimensions, and x has {dim}. "
            "Use fit_table, which takes up to 64 columns, or fit_log_concave. Or pass a coarse "
            "mesh of your own."
        )


def _sample_on(mesh: Mesh, table: Table, space: Space) -> Sample:
    bounds = None if table.boxes is None else Bounds.of_mesh(mesh)
    return Sample.of_table(table, bounds, space.names, spans=mesh.kind != "embedded")


def limit_of(max_vertices: Any, dim: int, fewest: int) -> int:
    if max_vertices is None:
        return max(MAX_VERTICES[dim - 1], fewest)
    check_count(max_vertices, "max_vertices", fewest)
    return int(max_vertices)


def _limit_on(mesh: Mesh, max_vertices: Any) -> int:
    chart = mesh.chart
    return limit_of(max_vertices, chart.dim, len(chart.topology.twins))


def _check_suits_a_domain(space: Space, dim: int, domain: Any, bounds: Any, periodic: Any) -> None:
    if bounds is not None or np.any(periodic):
        raise ValueError("A domain has its own edges, so it cannot go with bounds or periodic.")
    if dim != 2:
        wanted = "longitude and latitude in degrees" if isinstance(domain, str) else "x and y"
        raise ValueError(f"On this domain x needs two columns, {wanted}, but it has {dim}.")
    of_points, of_domain = space.crs, getattr(domain, "crs", None)
    if of_points is not None and of_domain is not None and of_domain != of_points:
        raise ValueError(
            f"x is in {of_points}, but the domain is in {of_domain}. Use x.to_crs(domain.crs)."
        )
