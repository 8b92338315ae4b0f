"""jaxj's laws as NumPyro distributions. Needs NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import ArrayLike
from jaxj._extras import requires
from jaxj.density import ContinuousCategorical, Density

with requires("numpyro", "jaxj.numpyro"):
    from numpyro.distributions import Distribution, constraints, kl_divergence

__all__ = ["to_numpyro"]


def to_numpyro(distribution: ContinuousCategorical | Density) -> Distribution:
    """Wrap a law for `numpyro.sample`, as a prior or as a likelihood.

    A `Density` has event shape (d,), even for d = 1. Its support is declared as the mesh's
    bounding box, and its log-density is −inf in any part of that box beyond the mesh.
    """
    if isinstance(distribution, ContinuousCategorical):
        shape = distribution.logits.shape
        return _Categorical(distribution, shape[:-1], shape[-1:])
    if isinstance(distribution, Density):
        return _OnMesh(distribution, (), (distribution.mesh.dim,))
    raise TypeError(
        f"distribution must be a ContinuousCategorical or a Density, not "
        f"{type(distribution).__name__}. For a fit, pass its .density."
    )


class _Adapter(Distribution):
    pytree_data_fields = ("law",)

    def __init__(
        self, law: Any, batch_shape: tuple[int, ...], event_shape: tuple[int, ...]
    ) -> None:
        self.law = law
        super().__init__(batch_shape, event_shape)

    def sample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "... k"]:
        return self.law.sample(key, sample_shape)

    def log_prob(
        self, value: Float[ArrayLike, "... k"], intermediates: Any = None
    ) -> Float[Array, "..."]:
        return self.law.log_prob(value)

    def entropy(self) -> Float[Array, "..."]:
        return self.law.entropy()

    @property
    def mean(self) -> Float[Array, "... k"]:
        return self.law.mean

    @property
    def covariance_matrix(self) -> Float[Array, "... k k"]:
        return self.law.covariance_matrix

    @property
    def variance(self) -> Float[Array, "... k"]:
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)


class _Categorical(_Adapter):
    support = constraints.simplex


class _OnMesh(_Adapter):
    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        vertices = jax.lax.stop_gradient(self.law.mesh.vertices)
        return constraints.independent(constraints.interval(vertices.min(0), vertices.max(0)), 1)


@kl_divergence.register(_Categorical, _Categorical)
def _(p: _Categorical, q: _Categorical) -> Float[Array, "..."]:
    return p.law.kl_divergence(q.law)
