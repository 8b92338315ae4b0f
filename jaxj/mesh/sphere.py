"""A mesh of the sphere, as `Mesh.sphere` and `fit(x, domain="sphere")` make it."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxj._arrays import held_still, is_traced, to_device
from jaxj.geometry import sphere
from jaxj.geometry.triangulate import subdivide
from jaxj.mesh.construction import Builder, build_spherical
from jaxj.mesh.mapping import Mapping
from jaxj.mesh.mesh import Mesh
from jaxj.mesh.spherical import SphericalMapping


class SphereMesh(Mesh):
    """It is built from unit vectors, and its points are longitudes and latitudes in degrees."""

    _is_sphere: ClassVar[bool] = True

    @classmethod
    def even(cls, halvings: int, dtype: DTypeLike | None = None) -> Mesh:
        vertices, triangles = sphere.icosahedron()
        for _ in range(halvings):
            edges, triangles = subdivide(triangles, np.arange(len(vertices)))
            vertices = np.vstack([vertices, sphere.normalized(vertices[edges].mean(1))])
        kind: type[Mesh] = cls
        return kind(vertices, triangles, dtype=dtype)

    @property
    def vertices(self) -> Float[Array, "vertices 2"]:
        """The longitude and the latitude of each."""
        degrees = sphere.degrees_of(held_still(self.mapping.vertices()))
        return degrees if is_traced(degrees) else to_device(degrees, self.dtype)

    @property
    def dim(self) -> int:
        """A point has a longitude and a latitude."""
        return 2

    def _builder(self, points: Any) -> Builder:
        return build_spherical

    def _mapping_type(self) -> type[Mapping]:
        return SphericalMapping

    def _midpoints(self, ends: Float[np.ndarray, "edges 2 3"]) -> Float[np.ndarray, "edges 3"]:
        return sphere.normalized(ends.mean(1))

    def _label(self) -> str:
        return "sphere"
