"""Where a point lies in a mesh, and its barycentric coordinates there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int


class Location(NamedTuple):
    """Each point's simplex and barycentric coordinates. Outside, they are −1 and zeros."""

    simplex: Int[Array, "*batch"]
    barycentric: Float[Array, "*batch d+1"]


class Query(NamedTuple):
    """Points made ready for `Mesh._locate`, in float64 if they came from the host."""

    points: Float[Array, "n d"]
    local: Float[Array, "n d"]
    slack: Float[Array, " n"]


def barycentric_coordinates(
    z: Float[Array, "n d"], corners: Float[Array, "n d+1 d"], gradients: Float[Array, "n d+1 d"]
) -> Float[Array, "n d+1"]:
    """Coordinates that are never negative, from gradients that need be only nearly right."""
    offset, edges = z - corners[:, 0], corners[:, 1:] - corners[:, :1]
    # Iterative refinement keeps thin simplices accurate, and carries the first and second
    # derivatives in the corners.
    rest = jnp.zeros_like(offset)
    for _ in range(3):
        residual = offset - (rest[..., None] * edges).sum(1)
        rest = rest + (gradients[:, 1:] * residual[:, None]).sum(-1)
    raw = jnp.concatenate([1 - rest.sum(1, keepdims=True), rest], 1)
    clipped = jnp.maximum(raw, 0)
    clipped = lax.stop_gradient(clipped / clipped.sum(1, keepdims=True))
    return clipped + (raw - lax.stop_gradient(raw))
