"""What `Mesh.locate` returns."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Float, Int


class Location(NamedTuple):
    """Each point's simplex and barycentric coordinates. Outside, they are −1 and zeros.

    Pass it in place of the points, to `interpolate` or `log_prob` on the same mesh.
    """

    simplex: Int[Any, "*batch"]
    barycentric: Float[Any, "*batch corners"]


@jax.tree_util.register_pytree_node_class
class Located(Location):
    """One that also has the points, as offsets from the mesh's origin, for a density's tail."""

    offsets: Float[Any, "*batch d"]

    @classmethod
    def of(cls, location: tuple[Any, Any], offsets: Any) -> "Located":
        located = cls(*location)
        located.offsets = offsets
        return located

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.offsets), None

    @classmethod
    def tree_unflatten(cls, unused: None, leaves: tuple[Any, ...]) -> "Located":
        return cls.of((leaves[0], leaves[1]), leaves[2])
