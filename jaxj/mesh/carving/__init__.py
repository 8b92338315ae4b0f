"""Cutting boxes out of a mesh, as `Regions`.

NumPy keeps only the pieces that exist. For traced boxes there is a slot for every piece that could,
which on a line is three for each box, and in the plane about a hundred for each box and triangle.
"""

from typing import Any

import numpy as np

from jaxj.backend.arrays import add_up, namespace
from jaxj.mesh import Mesh
from jaxj.mesh.carving import flat, spherical
from jaxj.mesh.carving.pieces import Corners, existing
from jaxj.mesh.chart import Chart
from jaxj.mesh.location import Location
from jaxj.mesh.regions import Pieces, Regions


def regions_of(mesh: Mesh, lower: Corners, upper: Corners) -> Regions:
    """For boxes in the user's coordinates. One that misses the mesh has no mass."""
    chart = mesh.chart
    xp = namespace(chart, lower, upper)
    count = len(lower)
    whole, all_pieces = (spherical if mesh.kind == "sphere" else flat).cut(chart, lower, upper)
    all_pieces = [*all_pieces, _points(chart, lower, upper)]
    kept = [each._replace(region=each.region % count) for each in all_pieces if len(each.sizes)]
    sizes = xp.exp(chart.log_determinants())
    extents = whole.by_region(xp.ones_like(sizes), count)
    for region, _, _, own in kept:  # a simplex is cut into about d pieces
        extents += add_up((own > 0).astype(sizes.dtype), region, count) / chart.dim
    return Regions(chart.topology.twins[chart.simplices], sizes, whole, tuple(kept), extents)


def _points(chart: Chart, lower: Corners, upper: Corners) -> Pieces:
    """The boxes that have no width along any axis."""
    xp = namespace(chart, lower, upper)
    is_point = (lower == upper).all(1)
    region = np.flatnonzero(is_point) if xp is np else xp.arange(len(lower))
    middles: Any = sum(xp.where(is_point[:, None], end / 2, 0) for end in (lower, upper))
    simplex, barycentric = chart.locate(chart.query(middles[region]))
    corners = barycentric[:, None].astype(chart.local().dtype)
    level = xp.zeros(len(chart.local()), corners.dtype)
    sizes = xp.exp(chart.values_at(level, Location(simplex, barycentric), 0))  # any Jacobian
    points = Pieces(region, simplex.clip(0), corners, sizes)
    return existing(points, is_point[region] & (simplex >= 0))
