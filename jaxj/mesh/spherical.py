"""The geometry of a mesh of the sphere.

A direction stands for the point where its ray meets a polyhedron that is inscribed in the sphere.
If that point is r from the centre, on a face whose plane is h from it, then dΩ = h dA / r³. So
the density exp(ψ) r³, with ψ linear on each face, is continuous, and its integral over a face is
h times the flat one, which J gives exactly.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._inputs import as_points, describe_rows
from jaxj.backend.arrays import (
    AnyArray,
    ArrayLike,
    combine,
    dot,
    is_traced,
    namespace,
    stop_gradient,
    with_rank,
)
from jaxj.geometry import sphere
from jaxj.geometry.point_search import Locator, Tree
from jaxj.mesh.chart import Chart, Query
from jaxj.mesh.embedded import EmbeddedChart
from jaxj.mesh.location import Location


class SphericalChart(EmbeddedChart):
    """Its vertices and its local coordinates are unit vectors. The user's points are longitudes and
    latitudes, in degrees."""

    __slots__ = ()

    @property
    def if_outside(self) -> str:
        return _BEYOND_A_POLE

    @staticmethod
    def tree_of(corners: Float[AnyArray, "simplices 3 3"]) -> Tree:
        """Its boxes reach out to the sphere."""
        bulges = sphere.squared_chords(corners).max(1) / 3
        lifted = corners * (1 + bulges)[:, None, None]
        return Tree.of(namespace(corners).concatenate([corners, lifted], 1))

    def log_volumes(self) -> Float[Any, " simplices"]:
        """Of h times the face's area."""
        determinants = sphere.determinants(self.local()[self.simplices])
        return namespace(determinants).log(abs(determinants) / 2)

    def volumes(self) -> Float[Any, " simplices"]:
        return sphere.solid_angles(self.local()[self.simplices])

    def lengths_of(self, widths: Float[AnyArray, "..."]) -> Float[Any, "..."]:
        """As on the equator."""
        return widths * (np.pi / 180)

    def midpoints(self, ends: Float[np.ndarray, "edges 2 3"]) -> Float[np.ndarray, "edges 3"]:
        return sphere.normalized(ends.mean(1))

    def as_users(self, vertices: Float[AnyArray, "... 3"]) -> Float[Any, "... 2"]:
        return sphere.degrees_of(vertices)

    def points_at(self, location: Location) -> Float[Any, "n 2"]:
        corners = self.local()[self.simplices[location.simplex]]
        return sphere.degrees_of(combine(location.barycentric, corners))

    def query(self, x: ArrayLike) -> Query:
        points = as_points(x, 2)
        exact = points.astype(float) if isinstance(points, np.ndarray) else points
        return Query(points, sphere.directions(exact), 0 * exact[..., 0])

    def checked_query(self, x: ArrayLike) -> Query:
        query = self.query(x)
        if not is_traced(query) and (is_beyond := _is_beyond_a_pole(query.points)).any():
            raise ValueError(_BEYOND_A_POLE.format(describe_rows(is_beyond.ravel())))
        return query

    def _locate_block(self, query: Query, local: Float[AnyArray, "vertices 3"]) -> Location:
        xp = namespace(query, local)
        is_valid = xp.isfinite(query.local).all(1) & ~_is_beyond_a_pole(query.points)
        z = xp.where(is_valid[:, None], query.local, local[:1])
        corners = local[self.simplices]
        normals = sphere.side_normals(corners)
        units = stop_gradient(normals / dot(normals, normals)[..., None] ** 0.5)
        planes = xp.concatenate([units, 0 * units[..., :1]], -1)
        locator = Locator(self.shape.tree, planes, self.topology.neighbours)
        slack = xp.full_like(z[:, 0], 8 * float(np.finfo(self.dtype).eps))
        simplex = xp.where(is_valid, locator.find(stop_gradient(z), stop_gradient(slack)), -1)

        is_inside = (simplex >= 0)[:, None]
        z = xp.where(is_inside, z, corners[-1, :1])
        raw = dot(normals[simplex], z[:, None] - xp.roll(corners[simplex], -1, 1))
        clipped = xp.maximum(stop_gradient(raw), 0) + (raw - stop_gradient(raw))
        barycentric = clipped / dot(clipped, xp.ones_like(clipped))[:, None]
        return Location(simplex, xp.where(is_inside, barycentric, 0))

    def values_at(
        self, values: Float[AnyArray, "*batch vertices"], location: Location, outside: float
    ) -> Float[Any, "..."]:
        xp = namespace(self, location)
        simplex, barycentric = location
        chords = sphere.squared_chords(self.local()[self.simplices[simplex]])
        logs = sphere.log_jacobians(chords, barycentric * xp.roll(barycentric, 1, -1))
        linear = Chart.values_at(self, values, location, outside)
        return linear + with_rank(logs, linear.ndim).astype(linear.dtype)

    def mean_log_jacobian(self, moments: Float[AnyArray, "simplices 3 3"]) -> Any:
        """Within a face, the logarithm is of the mean. The error is about edge⁴ / 200."""
        xp = namespace(self, moments)
        shares = moments.sum((1, 2))
        products = xp.roll(moments, 1, 2).diagonal(axis1=1, axis2=2)
        products = products / xp.where(shares > 0, shares, 1)[:, None]
        chords = sphere.squared_chords(self.local()[self.simplices])
        return dot(shares, sphere.log_jacobians(chords, products))


def _is_beyond_a_pole(points: Float[AnyArray, "... 2"]) -> Any:
    latitudes = points[..., 1]
    return (latitudes < -sphere.MAX_LATITUDE) | (latitudes > sphere.MAX_LATITUDE)


_BEYOND_A_POLE = (
    "x has a latitude beyond 90° in {}. Its columns are longitude and then latitude, in degrees. "
    "If yours are the other way round, swap them: x[:, ::-1]."
)
