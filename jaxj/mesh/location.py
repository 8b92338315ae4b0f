"""What `Mesh.locate` returns."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int


class Location(NamedTuple):
    """Each point's simplex and barycentric coordinates. Outside, they are −1 and zeros."""

    simplex: Int[Array, "*batch"]
    barycentric: Float[Array, "*batch d+1"]
