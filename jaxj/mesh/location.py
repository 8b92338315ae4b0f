"""What `Mesh.locate` returns."""

from typing import Any, NamedTuple

from jaxtyping import Float, Int


class Location(NamedTuple):
    """Each point's simplex and barycentric coordinates. Outside, they are −1 and zeros.

    Pass it in place of the points, to `interpolate` or `log_prob` on the same mesh.
    """

    simplex: Int[Any, "*batch"]
    barycentric: Float[Any, "*batch corners"]
