"""Concrete rows that were checked against their domain, and how their mesh is to be made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._inputs import check_count
from jaxj.backend.arrays import ArrayLike, is_traced, working_dtype
from jaxj.data.bounds import Bounds
from jaxj.data.rows import Rows
from jaxj.data.sample import Sample, as_rows
from jaxj.mesh import Mesh
from jaxj.penalized.domain import box, coarse
from jaxj.penalized.domain.adaptive import AdaptiveMesh
from jaxj.penalized.domain.statistics import SampleStatistics
from jaxj.penalized.likelihood import pieces
from jaxj.penalized.likelihood.moves import Moves, onto_the_mesh
from jaxj.penalized.likelihood.summary import summarize_rows
from jaxj.recording.recording import Recording

# The default `max_vertices` in one to four dimensions. It keeps a fit to about a minute.
MAX_VERTICES = 100_000, 100_000, 20_000, 6000

_MAX_DIM = 4


class Plan(NamedTuple):
    """A sample, and the mesh to start from.

    Attributes:
        sample: The rows.
        mesh: The user's, or a domain's coarse one, or None for a box around the data.
        limit: On the vertices as the mesh grows, or zero if it is to stay as it is.
        moves: How far the rows are from a network or a surface.
        is_limit_stated: Whether a box's limit is the user's.
    """

    sample: Sample
    mesh: Mesh | None
    limit: int
    moves: Moves | None = None
    is_limit_stated: bool = False

    @classmethod
    def of(
        cls,
        x: ArrayLike,
        weights: ArrayLike | None,
        domain: Any,
        bounds: ArrayLike | None,
        periodic: bool | Sequence[bool],
        max_vertices: Any,
        names: tuple[str, ...] | None = None,
    ) -> "Plan":
        """For a default mesh."""
        rows = as_rows(x, weights)
        dim = rows.x.shape[1]
        check_concrete(rows)
        if domain is not None:
            _check_suits_a_domain(x, dim, domain, bounds, periodic)
            mesh = coarse.mesh_of(
                domain, len(rows.x), limit_of(max_vertices, 2, 3), working_dtype(rows.x)
            )
            summarize_rows(rows, mesh)  # which refuses rows outside it
            return cls(Sample.of(rows, names=names), mesh, _limit_on(mesh, max_vertices))
        check_dim(dim)
        sample = Sample.of(rows, Bounds.of(bounds, periodic, dim), names)
        fewest = int(box.fewest_knots(sample.bounds.periodic).prod())
        limit = limit_of(max_vertices, dim, fewest)
        return cls(sample, None, limit, is_limit_stated=max_vertices is not None)

    @classmethod
    def on(
        cls, mesh: Mesh, rows: Rows, names: tuple[str, ...] | None, may_cut: bool, max_vertices: Any
    ) -> "Plan":
        """For a user's mesh."""
        if mesh.kind != "embedded":
            return cls(Sample.of(rows, names=names), mesh, 0)
        sample = Sample.of(rows, names=names, spans=False)
        limit = _limit_on(mesh, max_vertices)
        if is_traced(mesh):
            return cls(sample, mesh, 0)
        if mesh.chart.topology.piece_count > 1:  # before any simplex is cut
            moments = summarize_rows(rows, mesh).sums.moments
            pieces.check_none(pieces.in_empty_pieces(mesh.chart, moments))
        return cls(sample, mesh, limit if may_cut else 0, Moves.of(rows, mesh))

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


def check_dim(dim: int) -> None:
    if dim > _MAX_DIM:
        raise ValueError(
            f"The default mesh serves up to {_MAX_DIM} dimensions, and x has {dim}. "
            "Reduce the dimension, pass a coarse mesh of your own, or use fit_log_concave."
        )


def check_concrete(rows: Any) -> None:
    if is_traced(rows):
        raise TypeError(
            "A mesh cannot be built from traced data. Build one outside jit, vmap and grad, "
            "with jaxj.default_mesh(x) for instance, and pass it as mesh."
        )


def limit_of(max_vertices: Any, dim: int, fewest: int) -> int:
    if max_vertices is None:
        return max(MAX_VERTICES[dim - 1], fewest)
    check_count(max_vertices, "max_vertices", fewest)
    return int(max_vertices)


def _limit_on(mesh: Mesh, max_vertices: Any) -> int:
    chart = mesh.chart
    return limit_of(max_vertices, chart.dim, len(chart.topology.twins))


def _check_suits_a_domain(x: Any, dim: int, domain: Any, bounds: Any, periodic: Any) -> None:
    if bounds is not None or np.any(periodic):
        raise ValueError("A domain has its own edges, so it cannot go with bounds or periodic.")
    if dim != 2:
        wanted = "longitude and latitude in degrees" if isinstance(domain, str) else "x and y"
        raise ValueError(f"On this domain x needs two columns, {wanted}, but it has {dim}.")
    of_points, of_domain = getattr(x, "crs", None), getattr(domain, "crs", None)
    if of_points is not None and of_domain is not None and of_points != of_domain:
        raise ValueError(
            f"x is in {of_points}, but the domain is in {of_domain}. Use x.to_crs(domain.crs)."
        )
