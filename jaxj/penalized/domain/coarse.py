"""The first mesh on a polygon, the sphere, a surface or a network: a coarse one, cut by bisection
where it is long or holds many rows."""

import math
from typing import Any

import numpy as np

from jaxj.backend.arrays import matmul
from jaxj.geometry import sphere
from jaxj.geometry.bisection import Bisection, PerSimplex
from jaxj.geometry.splitting import LongestArc, LongestEdge
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import of_kind, of_polygon, rebuilt
from jaxj.penalized.domain.adaptive import AdaptiveMesh
from jaxj.penalized.domain.box import FULL_SIZE, SCALE_RANGE
from jaxj.penalized.domain.statistics import SampleStatistics

# The least angle in a polygon's first mesh, in degrees. Along a fine coast, a larger one takes many
# vertices and gains nothing.
COAST_ANGLE = 5
# For edges and for triangles, in a sample of the full size, a simplex is cut if it has more than
# one in so many of the rows, and of the volume. A mesh that is fine only at the rows follows their
# noise.
FIRST_CUTS = (150, 60), (2000, 1600)
# It must also hold more rows than this. Fewer only cost vertices, and many more lose clusters.
ROWS_TO_CUT = 2.5

_LEAST_SIZE = 2e-6  # of a simplex, over the mesh's extent, which float32 still resolves
_SPHERE_HALVINGS = 3  # the projection's term then ripples by about 1%


def mesh_of(domain: Any, rows: int, limit: int, dtype: np.dtype) -> Mesh:
    """An even one, of what a user passed as `domain`, well within a limit on the vertices."""
    if isinstance(domain, Mesh):
        raise TypeError('domain takes a polygon or "sphere". Pass a Mesh as mesh.')
    if isinstance(domain, str):
        if domain != "sphere":
            raise ValueError(f'domain must be "sphere" or a polygon, not {domain!r}.')
        halvings = int(np.clip(math.log(limit / 20, 4), 0, _SPHERE_HALVINGS))
        return of_kind("sphere", *sphere.subdivided_icosahedron(halvings), dtype=dtype)
    # Bisection would take more vertices for the same sizes, by its closure along a coast.
    _, most_volume = _thresholds(rows, 2)
    triangles = min(math.ceil(1 / most_volume), limit // 3)
    return of_polygon(domain, COAST_ANGLE, triangles, dtype)


def turned_to(mesh: Mesh, statistics: SampleStatistics) -> Mesh:
    """With its axes on the data's, so that turning the data turns the fit and changes no more."""
    shares, degrees, _ = statistics.points
    points = sphere.directions(degrees)
    axes = np.linalg.eigh(points.T @ (shares[:, None] * points))[1]
    axes *= np.where(shares @ (points @ axes) ** 3 < 0, -1, 1)
    return rebuilt(mesh, matmul(mesh.chart.vertices(), axes.T), mesh.simplices, mesh.dtype)


def first_mesh(coarse: Mesh, statistics: SampleStatistics, limit: int) -> AdaptiveMesh:
    """The cuts meet thresholds and no budget, so a mesh that is fine enough stays as it is."""
    chart = coarse.chart
    vertices = chart.vertices()
    kind = LongestArc if coarse.kind == "sphere" else LongestEdge
    grid = kind(vertices, chart.topology.twins[chart.simplices], np.arange(len(vertices)))
    volumes = chart.volumes()
    most_load, most_volume = _thresholds(statistics.size, chart.dim)
    homes, barycentric = chart.locate(chart.query(statistics.points.means))
    # No cut could part the rows at one point, so they never ask for one by themselves.
    weights = np.where(homes >= 0, np.minimum(statistics.points.shares / most_load, 0.5), 0)
    grid.start_again(homes.clip(0), barycentric, weights)

    def excess(grid: Bisection) -> PerSimplex:
        sizes = (volumes / volumes.sum())[grid.ancestors] * 0.5**grid.generations
        ratios = np.maximum(grid.loads(), sizes / most_volume)
        return np.where(ratios > 1 + 1e-6, ratios, 0)

    def as_mesh(grid: Bisection) -> Mesh:
        if len(grid.vertices) == len(vertices):
            return coarse
        return rebuilt(coarse, grid.vertices, grid.simplices, coarse.dtype)

    least_size = _LEAST_SIZE * np.ptp(vertices, axis=0).max()
    is_whole = grid.refine(excess, least_size, np.inf, limit)
    return AdaptiveMesh(grid, as_mesh, least_size, not is_whole)


def _thresholds(size: float, dim: int) -> tuple[float, float]:
    """The greatest shares of the rows and of the volume that a simplex may keep."""
    least, most = SCALE_RANGE
    scale = np.clip((round(size, 3) / FULL_SIZE) ** 0.25, least, most if dim == 1 else 1)
    by_rows, by_volume = scale * np.array(FIRST_CUTS[dim - 1])
    return max(1 / by_rows, ROWS_TO_CUT / size), 1 / by_volume
