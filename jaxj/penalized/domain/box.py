"""The first default mesh: a graded grid over a box, bisected where the data are."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import memory
from jaxj.geometry import checks
from jaxj.geometry.bisection import Bisection
from jaxj.geometry.splitting import Maubach
from jaxj.mesh import Mesh
from jaxj.penalized.domain.adaptive import AdaptiveMesh
from jaxj.penalized.domain.axis import Axis, Grading
from jaxj.penalized.domain.statistics import Clusters, SampleStatistics
from jaxj.penalized.penalties.reference import TAIL_ROWS
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.uniformity import is_independent, is_uniform

# The sample size that the knots and vertices below are for. They follow its fourth root.
FULL_SIZE = 4000
# The least share of the vertices that a small sample gets, and the most knots that a large one
# gets, as a multiple. Fewer lose clusters, and more only cost time.
SCALE_RANGE = 1 / 3, 2.5
# In one to four dimensions, the first grid is as fine as so many quantiles. On a line more change
# nothing, and above it bisection does better with the vertices.
KNOTS = 76, 2, 1, 1
# How fast its spacing grows away from the data. The flanks of a spike need it slow on a line.
GROWTH = 0.15, 1, 3, 5
# The most of the vertices that the first grid may take, which heavy tails would exceed.
GRID_SHARE = 1 / 3
# Quantiles that look for dense spots, which a coarse first grid would miss.
PROBES = 32
# The most that the first mesh aims at in two, three and four dimensions. More cost time, and the
# refinement adds them where the data need them.
VERTICES = 1680, 1920, 2400
# A small sample's vertices grow as this power of the number of its clusters.
CLUSTER_EXPONENT = 0.4
# The determinant of the correlations below which the grid is sheared, in the plane and above it.
# Real columns have edges along the axes, but above the plane vertices are too few to follow them.
ROUNDNESS = 0.2, 0.8

_LEAST_SIZE = 1e-4  # of a simplex, in deviations of a typical cluster, which float32 still resolves


def first_mesh(statistics: SampleStatistics, limit: int, dtype: np.dtype) -> AdaptiveMesh:
    """Its grid is in a frame's whitened coordinates."""
    sample, observed = statistics.sample, statistics.observed()
    shares, spread, _ = observed.points
    clusters = Clusters.of(statistics) if sample.dim > 1 else None
    periodic = sample.bounds.periodic
    # Rounding a bound to the data's dtype may have let a row just past it.
    given = sample.bounds.limits
    limits = np.array([np.minimum(given[0], sample.box[0]), np.maximum(given[1], sample.box[1])])
    limits = np.where(periodic, given, limits)
    cell_ends = np.transpose([column.ends for column in statistics.recording.columns])
    limits = np.where(statistics.is_sharp & np.isinf(limits), cell_ends, limits)
    has_room = np.isfinite(statistics.room)
    limits = np.where(has_room, sample.box, limits)
    bounded = np.isfinite(limits)

    frame = _frame(statistics, clusters, bounded.any(0))
    z = frame.whiten(spread)
    axes = [Axis.of(column, shares) for column in z.T]
    extent = np.vstack([sample.extent(frame), z.min(0), z.max(0)])
    extremes = np.column_stack([extent.min(0), extent.max(0)])
    are_piled = [column.counts[[0, -1]] > TAIL_ROWS for column in statistics.recording.columns]
    pairs = zip(axes, extremes, are_piled, strict=True)
    ends = np.column_stack(
        [axis.reach(each, observed.size, sample.dim, is_piled) for axis, each, is_piled in pairs]
    )
    ends = np.where(bounded, (limits - frame.centre) / frame.colouring.diagonal(), ends)

    grading, budget = _grading(observed, clusters, dtype)
    is_idle = _idle_axes(z, shares, observed.size, ends) & ~np.array(periodic)
    wanted = _first_grid(axes, ends, periodic, is_idle, grading, min(budget, limit))
    limits = np.where(has_room, statistics.room, limits)
    ends = np.where(has_room, (limits - frame.centre) / frame.colouring.diagonal(), ends)
    wanted = [_with_room(*each, grading.growth) for each in zip(wanted, ends.T, strict=True)]
    knots = _thinned(wanted, periodic, limit)
    points, weights = (
        (spread[:0], shares[:0]) if clusters is None else clusters.guides(statistics.points)
    )
    points = frame.whiten(points)
    inside = ((ends[0] <= points) & (points <= ends[1])).all(1)
    grid = Maubach(knots, periodic, points[inside], weights[inside])
    is_whole = grid.refine(Bisection.moments_of_inertia, _LEAST_SIZE, budget, limit)

    def as_mesh(grid: Bisection) -> Mesh:
        vertices = frame.centre + grid.vertices @ frame.colouring
        for side, axis in np.argwhere(bounded):
            vertices[grid.vertices[:, axis] == ends[side, axis], axis] = limits[side, axis]
        checks.check_scale(vertices, dtype)
        try:
            return Mesh(vertices, grid.simplices, periodic=periodic, dtype=dtype)
        except ValueError as error:
            if isinstance(error, memory.TooLarge):
                raise
            raise ValueError(_too_wide(statistics)) from error

    return AdaptiveMesh(grid, as_mesh, _LEAST_SIZE, not is_whole or knots is not wanted)


