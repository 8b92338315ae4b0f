"""The mesh that `fit` builds: a graded grid over a box, bisected where the data are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj._arrays import ArrayLike, is_traced, working_dtype
from jaxj.data.bounds import Bounds
from jaxj.data.sample import Sample, as_rows
from jaxj._names import column_names
from jaxj import _tuning as tuning
from jaxj.recording.recording import Recording
from jaxj.geometry.bisection import Bisection
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.linalg.threads import one_thread
from jaxj.mesh import Mesh
from jaxj.penalized.domain.axis import Axis, Grading
from jaxj.penalized.domain.survey import Survey


class _Plan(NamedTuple):
    """For one cluster of 2,000 points. More of either get more vertices, up to a limit."""

    quantiles: int  # along each axis of the first grid
    growth: float  # of its spacing, away from the data
    vertices: int  # after bisection
    roundness: float  # the determinant of the correlations, below which the grid is sheared


_PLANS = {
    1: _Plan(64, 0.15, 0, 0),
    2: _Plan(2, 1, 1400, 0.2),
    3: _Plan(1, 3, 1600, 0.8),
    4: _Plan(1, 5, 2000, 0.8),
}
_GUIDES = 4000  # points of the data, and as many draws from the pilot, steer the bisection
_WIDENING = 1.15  # of those draws, so that the mesh is still fine just past the data
_LEAST_SIZE = 1e-4  # of a simplex, in deviations of a typical cluster
_CLUSTER_WIDTH = 8  # deviations
_MOST_PROBES = 32
_ROWS_PER_PROBE = 24
_FEW_VALUES = 10


def default_mesh(
    x: Float[ArrayLike, "n d"],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    bounds: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
) -> Mesh:
    """The mesh that `fit` builds for these data, in one to four dimensions.

    Build it once to fit under `jit` or `vmap`, or to summarize a stream.

    Args:
        x: One point in each row.
        weights: As for `fit`.
        bounds: As for `fit`.
        periodic: As for `fit`.
    """
    sample = checked_sample(x, weights, bounds, periodic)
    with one_thread():
        recording = Recording.of(sample)
        return build(Survey.of(sample, recording, recording.size))


def checked_sample(
    x: ArrayLike,
    weights: ArrayLike | None,
    bounds: ArrayLike | None,
    periodic: bool | Sequence[bool],
) -> Sample:
    """A sample that a mesh can be built for."""
    rows = as_rows(x, weights)
    dim = rows.x.shape[1]
    if is_traced(rows):
        raise TypeError(
            "A mesh cannot be built from traced data. Build one outside jit, vmap and grad, "
            "with jaxj.default_mesh(x) for instance, and pass it as mesh."
        )
    if dim not in _PLANS:
        raise ValueError(
            f"The default mesh serves up to {max(_PLANS)} dimensions, and x has {dim}. "
            "Reduce the dimension, pass a coarse mesh of your own, or use fit_log_concave."
        )
    return Sample.of(rows, Bounds.of(bounds, periodic, dim), column_names(x))


def build(survey: Survey) -> Mesh:
    sample = survey.sample
    shares, spread, _ = survey.points
    periodic = sample.bounds.periodic
    # Rounding a bound to the data's dtype may have let a row just past it.
    given = sample.bounds.limits
    limits = np.array([np.minimum(given[0], sample.box[0]), np.maximum(given[1], sample.box[1])])
    limits = np.where(periodic, given, limits)
    bounded = np.isfinite(limits)

    frame = _frame(survey, bounded.any(0))
    z = frame.whiten(spread)
    axes = [Axis.of(column, shares) for column in z.T]
    extent = np.vstack([sample.extent(frame), z.min(0), z.max(0)])
    extremes = np.column_stack([extent.min(0), extent.max(0)])
    pairs = zip(axes, extremes, strict=True)
    ends = np.column_stack([axis.reach(each, survey.size, sample.dim) for axis, each in pairs])
    ends = np.where(bounded, (limits - frame.centre) / frame.colouring.diagonal(), ends)

    plan = _plan(sample.dim, survey.size, len(survey.pilot.shares))
    points, weights = _guides(survey, frame)
    inside = ((ends[0] <= points) & (points <= ends[1])).all(1)
    dtype = working_dtype(sample.rows.x)
    probes = min(_MOST_PROBES, int(survey.size / _ROWS_PER_PROBE))
    grading = Grading(plan.quantiles, probes, plan.growth, _finest_spacing(dtype))
    knots = _first_grid(axes, ends, _clusters(survey, frame), periodic, grading, plan.vertices)
    grid = Bisection(knots, periodic, points[inside], weights[inside])
    grid.refine(plan.vertices, _LEAST_SIZE)

    vertices = frame.centre + grid.vertices @ frame.colouring
    for side, axis in np.argwhere(bounded):
        vertices[grid.vertices[:, axis] == ends[side, axis], axis] = limits[side, axis]
    return Mesh(vertices, grid.simplices, periodic=periodic, dtype=dtype)


def _finest_spacing(dtype: np.dtype) -> float:
    return max(16 * float(np.finfo(dtype).eps), 1e-11)


def blurred_share(mesh: Mesh, survey: Survey) -> float:
    """Of the rows, in clusters that are too narrow for the dtype so far from the mesh's origin."""
    pilot = survey.pilot
    colouring = survey.ellipsoid.colouring
    distances = abs(survey.ellipsoid.centre + pilot.means @ colouring - mesh.mapping.frame.origin)
    deviations = (colouring.T @ pilot.covariances @ colouring).diagonal(axis1=1, axis2=2) ** 0.5
    return float(pilot.shares @ (deviations < _finest_spacing(mesh.dtype) * distances).any(1))


