"""The first thing that an estimator does with its data: read their names, units and CRS."""

from typing import Any

from jax import Array

from jaxj.data.censored import Censored
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import measure_of
from jaxj.space import Space, maps


def read(x: Any, mesh: Mesh | None = None, domain: Any = None) -> tuple[Any, Space]:
    """The data in numbers, in the order of any mesh's columns, and the space of their fit."""
    space, dim = (Space(), None) if mesh is None else (mesh.space, mesh.dim)
    if isinstance(x, Censored):
        x = x.with_columns(space.names)
        if mesh is not None:
            space.check_units(x.space.units)
        return x, x.space.filled_from(space)
    is_on_sphere = isinstance(domain, str) or (mesh is not None and measure_of(mesh) == "sphere")
    if is_on_sphere and maps.crs_of(x) is not None:
        space = Space(crs=maps.DEGREES).filled_from(space)
    x, space = space.adopt(x, dim)
    if not is_on_sphere:
        maps.check_projected(x, "x")
    return x, space


def array_of(x: Any) -> Array | None:
    """The data's JAX array, if they came as one."""
    array = x.low if isinstance(x, Censored) else x
    return array if isinstance(array, Array) else None
