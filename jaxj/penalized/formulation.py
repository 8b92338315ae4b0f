"""From observations on a mesh to a problem in whitened coordinates, and a place to start."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj._inputs import describe_rows
from jaxj.backend.arrays import is_traced, log_sum_exp, matmul, namespace, stop_gradient
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood import hidden_ties, pieces, wide_cells
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.likelihood.summary import by_simplex
from jaxj.penalized.likelihood.terms import PerSimplex
from jaxj.penalized.likelihood.wide_cells import FINEST_DETAIL
from jaxj.penalized.penalties.interface import PenaltySpec, Scalar, Vector, WhitenedMesh
from jaxj.penalized.solver.layout import pattern_for
from jaxj.penalized.solver.problem import Problem
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.groups import Groups

_OUTLYING = 100  # the squared radius past which data count less. It defines `smoothing`'s units
_THINNEST = 1e-4  # variance of a simplex's rows, over its own. Exact ties would have none


class Formulation(NamedTuple):
    """The problem with the penalty as it was asked for, before any selection.

    Attributes:
        ellipsoid: The whitened coordinates, in the mesh's local ones.
        problem: The problem.
        groups: The data in each simplex, in local coordinates.
        completed: Their moments, before any rows are imagined or spread over their cells.
        censored_share: That of the rows that are not points.
        start: Values to start from, which are NaN if there is no solution.
        shift: φ − ψ.
        tie_gap: The distance between ties that nobody has read, in deviations, or zero.
        finest: The wavelength, in deviations, below which the data say nothing.
        floors: On a line, the least product of the smoothing and each hinge's weight, or None.
        is_usable: Whether the data are valid, and span the space.
        has_no_rows: The vertices that would go to −inf.
        is_in_empty_piece: The simplices in pieces of a network or a surface that hold no data.
    """

    ellipsoid: Ellipsoid
    problem: Problem
    groups: Groups
    completed: PerSimplex
    censored_share: Scalar
    start: Vector
    shift: Scalar
    tie_gap: Scalar
    finest: Scalar
    floors: Float[Any, " hinges"] | None
    is_usable: Bool[Any, ""]
    has_no_rows: Bool[Any, " vertices"]
    is_in_empty_piece: Bool[Any, " simplices"]

    @property
    def has_solution(self) -> Bool[Any, ""]:
        return self.is_usable & ~self.has_no_rows.any() & ~self.is_in_empty_piece.any()

    def check(self) -> None:
        """Raises an error if the problem has no solution, unless something is traced."""
        if is_traced(self.is_usable, self.has_no_rows):
            return
        if not self.is_usable:
            raise ValueError(
                "On this mesh the data are empty, invalid, or collinear to within rounding. Supply "
                "distinct points that span every dimension, or a mesh that is closer around them."
            )
        pieces.check_none(np.asarray(self.is_in_empty_piece))
        if (mask := np.asarray(self.has_no_rows)).any():
            raise ValueError(
                f"With smoothing=0 the likelihood has no maximum: there is no data near "
                f"{describe_rows(mask, 'vertices')}. Use a positive smoothing, or a coarser mesh."
            )


def formulate(mesh: Mesh, data: Observations, smoothing: Scalar, spec: PenaltySpec) -> Formulation:
    chart = mesh.chart
    xp = namespace(chart)
    landmarks = data.censoring and data.censoring.fitted.landmarks()
    # First, since it may refuse the mesh.
    pattern = pattern_for(chart.topology.graph, landmarks) if spec.runs_in_numpy else None
    completed = data.completed(chart)
    imputed = completed - data.recorded
    is_in_empty_piece = pieces.in_empty_pieces(chart, completed)
    if chart.topology.piece_count > 1:
        imagined = pieces.imagined_rows(chart, *stop_gradient((completed, data.size)))
        data = data.with_more(xp.where(smoothing > 0, imagined, 0))
    likelihood, moments = data.likelihood(chart)
    is_valid = data.is_valid
    if data.censoring is not None:
        moments, is_valid = moments + imputed, is_valid & data.censoring.is_on_the_mesh()

    groups, uniform = by_simplex(chart, moments)
    gap = xp.zeros((), moments.dtype)
    if chart.is_intrinsic:
        ellipsoid, has_full_rank = _unit_of_length(chart), groups.shares.sum() > 0
        first_guess = 0 * chart.local()[:, 0]
    else:
        ellipsoid, has_full_rank = _whitening(groups, uniform, stop_gradient(data.size))
        # Student's t is a safe start for tails of any weight.
        first_guess = -(3 + chart.dim) / 2 * xp.log1p(ellipsoid.squared_radii(chart.local()) / 3)
        if data.unread is not None:
            gap = hidden_ties.gap(*stop_gradient((chart, ellipsoid, data.unread, data.size)))
    whitened = WhitenedMesh(mesh, ellipsoid)
    shift = whitened.shift
    problem = Problem.on(chart, shift, likelihood, spec.build(whitened), smoothing, pattern)
    if chart.topology.piece_count > 1 or (data.censoring is not None and chart.dim == 1):
        # Rare events are a small piece too, which the rest of the mass hardly holds.
        seen = moments if data.censoring is None else data.censoring.where_observed(chart, moments)
        most = pieces.max_stiffness(chart, stop_gradient(seen))
        problem = dataclasses.replace(problem, max_stiffness=most)

    # A point on a facet gives the opposite corner a weight that is only rounding.
    nearby = xp.broadcast_to(moments.sum((1, 2))[:, None], problem.simplices.shape)
    noise = 32 * float(np.finfo(mesh.dtype).eps) * problem.sum_at_vertices(nearby)
    has_no_rows = (chart.sum_at_twins(moments.sum(2)) <= noise) & ~problem.unused
    has_no_rows &= smoothing == 0
    is_usable = is_valid & has_full_rank & (smoothing >= 0)

    start = spec.start(first_guess - xp.log(problem.mass_bound(first_guess)), shift)
    start = xp.where(is_usable & ~has_no_rows.any() & ~is_in_empty_piece.any(), start, np.nan)
    groups = groups._replace(covariances=groups.covariances + _THINNEST * uniform)
    finest = gap
    if data.rounding is not None:
        in_columns = ellipsoid._replace(
            colouring=matmul(ellipsoid.colouring, chart.frame.colouring)
        )
        units = chart.lengths_of(data.rounding.cells.units)
        finest = FINEST_DETAIL * (units / in_columns.deviations[: len(units)]).min()
    faults = is_usable, has_no_rows, is_in_empty_piece
    return Formulation(
        ellipsoid,
        problem,
        groups,
        completed,
        imputed.sum(),
        start,
        shift,
        gap,
        finest,
        wide_cells.floors(chart, data),
        *faults,
    )


def _unit_of_length(chart: Chart) -> Ellipsoid:
    """Whitening would distort distances, so only a unit of length is taken out: the deviation of a
    uniform law on a segment or a square as large as a mean stretch. No cut or fold changes it."""
    xp = namespace(chart)
    log_volume = log_sum_exp(chart.log_volumes()) - xp.log(1.0 * chart.stretches())
    unit = xp.exp(log_volume / chart.dim) / 12**0.5
    return Ellipsoid(0 * chart.local()[0], unit * chart.frame.whitening)


def _whitening(
    groups: Groups, uniform: Float[Any, "n d d"], size: Scalar
) -> tuple[Ellipsoid, Bool[Any, ""]]:
    """The data's ellipsoid, which far outliers cannot stretch, and whether it has full rank."""
    # The simplices' own size keeps the robust estimate from shrinking onto a heap of ties.
    robust = Ellipsoid.robust(groups._replace(covariances=groups.covariances + uniform), size)
    ellipsoid = robust.refined(robust.moments(robust.capped(groups, _OUTLYING)))
    noise = 256 * float(np.finfo(uniform.dtype).eps) * robust.colouring.diagonal() ** 2
    return ellipsoid, (ellipsoid.colouring.diagonal() ** 2 > noise).all()
