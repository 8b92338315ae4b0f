"""The wrappers that give a law NumPyro's interface."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray
from numpyro.distributions import Distribution, TransformedDistribution, constraints, kl_divergence
from numpyro.distributions.batch_util import promote_batch_shape

from jaxj._inputs import as_points, as_real
from jaxj.backend.arrays import ArrayLike, with_rank
from jaxj.chain.law import TableLaw, coded_draws, require_numbers
from jaxj.density import ContinuousCategorical, Density
from jaxj.density.law import Law, RealLaw
from jaxj.numpyro.supports import constraint_for, constraint_for_table

_SPARE = (1,) * 4


def to_numpyro(distribution: Law | TableLaw) -> Distribution:
    """Wrap a law, or a batch of them, for `numpyro.sample`: as a prior, a likelihood or a guide.

    A `Density` has event shape (d,), even for d = 1. NumPyro's transforms and censored wrappers
    expect a law on numbers, which `density.marginal(0)` is. The support of a default fit is
    open wherever it has no bound. Any other's is the mesh's bounding box, and the log-density is
    −inf in any part of that box beyond the mesh. On the sphere, samplers move by solid angle. On a
    network or a surface they cannot move, and raise an error.

    A `TableLaw` must hold only numbers. Samplers keep to the limits that its draws have, and move a
    count or a rounded value within its cell, so round what they return.

    A `ContinuousCategorical` and a `Density` on a line have pathwise gradients. Other laws declare
    `has_rsample` false, and as guides they need `TraceGraph_ELBO`.

    Returns:
        A NumPyro `Distribution`, with the law's batch and event shapes.
    """
    if isinstance(distribution, ContinuousCategorical):
        return _Categorical(distribution)
    if isinstance(distribution, TableLaw):
        return _Table(distribution)
    if isinstance(distribution, RealLaw):
        is_on_line = distribution.event_shape == (1,)
        return _OnLine(_Strict(distribution)) if is_on_line else _Real(distribution)
    raise TypeError(
        f"distribution must be one of jaxj's laws, such as a Density, not "
        f"{type(distribution).__name__}. For a fit, pass its .density."
    )


class _Table(Distribution):
    pytree_aux_fields = ("law",)

    def __init__(self, law: TableLaw) -> None:
        require_numbers(law, "NumPyro")
        self.law = law
        super().__init__((), (len(law.order),))

    @property
    def support(self) -> constraints.Constraint:
        return constraint_for_table(self.law)

    def sample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        return jnp.asarray(coded_draws(self.law, key, tuple(sample_shape)))  # type: ignore[arg-type]

    def log_prob(
        self, value: Float[ArrayLike, "..."], intermediates: Any = None
    ) -> Float[Array, "..."]:
        return self.law.log_prob(as_points(value, len(self.law.order), "value")[..., None, :])[
            ..., 0
        ]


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
        return constraint_for(self.law)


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


def _of_base(name: str) -> Any:
    return property(lambda wrapper: getattr(wrapper.base_dist, name))


class _OnLine(TransformedDistribution):
    """A `_Strict` law, or NumPyro's wrapper of one, which takes flat arrays for points.

    NumPyro would read such an array as one event, and then add up all the rows' Jacobians, or score
    each row under every entry of a mask. So this class stays outermost, and adds the missing axis.
    `TransformedDistribution` unwraps its own kind, and so finds the strict law, which refuses.
    """

    sample_with_intermediates = Distribution.sample_with_intermediates

    def __init__(self, strict: Distribution) -> None:
        self.base_dist = strict
        self.transforms: list[Any] = []
        Distribution.__init__(self, strict.batch_shape, strict.event_shape)

    def log_prob(
        self, value: Float[ArrayLike, "..."], intermediates: Any = None
    ) -> Float[Array, "..."]:
        return self.base_dist.log_prob(as_points(value, 1, "value"))

    def expand(self, batch_shape: Sequence[int]) -> "_OnLine":
        return _OnLine(self.base_dist.expand(batch_shape))

    def mask(self, mask: Bool[ArrayLike, "..."]) -> "_OnLine":
        # `obs_mask` goes on to join the data with draws, and flat data would broadcast against
        # those. NumPyro shows a distribution its data only here, in the calling handler's message.
        site = inspect.currentframe().f_back.f_locals.get("msg")  # type: ignore[union-attr]
        if isinstance(site, dict) and site["is_observed"] and site["name"].endswith("_observed"):
            site["value"] = as_points(site["value"], 1, "obs")
        return _OnLine(self.base_dist.mask(mask))

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> "_OnLine":
        return _OnLine(self.base_dist.to_event(reinterpreted_batch_ndims))

    law = _of_base("law")
    support = _of_base("support")
    rsample = _of_base("rsample")
    cdf = _of_base("cdf")
    icdf = _of_base("icdf")
    entropy = _of_base("entropy")
    mode = _of_base("mode")
    mean = _of_base("mean")
    variance = _of_base("variance")
    covariance_matrix = _of_base("covariance_matrix")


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
def _promote(wrapped: _Adapter) -> _Adapter:
    """After `scan` has stacked the laws, NumPyro asks for the batch shape of that."""
    return type(wrapped)(wrapped.law)


@promote_batch_shape.register(_OnLine)
def _promote_on_line(wrapped: _OnLine) -> _OnLine:
    return _OnLine(promote_batch_shape(wrapped.base_dist))


@kl_divergence.register(_Categorical, _Categorical)
def _(p: _Categorical, q: _Categorical) -> Float[Array, "..."]:
    return p.law.kl_divergence(q.law)
