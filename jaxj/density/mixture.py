"""A finite mixture of densities."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import ArrayLike, as_real, is_traced, to_device
from jaxj._pytree import pytree
from jaxj.density import barycentric
from jaxj.density.density import Density


@pytree
class Mixture:
    """A draw comes from `components[k]` with probability `proportions[k]`.

    Args:
        components: Densities of one dimension, each on its own mesh.
        proportions: One positive number for each. They are scaled to sum to one.
    """

    components: tuple[Density, ...]
    proportions: Float[Array, " components"]

    def __init__(
        self, components: Sequence[Density], proportions: Float[ArrayLike, " components"]
    ) -> None:
        self.components, proportions = tuple(components), as_real(proportions, "proportions")
        if len({component.mesh.dim for component in self.components}) != 1:
            raise ValueError("components must be one or more densities, all of one dimension.")
        usable = is_traced(proportions) or (np.isfinite(proportions) & (proportions > 0)).all()
        if proportions.shape != (len(self.components),) or not usable:
            raise ValueError(
                f"proportions must be {len(self.components)} positive numbers, not {proportions}."
            )
        self.proportions = to_device(
            proportions / proportions.sum(), self.components[0].values.dtype
        )

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The log-density, which is −inf outside every component."""
        return jax.nn.logsumexp(self._log_joint(x), -1)

    def prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The density."""
        return jnp.exp(self.log_prob(x))

    def responsibilities(
        self, x: Float[ArrayLike, "*batch d"]
    ) -> Float[Array, "*batch components"]:
        """The probability that each component drew x. Outside them all, the proportions."""
        joint = self._log_joint(x)
        prior = jnp.broadcast_to(jnp.log(self.proportions), joint.shape)
        return jax.nn.softmax(jnp.where((joint == -jnp.inf).all(-1, keepdims=True), prior, joint))

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape d"]:
        """Exact draws."""
        shape, (first, *keys) = (
            barycentric.as_shape(sample_shape),
            jax.random.split(key, len(self.components) + 1),
        )
        chosen = jax.random.choice(first, len(keys), shape, p=self.proportions)
        draws = jnp.stack(
            [each.sample(key, shape) for each, key in zip(self.components, keys, strict=True)]
        )
        return jnp.take_along_axis(draws, chosen[None, ..., None], 0)[0]

    def _log_joint(self, x: ArrayLike) -> Float[Array, "*batch components"]:
        pairs = zip(self.components, self.proportions, strict=True)
        return jnp.stack([each.log_prob(x) + jnp.log(share) for each, share in pairs], -1)

    def __repr__(self) -> str:
        return f"Mixture(dim={self.components[0].mesh.dim}, components={len(self.components)})"
