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
    from numpyro.distributions.batch_util import promote_batch_shape

__all__ = ["to_numpyro"]


def to_numpyro(distribution: ContinuousCategorical | Density) -> Distribution:
    """Wrap a law for `numpyro.sample`, as a prior or as a likelihood.

    A `Density` has event shape (d,), even for d = 1. Its support is declared as the mesh's
    bounding box, and its log-density is −inf in any part of that box beyond the mesh.

    Draws carry pathwise gradients, but for a `Density` in two or more dimensions. That declares
    `has_rsample` false, and as a guide it needs `TraceGraph_ELBO`.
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
        draw = self.law.rsample if self.has_rsample else self.law.sample
        return draw(key, sample_shape)

    def rsample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "... k"]:
        return self.law.rsample(key, sample_shape)

    @property
    def mode(self) -> Float[Array, "... k"]:
        return self.law.mode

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
    has_rsample = True

    def cdf(self, value: Any) -> Any:
        raise NotImplementedError(
            "A law on the simplex has no cdf. Use a Density in one dimension."
        )

    icdf = cdf


class _OnMesh(_Adapter):
    """It has a batch shape only where NumPyro has stacked the densities of several steps."""

    @property
    def has_rsample(self) -> bool:
        return self.event_shape == (1,)

    def log_prob(
        self, value: Float[ArrayLike, "... d"], intermediates: Any = None
    ) -> Float[Array, "..."]:
        steps = self.law.values.shape[:-1]
        if not steps:
            return self.law.log_prob(value)
        # The steps are the leading axes of the batch, and plates inside a step come after them.
        points = jnp.asarray(value)
        first = max(0, points.ndim - 1 - len(self.batch_shape))
        points = jax.lax.broadcast_to_rank(points, first + len(self.batch_shape) + 1)
        shape = (*points.shape[:first], *steps, *points.shape[first + len(steps) :])
        evaluate: Any = Density.log_prob
        for _ in steps:
            evaluate = jax.vmap(evaluate, (0, first), first)
        return evaluate(self.law, jnp.broadcast_to(points, shape))

    def cdf(self, value: Float[ArrayLike, "... 1"]) -> Float[Array, "..."]:
        return self.law.cdf(value)

    def icdf(self, q: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.law.icdf(q)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        vertices = jax.lax.stop_gradient(self.law.mesh.vertices)
        return constraints.independent(constraints.interval(vertices.min(-2), vertices.max(-2)), 1)


@promote_batch_shape.register(_Categorical)
def _promote_categorical(wrapped: _Categorical) -> _Categorical:
    """NumPyro's `scan` stacks the law of each step, and then asks for the batch shape of that."""
    shape = wrapped.law.logits.shape
    return _Categorical(wrapped.law, shape[:-1], shape[-1:])


@promote_batch_shape.register(_OnMesh)
def _promote_on_mesh(wrapped: _OnMesh) -> _OnMesh:
    return _OnMesh(wrapped.law, wrapped.law.values.shape[:-1], wrapped.event_shape)


@kl_divergence.register(_Categorical, _Categorical)
def _(p: _Categorical, q: _Categorical) -> Float[Array, "..."]:
    return p.law.kl_divergence(q.law)
