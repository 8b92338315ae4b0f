"""The penalized likelihood, as a function to minimize."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxj.estimator.penalties import Penalty, TotalVariation
from jaxj.mesh import Mesh
from jaxj.special import J


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimize ∫ exp φ − Σ w_v φ_v + λ R(φ), where φ is the log-density of whitened data."""

    mesh: Mesh
    sizes: Float[Array, " simplices"]  # |D_j|, whitened
    vertex_weights: Float[Array, " vertices"]
    penalty: Penalty
    smoothing: Float[Array, ""]

    def mass(self, values: Float[Array, " vertices"]) -> Float[Array, ""]:
        return (self.sizes * J(values[self.mesh.simplices])).sum()

    def loss(self, values: Float[Array, " vertices"]) -> Float[Array, ""]:
        likelihood = (self.vertex_weights * values).sum() - self.mass(values)
        return self.smoothing * self.penalty(values) - likelihood

    @property
    def unused(self) -> Bool[Array, " vertices"]:
        """The vertices that belong to no simplex."""
        return self.mesh._gather_corners(jnp.ones(self.mesh.simplices.shape)) == 0

    def with_smoothing(self, smoothing: Array) -> "Problem":
        return dataclasses.replace(self, smoothing=smoothing)

    def with_softness(self, softness: Array | float) -> "Problem":
        """Only total variation has a softness."""
        if not isinstance(self.penalty, TotalVariation):
            return self
        penalty = dataclasses.replace(
            self.penalty, softness=jnp.asarray(softness, self.sizes.dtype)
        )
        return dataclasses.replace(self, penalty=penalty)
