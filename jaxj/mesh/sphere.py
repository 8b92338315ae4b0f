"""A mesh of the sphere, as `Mesh.sphere` and `fit(x, domain="sphere")` make it."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import held_still, is_traced, to_device
from jaxj.geometry import sphere
from jaxj.mesh.construction import Builder, build_spherical
from jaxj.mesh.mapping import Mapping
from jaxj.mesh.mesh import Mesh
from jaxj.mesh.spherical import SphericalMapping


class SphereMesh(Mesh):
    """It is built from unit vectors, and its points are longitudes and latitudes in degrees."""

    _is_sphere: ClassVar[bool] = True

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
