"""The law exp(y · u) / J(y) of the barycentric coordinates u in one simplex."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, dot, stop_gradient
from jaxj.special import saddle
from jaxj.special.integrals import log_J_and_mean


def centred(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch n"]:
    """y less its maximum, which gives the same law with less rounding."""
    return y - stop_gradient(y.max(-1, keepdims=True))


def entropy(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch"]:
    y = centred(y)
    log_normalizer, mean = log_J_and_mean(y)
    return log_normalizer - dot(y, mean)


def sample(key: PRNGKeyArray, y: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
    """One exact draw for each row, by rejection.

    With a_i = 1/(μ − y_i) at the saddle μ and standard exponentials E_i, the proposal is
    u ∝ a E. It is accepted with probability (t/n)^n exp(n − t), where t = Σ E / Σ a E.
    """
    rows, n = y.shape
    if rows == 0:
        return y
    gaps = -lax.stop_gradient(centred(y))
    slopes = 1 / (saddle(gaps.T)[:, None] + gaps)
    slots = jnp.arange(rows)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, draws, waiting = state
        key, subkey = jax.random.split(key)
        # Every slot works for a row that is still waiting, which takes its first success.
        owner = jnp.flatnonzero(waiting, size=rows)[slots % waiting.sum()]
        exponentials = jax.random.exponential(subkey, (rows, n + 1), y.dtype)
        # Zero comes up once in 2²³ draws of float32, and would put u on the boundary.
        exponentials = jnp.maximum(exponentials, jnp.finfo(y.dtype).eps / 2)
        weighted = slopes[owner] * exponentials[:, :n]
        total = weighted.sum(1)
        excess = exponentials[:, :n].sum(1) / total / n - 1
        rejected = exponentials[:, n] < n * (excess - jnp.log1p(excess))
        winner = jnp.full(rows, rows).at[owner].min(jnp.where(rejected, rows, slots))
        draws = jnp.where((winner < rows)[:, None], (weighted / total[:, None])[winner], draws)
        return key, draws, waiting & (winner == rows)

    state = key, jnp.zeros_like(slopes), jnp.ones(rows, bool)
    return loops.while_loop(jnp, lambda state: state[2].any(), propose, state)[1]