def _plan(dim: int, size: float, clusters: int) -> _Plan:
    plan = _PLANS[dim]
    scale = float(np.clip((round(size, 3) / 2000) ** 0.25, 0.25, 3))
    if dim == 1:
        return plan._replace(quantiles=int(min(plan.quantiles * scale, max(2, size / 3))))
    scale *= clusters**0.4
    return plan._replace(vertices=int(plan.vertices * np.clip(scale, 0.4, 1.2)))


def _frame(survey: Survey, bounded: Bool[np.ndarray, " d"]) -> Ellipsoid:
    """Real columns have edges and ridges along the axes, so the grid follows them if it can.

    A thin cloud needs a sheared grid. Even then, a bounded or coarse column stays an axis.
    """
    cluster = survey.typical_cluster()
    correlations = cluster.colouring / np.linalg.norm(cluster.colouring, axis=0)
    is_round = np.linalg.det(correlations) ** 2 > _PLANS[len(bounded)].roundness
    is_coarse = [
        column.is_atom.any() or (not column.is_exact and len(column.values) <= tuning.FEW_VALUES)
        for column in survey.recording.columns
    ]
    frame = cluster.aligned(bounded | is_coarse | is_round)
    # Nothing is sheared along a periodic axis, or its two faces would not match.
    wraps = np.array(survey.sample.bounds.periodic)
    unsheared = np.diag(frame.colouring.diagonal())
    return frame._replace(colouring=np.where(wraps[:, None], unsheared, frame.colouring))


def _clusters(survey: Survey, frame: Ellipsoid) -> Float[np.ndarray, "d 2 clusters"]:
    """The centre and the width of each of the pilot's components, along each axis of the frame."""
    to_frame = survey.ellipsoid.colouring @ frame.whitening
    variances = (to_frame.T @ survey.pilot.covariances @ to_frame).diagonal(axis1=1, axis2=2)
    return np.stack([(survey.pilot.means @ to_frame).T, tuning.CLUSTER_WIDTH * variances.T**0.5], 1)


def _first_grid(
    axes: list[Axis],
    ends: Float[np.ndarray, "2 d"],
    clusters: Float[np.ndarray, "d 2 clusters"],
    periodic: tuple[bool, ...],
    grading: Grading,
    vertices: int,
) -> list[Float[np.ndarray, " k"]]:
    """Coarse enough to leave most of the vertices to the bisection."""
    least_cells = np.where(periodic, 4, 1) if len(axes) > 1 else [64]
    longest = np.ptp(ends, axis=0) / least_cells
    while True:
        knots = [
            axis.knots(ends[:, index], clusters[index], grading, longest[index])
            for index, axis in enumerate(axes)
        ]
        count = np.prod([len(each) for each in knots])
        if len(axes) == 1 or count <= vertices / 3 or grading.growth > 1e4:
            return knots
        grading = grading._replace(growth=1.5 * grading.growth)


def _guides(
    survey: Survey, frame: Ellipsoid
) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
    """Points in the frame, each weighted by how fine the detail around it is."""
    pilot = survey.pilot
    weights, points, _ = survey.points.thinned(tuning.GUIDES)
    count = tuning.GUIDES
    noise = tuning.WIDENING * np.random.default_rng(0).normal(size=(count, points.shape[1]))
    chosen = np.searchsorted(np.cumsum(pilot.shares), (np.arange(count) + 0.5) / count)
    draws = pilot.means[chosen] + np.einsum("nij,nj->ni", np.linalg.cholesky(pilot.covariances)[chosen], noise)
    z = np.vstack([survey.ellipsoid.whiten(points), draws])
    weights = np.append(weights, np.full(count, 1 / count))
    log_scales = pilot.log_scales @ pilot.responsibilities(z)
    return z @ survey.ellipsoid.colouring @ frame.whitening, weights * np.exp(-2 * log_scales)
