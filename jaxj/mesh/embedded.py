"""The geometry of a network or a surface: a mesh in a space of more dimensions than its own."""

from typing import Any

from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, add_up, dot, namespace, stop_gradient
from jaxj.geometry import embedded
from jaxj.mesh.chart import Chart, Query
from jaxj.mesh.location import Location

SNAP = 0.1
"""Of the mesh's radius, within which a point is moved onto it. That takes in houses beside their
street, and a curved surface beside its coarse mesh, but not a point in other units."""


class EmbeddedChart(Chart):
    """Its local coordinates keep all angles, and the mesh has a radius of one in them."""

    __slots__ = ()

    @property
    def is_intrinsic(self) -> bool:
        return True

    @property
    def if_outside(self) -> str:
        return (
            "x is too far from the mesh in {}. A point is moved onto a network or a surface from "
            f"within {SNAP / 2:.0%} of its diameter. Check that both are in the same units and "
            "order of axes, or drop those rows."
        )

    def gradients(self) -> Float[Any, "simplices corners d"]:
        return embedded.gradients(self.local()[self.simplices])

    def log_volumes(self) -> Float[Any, " simplices"]:
        volumes = embedded.volumes(self.local()[self.simplices])
        return namespace(volumes).log(volumes) + self.frame.log_scale * self.dim / self.space_dim

    def _unfolding(self, local: Float[AnyArray, "vertices d"]) -> tuple[Any, Any]:
        """Each apex turns about its hinge, into the line or the plane of the first simplex."""
        corners = local[self.simplices]
        altitudes = embedded.altitudes(corners).reshape(-1, self.space_dim)
        near, far = (altitudes[side] for side in self.topology.hinges.T)
        ratios = (dot(far, far) / dot(near, near)) ** 0.5
        return embedded.gradients(corners), -far - ratios[:, None] * near

    def hinge_shares(self) -> Float[Any, " hinges"]:
        return 1 / self._partners()[self.topology.hinges[:, 0]]

    def _partners(self) -> Float[Any, " corners"]:
        """How many other simplices share the facet opposite each corner."""
        hinges = self.topology.hinges
        ones = namespace(self).ones(hinges.shape, self.local().dtype)
        return add_up(ones, hinges, self.simplices.size)

    def stretches(self) -> Any:
        if self.dim > 1:
            return self.topology.piece_count
        ends = (self._partners() != 1).astype(self.local().dtype).sum()
        return namespace(self).maximum(ends / 2, self.topology.piece_count)

    def free_slopes(self) -> int:
        """A junction, a loop or a dome leaves none. Those of a path or a sheet go uncounted."""
        return 0

    def _locate_block(self, query: Query, local: Float[AnyArray, "vertices d"]) -> Location:
        xp = namespace(query, local)
        is_finite = xp.isfinite(query.local).all(1)
        z = xp.where(is_finite[:, None], query.local, 0)
        corners = local[self.simplices]
        simplex = embedded.nearest_simplex(self.shape.tree, *stop_gradient((corners, z)), SNAP)
        simplex = xp.where(is_finite, simplex, -1)
        is_near = (simplex >= 0)[:, None]
        barycentric = embedded.nearest_barycentric(xp.where(is_near, z, 0), corners[simplex])
        return Location(simplex, xp.where(is_near, barycentric, 0))
