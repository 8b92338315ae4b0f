"""A mesh of a polygon, as `Mesh.polygon` and `fit(x, domain=polygon)` make it."""

from typing import Any

from jax.typing import DTypeLike

from jaxj.mesh.mapping import Mapping
from jaxj.mesh.mesh import Mesh, in_space
from jaxj.space import Space, maps


class PolygonMapping(Mapping):
    __slots__ = ()

    @property
    def is_intrinsic(self) -> bool:
        return True

    @property
    def if_outside(self) -> str:
        return (
            "x is outside the polygon in {}. Check that both are in the same coordinates, with x "
            "before y. Drop those rows, or take them in with polygon.buffer(distance)."
        )


class PolygonMesh(Mesh):
    """A flat mesh whose two axes are in one unit, and whose boundary is a wall."""

    @classmethod
    def of(
        cls, source: Any, least_angle: float, least_triangles: int, dtype: DTypeLike | None = None
    ) -> Mesh:
        from jaxj.geometry import polygons  # which needs the spatial extra

        maps.check_projected(source, "The polygon")
        polygon = polygons.as_polygon(source)
        kind: type[Mesh] = cls
        mesh = kind(*polygons.triangulate(polygon, least_angle, least_triangles), dtype=dtype)
        return in_space(mesh, Space(crs=maps.crs_of(source)))

    def _mapping_type(self) -> type[Mapping]:
        return PolygonMapping

    def _label(self) -> str:
        return "polygon"