def _too_wide(statistics: SampleStatistics) -> str:
    """Why rounding has flattened or folded a default mesh."""
    ratios = []
    for column in statistics.points.means.T:
        lengths = Axis.of(column, statistics.points.shares).spans(TAIL_ROWS)[1]
        ratios.append(np.ptp(column) / lengths[lengths > 0].min(initial=np.ptp(column)))
    return (
        f"The values of {statistics.sample.column_name(int(np.argmax(ratios)))} span "
        f"{np.log10(max(ratios)):.0f} orders of magnitude, more than one mesh can hold. Take "
        "logarithms of it, or arcsinh if it has both signs, or drop its furthest rows."
    )


def fewest_knots(periodic: tuple[bool, ...]) -> Int[np.ndarray, " d"]:
    """Along each axis. No simplex may span half a period."""
    return np.where(periodic, 5, 2)


def _finest_spacing(dtype: np.dtype) -> float:
    return max(16 * float(np.finfo(dtype).eps), 1e-11)


def blurred_share(mesh: Mesh, statistics: SampleStatistics) -> float:
    """Of the rows, in clusters that are too narrow for the dtype so far from the mesh's origin."""
    shares, points, _ = statistics.points
    count = int(np.clip(len(shares) / TAIL_ROWS, 1, PROBES + 1))
    blurred = []
    for column, origin in zip(points.T, mesh.chart.frame.origin, strict=True):
        middles, lengths = Axis.of(column, shares).spans(count)
        widths = count * lengths  # about that of the cluster which each span is in
        is_narrow = widths < _finest_spacing(mesh.dtype) * abs(middles - origin)
        blurred.append(np.mean(is_narrow & (widths > 0)))  # no dtype blurs an exact tie
    return float(max(blurred))


def _grading(
    statistics: SampleStatistics, clusters: Clusters | None, dtype: np.dtype
) -> tuple[Grading, int]:
    """How to cut the first grid, and how many vertices bisection may bring it to."""
    dim = statistics.sample.dim
    size = round(statistics.size, 3)
    least, most = SCALE_RANGE
    scale = min((size / FULL_SIZE) ** 0.25, most)  # a bandwidth shrinks about as this grows
    probes = min(PROBES, int(size / (3 * TAIL_ROWS)))
    grading = Grading(KNOTS[dim - 1], probes, GROWTH[dim - 1], _finest_spacing(dtype))
    if clusters is None:
        quantiles = min(grading.quantiles * scale, max(2, size / 3))  # a span needs a few rows
        return grading._replace(quantiles=int(quantiles)), 0
    scale *= len(clusters.pilot.shares) ** CLUSTER_EXPONENT
    return grading, int(VERTICES[dim - 2] * np.clip(scale, least, 1))


