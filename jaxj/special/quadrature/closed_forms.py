"""Closed forms for one node and for two."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxj.special.quadrature import scaled


def value(gaps: Float[Array, "n batch"]) -> scaled.Scaled:
    """J(−gaps) = (1 − exp(−t)) / t, where t is the gap that is not zero."""
    t = jnp.maximum(jnp.maximum(gaps[0], gaps[-1]), jnp.finfo(gaps.dtype).eps / 4)
    mantissa, exponent = scaled.split(t)
    return scaled.Scaled(-jnp.expm1(-t) / mantissa, -exponent)


def _mean(gaps: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
    """∇ log J. The lower node's share is 1/t − 1/(exp(t) − 1)."""
    if len(gaps) == 1:
        return jnp.ones_like(gaps)
    t = jnp.maximum(gaps[0], gaps[1])
    # Below t = 1 that difference cancels. There it is s / (1 + ts) with
    # s = Σ t^k / (k + 2)!, whose terms are positive and whose tail is below eps.
    series = jnp.zeros_like(t)
    for k in reversed(range(17 if t.dtype == jnp.float64 else 9)):
        series = series * t + 1 / math.factorial(k + 2)
    decay = jnp.exp(-t)
    numerator = jnp.where(t < 1, series, 1 - decay - t * decay)
    lower = numerator / jnp.where(t < 1, 1 + t * series, t * (1 - decay))
    return jnp.where(gaps > 0, lower[None], 1 - lower[None])


def value_and_mean(gaps: Float[Array, "n batch"]) -> tuple[scaled.Scaled, Float[Array, "n batch"]]:
    """J(−gaps) and ∇ log J."""
    return value(gaps), _mean(gaps)
