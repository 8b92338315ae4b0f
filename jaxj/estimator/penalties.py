"""Roughness penalties on the jumps in ψ's normal slope across interior facets."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxj._arrays import matmul
from jaxj.mesh import Mesh

PenaltyFunction: TypeAlias = Callable[[Mesh, Float[Array, " vertices"]], Float[Array, ""]]
BUILT_IN = ("curvature", "total_variation")


class Hinges(NamedTuple):
    """For each interior facet F, the stencil of its bend.

    The bend is how far ψ at the far corner of one simplex is above the plane of the other.
    The slope jump is the bend over that corner's height above F.
    """

    vertices: Int[Array, "hinges d+2"]
    stencils: Float[Array, "hinges d+2"]

    def bends(self, values: Float[Array, " vertices"]) -> Float[Array, " hinges"]:
        # Each stencil sums to zero, and differences round less than the values do.
        at = values[self.vertices]
        return (self.stencils * (at - at[:, :1])).sum(1)

    def spread(self, forces: Float[Array, " hinges"], count: int) -> Float[Array, " vertices"]:
        """The transpose of `bends`."""
        return jnp.zeros(count, forces.dtype).at[self.vertices].add(self.stencils * forces[:, None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curvature:
    """½ Σ jump² |F|² / (the summed volume of F's two simplices)."""

    hinges: Hinges
    weights: Float[Array, " hinges"]

    def __call__(self, values: Float[Array, " vertices"]) -> Float[Array, ""]:
        return (self.weights * self.hinges.bends(values) ** 2).sum() / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TotalVariation:
    """Σ |jump| |F|, with the corner of each absolute value rounded over `softness`."""

    hinges: Hinges
    weights: Float[Array, " hinges"]
    softness: Float[Array, ""]

    def __call__(self, values: Float[Array, " vertices"]) -> Float[Array, ""]:
        return (self.weights * (self.soft_abs(self.hinges.bends(values)) - self.softness)).sum()

    def soft_abs(self, bends: Float[Array, " hinges"]) -> Float[Array, " hinges"]:
        return jnp.sqrt(bends**2 + self.softness**2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Custom:
    """The user's function, which sees the log-density in the user's units."""

    mesh: Mesh
    shift: Float[Array, ""]
    function: PenaltyFunction = dataclasses.field(metadata={"static": True})

    def __call__(self, values: Float[Array, " vertices"]) -> Float[Array, ""]:
        result = jnp.asarray(self.function(self.mesh, values - self.shift), values.dtype)
        if result.shape:
            raise ValueError(f"penalty must return a scalar, not shape {result.shape}. Sum it.")
        return result


Penalty: TypeAlias = Curvature | TotalVariation | Custom


def make_penalty(kind: str | PenaltyFunction, mesh: Mesh, factor: Float[Array, "d d"]) -> Penalty:
    """A penalty in the coordinates z for which the mesh's local ones are `factor @ z`."""
    log_scale = jnp.log(jnp.diagonal(factor)).sum() + mesh._frame.log_scale
    if callable(kind):
        return Custom(mesh, log_scale, kind)
    (near, _), (far, corner) = (jnp.divmod(side, mesh.dim + 1) for side in mesh._topology.hinges.T)
    base, apex = mesh.simplices[near], mesh.simplices[far, corner]
    local, gradients = mesh._local(), mesh._gradients()
    rest = (gradients[near, 1:] * (local[apex] - local[base[:, 0]])[:, None]).sum(-1)
    stencils = jnp.column_stack([rest.sum(1) - 1, -rest, jnp.ones_like(apex, rest.dtype)])
    hinges = Hinges(jnp.column_stack([base, apex]), stencils)

    volumes = jnp.exp(mesh._log_volumes() - log_scale)
    area_over_height = (
        mesh.dim * volumes[far] * (matmul(gradients[far, corner], factor) ** 2).sum(1)
    )
    if kind == "total_variation":
        return TotalVariation(hinges, area_over_height, jnp.zeros((), factor.dtype))
    return Curvature(hinges, area_over_height**2 / (volumes[near] + volumes[far]))
