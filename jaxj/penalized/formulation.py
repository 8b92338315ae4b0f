"""From observations on a mesh to a problem in whitened coordinates, and a place to start."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj import _loops
from jaxj import _tuning as tuning
from jaxj._arrays import held_still, is_traced, log_sum_exp, matmul, namespace
from jaxj._inputs import describe_rows
from jaxj.mesh import Mesh
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.likelihood import hidden_ties, pieces, wide_cells
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.likelihood.summary import by_simplex
from jaxj.penalized.penalties.interface import Recipe, Scalar, Setting, Vector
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
        start: Values to start from, which are NaN if there is no solution.
        shift: φ − ψ.
        tie_gap: The distance between ties that nobody has read, in deviations, or zero.
        finest: The wavelength, in deviations, below which the data say nothing.
        floors: On a line, the least product of the smoothing and each hinge's weight, or None.
        is_usable: Whether the data are valid, and span the space.
        is_starved: The vertices that would go to −inf.
        is_deserted: The simplices in pieces of a network or a surface that hold no data.
    """

    ellipsoid: Ellipsoid
    problem: Problem
    groups: Groups
    start: Vector
    shift: Scalar
    tie_gap: Scalar
    finest: Scalar
    floors: Float[Any, " hinges"] | None
    is_usable: Bool[Any, ""]
    is_starved: Bool[Any, " vertices"]
    is_deserted: Bool[Any, " simplices"]

    @property
    def has_solution(self) -> Bool[Any, ""]:
        return self.is_usable & ~self.is_starved.any() & ~self.is_deserted.any()

    def check(self) -> None:
        """Raises an error if the problem has no solution, unless something is traced."""
        if is_traced(self.is_usable, self.is_starved):
            return
        if not self.is_usable:
            raise ValueError(
                "On this mesh the data are empty, invalid, or collinear to within rounding. Supply "
                "distinct points that span every dimension, or a mesh that is closer around them."
            )
        pieces.check_none(np.asarray(self.is_deserted))
        if (mask := np.asarray(self.is_starved)).any():
            raise ValueError(
                f"With smoothing=0 the likelihood has no maximum: there is no data near "
                f"{describe_rows(mask, 'vertices')}. Use a positive smoothing, or a coarser mesh."
            )


def formulate(mesh: Mesh, data: Observations, smoothing: Scalar, recipe: Recipe) -> Formulation:
    mapping = mesh.mapping
    xp = namespace(mapping)
    is_local = data.censoring is None
    pattern = pattern_for(mapping, is_local) if xp is np else None  # which may refuse the mesh
    data = data.completed(mapping)
    is_deserted = pieces.deserted(mapping, data.recorded)
    if mapping.topology.piece_count > 1:
        imagined = pieces.imagined_rows(mapping, *held_still((data.recorded, data.size)))
        data = data.with_more(xp.where(smoothing > 0, imagined, 0))
    likelihood, moments = data.likelihood(mapping)
    groups, uniform = by_simplex(mapping, moments)
    look = _along_the_mesh if mapping.is_intrinsic else _in_the_space
    ellipsoid, has_full_rank, first_guess, gap = look(mapping, data, groups, uniform)
    setting = Setting(mesh, ellipsoid)
    shift = setting.shift
    problem = Problem.on(mapping, shift, likelihood, recipe.build(setting), smoothing, pattern)
    if mapping.topology.piece_count > 1:
        ceilings = pieces.ceilings(mapping, held_still(moments))
        problem = dataclasses.replace(problem, ceilings=ceilings)

    # A point on a facet gives the opposite corner a weight that is only rounding.
    nearby = xp.broadcast_to(moments.sum((1, 2))[:, None], problem.simplices.shape)
    noise = 32 * float(np.finfo(mesh.dtype).eps) * problem.sum_at_vertices(nearby)
    is_starved = (mapping.sum_at_twins(moments.sum(2)) <= noise) & ~problem.unused
    is_starved &= smoothing == 0
    is_usable = data.is_valid & has_full_rank & (smoothing >= 0)

    start = recipe.start(first_guess - xp.log(problem.mass_bound(first_guess)), shift)
    start = xp.where(is_usable & ~is_starved.any() & ~is_deserted.any(), start, np.nan)
    groups = groups._replace(covariances=groups.covariances + _THINNEST * uniform)
    finest = gap
    if data.rounding is not None:
        in_columns = ellipsoid._replace(
            colouring=matmul(ellipsoid.colouring, mapping.frame.colouring)
        )
        units = mapping.lengths_of(data.rounding.cells.units)
        finest = tuning.FINEST_DETAIL * (units / in_columns.deviations[: len(units)]).min()
    faults = is_usable, is_starved, is_deserted
    return Formulation(
        ellipsoid,
        problem,
        groups,
        start,
        shift,
        gap,
        finest,
        wide_cells.floors(mapping, data),
        *faults,
    )


class _Look(NamedTuple):
    """The data's ellipsoid and whether it has full rank, a safe start, and the gap between ties."""

    ellipsoid: Ellipsoid
    has_full_rank: Bool[Any, ""]
    start: Vector
    tie_gap: Scalar


def _in_the_space(
    mapping: Mapping, data: Observations, groups: Groups, uniform: Float[Any, "n d d"]
) -> _Look:
    xp = namespace(mapping)
    ellipsoid, has_full_rank = _whitening(groups, uniform, held_still(data.size))
    points = (groups, uniform) if data.censoring is None else by_simplex(mapping, data.exact)
    evidence_of_ties = held_still((mapping, ellipsoid, *points, data.size))
    gap = _loops.cond(
        xp,
        data.may_hide_ties,
        lambda: hidden_ties.gap(*evidence_of_ties),
        lambda: xp.zeros((), groups.shares.dtype),
    )
    # Student's t is a safe start for tails of any weight.
    first_guess = -(3 + mapping.dim) / 2 * xp.log1p(ellipsoid.squared_radii(mapping.local()) / 3)
    return _Look(ellipsoid, has_full_rank, first_guess, gap)


def _along_the_mesh(
    mapping: Mapping, data: Observations, groups: Groups, uniform: Float[Any, "n d d"]
) -> _Look:
    """Whitening would distort distances, so only a unit of length is taken out: the deviation of a
    uniform law on a segment or a square as large as a mean stretch. No cut or fold changes it."""
    xp = namespace(mapping)
    local = mapping.local()
    log_volume = log_sum_exp(mapping.log_volumes()) - xp.log(1.0 * mapping.stretches())
    unit = xp.exp(log_volume / mapping.dim) / 12**0.5
    ball = Ellipsoid(0 * local[0], unit * mapping.frame.whitening)
    has_data = groups.shares.sum() > 0
    return _Look(ball, has_data, 0 * local[:, 0], 0 * local[0, 0])


def _whitening(
    groups: Groups, uniform: Float[Any, "n d d"], size: Scalar
) -> tuple[Ellipsoid, Bool[Any, ""]]:
    """The data's ellipsoid, which far outliers cannot stretch, and whether it has full rank."""
    # The simplices' own size keeps the robust estimate from shrinking onto a heap of ties.
    robust = Ellipsoid.robust(groups._replace(covariances=groups.covariances + uniform), size)
    ellipsoid = robust.refined(robust.moments(robust.capped(groups, _OUTLYING)))
    noise = 256 * float(np.finfo(uniform.dtype).eps) * robust.colouring.diagonal() ** 2
    return ellipsoid, (ellipsoid.colouring.diagonal() ** 2 > noise).all()
