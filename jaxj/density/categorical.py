"""The continuous categorical law (Gordon-Rodriguez, Loaiza-Ganem and Cunningham, 2020)."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from scipy.special import roots_sh_legendre

from jaxj._inputs import as_real, as_shape
from jaxj.backend.arrays import ArrayLike, dot, is_traced, widened, with_rank, working_dtype
from jaxj.backend.sharding import draw_over_rows, over_rows
from jaxj.density.law import Law
from jaxj.density.sampling import barycentric, pathwise
from jaxj.density.sampling.barycentric import centred
from jaxj.special import barycentric_covariance, log_J, log_J_and_mean

_SUM_TOLERANCE = 1e-3


class ContinuousCategorical(Law):
    """The law on the probability simplex with density exp(logits · x) / J(logits).

    The density is with respect to the first k − 1 coordinates, as the Dirichlet's is. Two
    classes give the continuous Bernoulli.

    Args:
        logits: Finite numbers, one for each of k ≥ 2 classes along the last axis.

    Examples:
        >>> print(f"{ContinuousCategorical([0.0, 0.0, 0.0]).mean[0]:.3f}")
        0.333
    """

    logits: Float[Array, "*batch k"]

    def __init__(self, logits: Float[ArrayLike, "*batch k"]) -> None:
        logits = as_real(logits, "logits")
        if logits.ndim == 0 or logits.shape[-1] < 2:
            raise ValueError(
                f"logits needs two or more classes on its last axis, but has shape {logits.shape}. "
                "For a continuous Bernoulli with logit a, pass (a, 0)."
            )
        if not is_traced(logits) and not np.isfinite(logits).all():
            raise ValueError("logits must be finite. Drop a class that cannot occur.")
        self.logits = jnp.asarray(logits, working_dtype(logits))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the logits."""
        return self.logits.shape[:-1]

    @property
    def event_shape(self) -> tuple[int, ...]:
        """(k,)."""
        return self.logits.shape[-1:]

    def log_prob(self, x: Float[ArrayLike, "... k"]) -> Float[Array, "..."]:
        """The log-density: −inf if x has a negative entry, or misses a sum of 1 by 0.001."""
        return _log_prob(*self._broadcast(jnp.asarray(as_real(x, "x")), "x"))

    @property
    def mean(self) -> Float[Array, "*batch k"]:
        """∇ log J."""
        return log_J_and_mean(widened(self.logits))[1]

    @property
    def covariance_matrix(self) -> Float[Array, "*batch k k"]:
        """The Hessian of log J."""
        return barycentric_covariance(widened(self.logits))

    @property
    def mode(self) -> Float[Array, "*batch k"]:
        """A point of highest density: the corner of the largest logit."""
        classes = self.logits.shape[-1]
        return jax.nn.one_hot(self.logits.argmax(-1), classes, dtype=self.logits.dtype)

    @jax.jit
    def entropy(self) -> Float[Array, "*batch"]:
        """The differential entropy, in nats."""
        return barycentric.entropy(widened(self.logits))

    def kl_divergence(self, other: "ContinuousCategorical") -> Float[Array, "..."]:
        """KL(self ‖ other). It is never negative, and keeps its digits as the laws meet."""
        if not isinstance(other, ContinuousCategorical):
            raise TypeError("other must be a ContinuousCategorical. Wrap its logits in one.")
        return _kl_divergence(*self._broadcast(widened(other.logits), "other"))

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_and_batch k"]:
        """Exact draws. They come from rejection, so no gradient flows through them."""
        return _sample(key, widened(self.logits), as_shape(sample_shape), with_gradients=False)

    def rsample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_and_batch k"]:
        """The same draws, with exact pathwise derivatives in the logits. Those cost O(k²) each."""
        return _sample(key, widened(self.logits), as_shape(sample_shape), with_gradients=True)

    def _broadcast(self, other: Array, name: str) -> tuple[Array, Array]:
        """The logits and `other`, with equal ranks."""
        if other.shape[-1:] != self.logits.shape[-1:]:
            raise ValueError(
                f"{name} must have all {self.logits.shape[-1]} classes on its last axis, but has "
                f"shape {other.shape}."
            )
        rank = max(other.ndim, self.logits.ndim)
        return with_rank(widened(self.logits), rank), with_rank(other, rank)

    def __repr__(self) -> str:
        *batch, classes = getattr(self.logits, "shape", None) or (None,)
        return f"ContinuousCategorical(classes={classes}, batch_shape={tuple(batch)})"


@jax.jit
def _log_prob(logits: Float[Array, "... k"], x: Float[Array, "... k"]) -> Float[Array, "..."]:
    logits = centred(logits)
    outside = (x < 0).any(-1) | (abs(x.sum(-1) - 1) > _SUM_TOLERANCE)
    return jnp.where(outside, -jnp.inf, dot(logits, x) - log_J(logits))


@jax.jit
def _kl_divergence(p: Float[Array, "... k"], q: Float[Array, "... k"]) -> Float[Array, "..."]:
    p, q = jnp.broadcast_arrays(centred(p), centred(q))
    step = q - p
    log_normalizer, mean = log_J_and_mean(p)
    direct = log_J(q) - log_normalizer - dot(step, mean)
    # That cancels when it is small. It also equals ∫ step · (mean(p + s step) − mean(p)) ds,
    # whose integrand is then smooth enough for a Gauss rule to be exact to rounding.
    rule = roots_sh_legendre(18 if step.dtype == jnp.float64 else 9)
    nodes, weights = (part.astype(step.dtype).reshape(-1, *[1] * step.ndim) for part in rule)
    drift = (weights * (log_J_and_mean(p[None] + nodes * step[None])[1] - mean[None])).sum(0)
    integral = dot(step - dot(step, mean)[..., None], drift)
    return jnp.where(direct < 0.5, jnp.where(integral < 0, 0, integral), direct)


@functools.partial(jax.jit, static_argnames=("shape", "with_gradients"))
def _sample(
    key: PRNGKeyArray,
    logits: Float[Array, "*batch k"],
    shape: tuple[int, ...],
    with_gradients: bool,
) -> Float[Array, "*sample_and_batch k"]:
    repeated = jax.lax.broadcast(logits, shape)
    draws = draw_over_rows(barycentric.sample, key, jax.lax.stop_gradient(repeated))
    if not with_gradients:
        return draws
    return over_rows(lambda rows: pathwise.attach(*rows), (draws, repeated), draws.ndim - 1)
