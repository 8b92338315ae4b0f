"""jaxj's laws as NumPyro distributions. Needs NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import ArrayLike, with_rank
from jaxj._extras import requires
from jaxj._inputs import as_points, as_real
from jaxj.density import ContinuousCategorical, Density
from jaxj.density.law import Law, RealLaw, box_of

with requires("numpyro", "jaxj.numpyro"):
    from numpyro.distributions import (
        Distribution,
        TransformedDistribution,
        constraints,
        kl_divergence,
    )
    from numpyro.distributions.batch_util import promote_batch_shape

__all__ = ["to_numpyro"]

_SPARE = (1,) * 4


def to_numpyro(distribution: Law) -> Distribution:
    """Wrap a law, or a batch of them, for `numpyro.sample`: as a prior, a likelihood or a guide.

    A `Density` has event shape (d,), even for d = 1. NumPyro's transforms and censored wrappers
    expect a law on numbers, which `density.marginal(0)` is. The support is declared as the mesh's
    bounding box, and the log-density is −inf in any part of that box beyond the mesh.

    A `ContinuousCategorical` and a `Density` on a line have pathwise gradients. Other laws declare
    `has_rsample` false, and as guides they need `TraceGraph_ELBO`.
    """
    if isinstance(distribution, ContinuousCategorical):
        return _Categorical(distribution)
    if isinstance(distribution, RealLaw):
        return (_OnLine if distribution.event_shape == (1,) else _Real)(distribution)
    raise TypeError(
        f"distribution must be one of jaxj's laws, such as a Density, not "
        f"{type(distribution).__name__}. For a fit, pass its .density."
    )


class _Adapter(Distribution):
    """NumPyro's censored wrappers broadcast each leaf with the batch shape, as if no parameter had
    axes of its own. So the leaves end in spare axes of length one, which broadcast with any."""

    pytree_data_fields = ("with_spare_axes",)
    _given: Any = None  # until it is rebuilt from its leaves

    def __init__(self, law: Any) -> None:
        self._given = law
        self.with_spare_axes = jax.tree.map(lambda leaf: leaf.reshape(leaf.shape + _SPARE), law)
        Distribution.__init__(self, law.batch_shape, law.event_shape)

    @property
    def law(self) -> Any:
        if self._given is not None:
            return self._given
        return jax.tree.map(
            lambda leaf: leaf.reshape(leaf.shape[: -len(_SPARE)]), self.with_spare_axes
        )

    def sample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        draw = self.law.rsample if self.has_rsample else self.law.sample
        return draw(key, sample_shape)

    def rsample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        return self._own("rsample")(key, sample_shape)

    @property
    def mode(self) -> Float[Array, "..."]:
        return self._own("mode")

    def log_prob(
        self, value: Float[ArrayLike, "..."], intermediates: Any = None
    ) -> Float[Array, "..."]:
        return _log_prob(self.law, value)

    def cdf(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self._own("cdf")(value)

    def icdf(self, q: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self._own("icdf")(q)

    def entropy(self) -> Float[Array, "..."]:
        return self._own("entropy")()

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.law.mean

    @property
    def covariance_matrix(self) -> Float[Array, "..."]:
        return self.law.covariance_matrix

    @property
    def variance(self) -> Float[Array, "..."]:
        covariance = self.covariance_matrix
        return jnp.diagonal(covariance, axis1=-2, axis2=-1) if self.event_shape else covariance

    def _own(self, name: str) -> Any:
        if not hasattr(type(self.law), name):
            kind = type(self.law).__name__
            raise NotImplementedError(f"A {kind} has no {name}. A Density on a line has.")
        return getattr(self.law, name)


class _Categorical(_Adapter):
    support = constraints.simplex
    has_rsample = True


class _Real(_Adapter):
    @property
    def has_rsample(self) -> bool:
        return isinstance(self.law, Density) and self.event_shape == (1,)

    @property
    def support(self) -> constraints.Constraint:
        box = box_of(self.law)
        is_unbounded = isinstance(box, np.ndarray) and np.isinf(box).all()
        each = constraints.real if is_unbounded else constraints.interval(*box)
        return constraints.independent(each, 1) if self.event_shape else each


class _Strict(_Real):
    """On a line, with no flat arrays for points."""

    def log_prob(
        self, value: Float[ArrayLike, "..."], intermediates: Any = None
    ) -> Float[Array, "..."]:
        shape = as_real(value, "value").shape
        if shape and shape[-1] != 1:
            raise ValueError(
                f"This law has the event shape (1,), so a transformed one needs data of shape "
                f"{(*shape, 1)}, not {shape}. Or wrap its marginal(0), which is a law on numbers."
            )
        return super().log_prob(value)


class _OnLine(_Real, TransformedDistribution):
    """It takes flat arrays for points, which `TransformedDistribution` would read as one event,
    and so add up all their Jacobians. That class unwraps its own kind, and so finds `_Strict`."""

    sample_with_intermediates = Distribution.sample_with_intermediates

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.with_spare_axes,), (self.batch_shape,)

    @classmethod
    def tree_unflatten(cls, shapes: tuple[Any, ...], laws: tuple[Any, ...]) -> "_OnLine":
        wrapped = cls.__new__(cls)
        (wrapped.with_spare_axes,) = laws
        Distribution.__init__(wrapped, shapes[0], (1,), validate_args=False)
        return wrapped

    @property
    def base_dist(self) -> _Strict:
        return _Strict(self.law)

    @property
    def transforms(self) -> list[Any]:
        return []


def _log_prob(law: Any, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """NumPyro's `scan` stacks the law of each step, and with it any mesh that was traced."""
    if not isinstance(law, Density) or law.mesh.simplices.ndim == 2:
        return law.log_prob(value)
    points = as_points(value, law.mesh.dim)
    shape = jnp.broadcast_shapes(law.batch_shape, points.shape[:-1])
    points = jnp.broadcast_to(with_rank(points, len(shape) + 1), (*shape, law.mesh.dim))
    if law.batch_shape[0] == 1:
        return _log_prob(jax.tree.map(lambda leaf: leaf[0], law), points)
    axis = len(shape) - len(law.batch_shape)
    return jax.vmap(_log_prob, (0, axis), axis)(law, points)


@promote_batch_shape.register(_Adapter)
@promote_batch_shape.register(_OnLine)
def _promote(wrapped: _Adapter) -> _Adapter:
    """After `scan` has stacked the laws, NumPyro asks for the batch shape of that."""
    return type(wrapped)(wrapped.law)


@kl_divergence.register(_Categorical, _Categorical)
def _(p: _Categorical, q: _Categorical) -> Float[Array, "..."]:
    return p.law.kl_divergence(q.law)
