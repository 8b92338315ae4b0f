"""The contract that every law keeps."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj.backend.arrays import ArrayLike, suits_numpy, to_device, to_host, widened
from jaxj.backend.module import Module
from jaxj.space import Space


class Support(NamedTuple):
    """A box around a law's support, which may be open, and about where its mass is."""

    lower: Float[Any, "..."]
    upper: Float[Any, "..."]
    centre: Float[Any, "..."]
    scale: Float[Any, "..."]


class Law(Module):
    """A probability law, or a batch of them. Its shapes follow NumPyro's.

    Points have the shape `(..., *event_shape)`, and their leading axes broadcast against
    `batch_shape`. A method that cannot take a batch raises an error that says so. Whatever an
    optimizer does to its leaves, it stays one law.
    """

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for one law."""

    @property
    @abc.abstractmethod
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one point."""

    @abc.abstractmethod
    def log_prob(self, x: Any, /) -> Float[Array, "..."]:
        """The log-density."""

    def prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density."""
        return entrywise(lambda xp, logs: xp.exp(logs), self.log_prob(x))

    @abc.abstractmethod
    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "..."]:
        """Draws, of shape `(*sample_shape, *batch_shape, *event_shape)`."""

    @property
    @abc.abstractmethod
    def mean(self) -> Float[Array, "..."]:
        """Of shape `(*batch_shape, *event_shape)`."""

    @property
    @abc.abstractmethod
    def covariance_matrix(self) -> Float[Array, "..."]:
        """Of shape `(*batch_shape, *event_shape, *event_shape)`."""


class RealLaw(Law):
    """A law on real space. These methods are for one dimension, and raise an error in more."""

    @abc.abstractmethod
    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        """The answer to "cdf", "sf", "log_cdf" or "log_sf"."""

    @abc.abstractmethod
    def _support(self) -> Support:
        """Where it lives."""

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """Its columns' names, their units of time and its CRS, by which it reads points."""

    @property
    def names(self) -> tuple[str, ...] | None:
        """Its columns' names, if its data had any."""
        return self.space.names

    @abc.abstractmethod
    def icdf(self, p: ArrayLike) -> Float[Array, "..."]:
        """The quantiles, in one dimension."""

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The probability of a draw at or below x, in one dimension.

        A period starts at its lower bound.
        """
        return self._cumulative(x, "cdf")

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The survival function, 1 − `cdf`, summed from the right so that it keeps its digits."""
        return self._cumulative(x, "sf")

    def log_cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log `cdf`, which is accurate in both tails."""
        return self._cumulative(x, "log_cdf")

    def log_sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log `sf`, which is accurate in both tails. It is the likelihood of a censored time."""
        return self._cumulative(x, "log_sf")

    def hazard(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density over `sf`, in one dimension. It is infinite once no mass is left."""
        log_sf = self.log_sf(x)
        return entrywise(ratio_to_survivors, self.log_prob(x), log_sf)


def ratio_to_survivors(xp: Any, log_density: Any, log_sf: Any) -> Any:
    has_ended = log_sf == -np.inf
    return xp.where(has_ended, np.inf, xp.exp(log_density - xp.where(has_ended, 0, log_sf)))


def log_of_tail(xp: Any, direct: Any, rest: Any) -> Any:
    """A tail's logarithm, taken from the other tail where it is near zero."""
    return xp.where(rest < 0.5, xp.log1p(-xp.minimum(rest, 0.5)), direct)


def entrywise(function: Callable[..., Any], *arrays: Float[Array, "..."]) -> Float[Array, "..."]:
    """`function(xp, *broadcast_arrays)`, in NumPy if that spares a compilation for each shape."""
    if not suits_numpy(arrays):
        return function(jnp, *jnp.broadcast_arrays(*map(widened, arrays)))
    dtype = np.promote_types(arrays[0].dtype, np.float32)
    with np.errstate(all="ignore"):
        return to_device(function(np, *np.broadcast_arrays(*to_host(arrays))), dtype)


def support_of(law: RealLaw) -> Support:
    return law._support()  # noqa: SLF001


def require_one(law: Law, name: str) -> None:
    if law.batch_shape:
        raise ValueError(
            f"{name} cannot take a batch, and this has the batch shape {law.batch_shape}. Ask one "
            "member at a time, such as batch[k] of a Density."
        )


def require_line(dim: int, name: str) -> None:
    if dim != 1:
        raise ValueError(
            f"{name} needs one dimension, and this density has {dim}. Use marginal(axis) for the "
            "law of one coordinate."
        )
