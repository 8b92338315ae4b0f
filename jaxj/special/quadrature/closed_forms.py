"""Closed forms for one node and for two."""

import math

import jax.numpy as jnp

from jaxj.special.quadrature import gaps as centring
from jaxj.special.quadrature import scaled
from jaxj.special.quadrature.fusion import Store, larger, smaller
from jaxj.special.quadrature.gaps import Centred, Row, Rows


def value(y: Rows, store: Store) -> Centred:
    """J(0, −t) = (1 − exp(−t)) / t, where t is the distance between the nodes."""
    t = larger(_distance(y), jnp.finfo(y.dtype).eps / 4)
    mantissa, exponent = scaled.split(t)
    return Centred(
        centring.top_of(centring.columns(y)), scaled.Scaled(-jnp.expm1(-t) / mantissa, -exponent)
    )


def _distance(y: Rows) -> Row:
    return centring.between(larger(y[:, 0], y[:, -1]), smaller(y[:, 0], y[:, -1]))


def _mean(y: Rows) -> Rows:
    """The lower node's share is 1/t − 1/(exp(t) − 1)."""
    if y.shape[1] == 1:
        return jnp.ones_like(y)
    t = _distance(y)
    # Below t = 1 that difference cancels. There it is s / (1 + ts) with
    # s = Σ t^k / (k + 2)!, whose terms are positive and whose tail is below eps.
    series = jnp.zeros_like(t)
    for k in reversed(range(17 if t.dtype == jnp.float64 else 9)):
        series = series * t + 1 / math.factorial(k + 2)
    decay = jnp.exp(-t)
    numerator = jnp.where(t < 1, series, 1 - decay - t * decay)
    lower = numerator / jnp.where(t < 1, 1 + t * series, t * (1 - decay))
    first, second = y[:, :1], y[:, 1:]
    is_lower = centring.is_lower(y, smaller(first, second), larger(first, second))
    return jnp.where(is_lower, lower[:, None], 1 - lower[:, None])


def value_and_mean(y: Rows, store: Store) -> tuple[Centred, Rows]:
    return value(y, store), _mean(y)