def _frame(
    statistics: SampleStatistics, clusters: Clusters | None, bounded: Bool[np.ndarray, " d"]
) -> Ellipsoid:
    """Real columns have edges and ridges along the axes, so the grid follows them if it can.

    A thin cloud needs a sheared grid. Even then, a column with a bound or an atom stays an axis.
    """
    if clusters is None:
        median = Axis.of(statistics.points.means[:, 0], statistics.points.shares).quantiles(0.5)
        return statistics.sample.ellipsoid._replace(centre=median)
    cluster = clusters.typical()
    correlations = cluster.colouring / np.linalg.norm(cluster.colouring, axis=0)
    is_round = np.linalg.det(correlations) ** 2 > ROUNDNESS[len(bounded) > 2]
    has_atom = [column.is_atom.any() for column in statistics.recording.columns]
    frame = cluster.aligned(bounded | has_atom | is_round)
    # Nothing is sheared along a periodic axis, or its two faces would not match.
    wraps = np.array(statistics.sample.bounds.periodic)
    unsheared = np.diag(frame.colouring.diagonal())
    return frame._replace(colouring=np.where(wraps[:, None], unsheared, frame.colouring))


def _idle_axes(
    z: Float[np.ndarray, "n d"],
    shares: Float[np.ndarray, " n"],
    size: float,
    ends: Float[np.ndarray, "2 d"],
) -> Bool[np.ndarray, " d"]:
    """Those along which the density does not seem to change. They leave the vertices to others."""
    if z.shape[1] == 1:
        return np.zeros(1, bool)
    points = ((2 * z - ends.sum(0)) / np.ptp(ends, axis=0)).T
    size = min(size, len(shares))
    flags = enumerate(is_uniform(points, shares, size))
    return np.array([flag and is_independent(points, shares, size, axis) for axis, flag in flags])


def _first_grid(
    axes: list[Axis],
    ends: Float[np.ndarray, "2 d"],
    periodic: tuple[bool, ...],
    is_idle: Bool[np.ndarray, " d"],
    grading: Grading,
    vertices: int,
) -> list[Float[np.ndarray, " _"]]:
    """Coarse enough to leave most of the vertices to the bisection."""
    least_cells = fewest_knots(periodic) - 1 if len(axes) > 1 else KNOTS[:1]
    longest = np.ptp(ends, axis=0) / least_cells
    while True:
        knots = [
            ends[:, index]
            if is_idle[index]
            else axis.knots(ends[:, index], grading, longest[index])
            for index, axis in enumerate(axes)
        ]
        count = np.prod([len(each) for each in knots])
        if len(axes) == 1 or count <= GRID_SHARE * vertices or grading.growth > 1e4:
            return knots
        grading = grading._replace(growth=1.5 * grading.growth)


def _with_room(
    knots: Float[np.ndarray, " k"], ends: Float[np.ndarray, " 2"], growth: float
) -> Float[np.ndarray, " more"]:
    """Steps fill any room from the knots to these ends, each so much longer than the last."""

    def past(end: float, neighbour: float, limit: float) -> Float[np.ndarray, " _"]:
        origin = end - (end - neighbour) / growth
        count = np.ceil(np.log((limit - origin) / (end - origin)) / np.log1p(growth) - 1e-9)
        steps = origin + np.geomspace(end - origin, limit - origin, 1 + int(count))
        return np.append(steps[:-1], limit)[1:]

    below, above = past(knots[0], knots[1], ends[0]), past(knots[-1], knots[-2], ends[1])
    return np.concatenate([below[::-1], knots, above])


def _thinned(
    knots: list[Float[np.ndarray, " _"]], periodic: tuple[bool, ...], limit: int
) -> list[Float[np.ndarray, " _"]]:
    """These very knots, unless they make more than `limit` vertices."""
    counts = np.array([len(each) for each in knots])
    if counts.prod() <= limit:
        return knots
    while counts.prod() > limit:
        counts[(counts - fewest_knots(periodic)).argmax()] -= 1
    graded = [each[[0, -1]] if wraps else each for each, wraps in zip(knots, periodic, strict=True)]
    return [np.quantile(each, np.linspace(0, 1, n)) for each, n in zip(graded, counts, strict=True)]
