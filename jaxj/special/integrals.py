"""J and its derivatives for the rest of the package: NumPy in, NumPy out, or JAX in, JAX out.

NumPy arrays go through one compiled program in blocks of a fixed size, in float64. So a new
number of rows costs no compilation, and J still has one implementation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, columns_of
from jaxj.backend.compile import ahead_of_time
from jaxj.special import kernel, rules

_BLOCK = 256
_CAPACITY = 16 * _BLOCK  # the rows of one call, which itself costs as much as a thousand rows

Results = tuple[Float[Any, "*batch"], Float[Any, "*batch n"]]


def _first_blocks(y: Float[Array, "capacity n"], count: Int[Array, ""]) -> Results:
    """`log_J_and_mean` of that many blocks, and zeros after them."""

    def fill(index: Array, results: Results) -> Results:
        start = index * _BLOCK
        parts = kernel.value_and_gradient(lax.dynamic_slice_in_dim(y, start, _BLOCK), "log")
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            parts,
        )

    return lax.fori_loop(0, count, fill, (jnp.zeros_like(y[:, 0]), jnp.zeros_like(y)))


@functools.cache
def _program(nodes: int) -> Callable[..., Results]:
    return ahead_of_time(_first_blocks, np.zeros((_CAPACITY, nodes)), np.int32(0))


def log_J_and_mean(y: Float[AnyArray, "*batch n"]) -> Results:
    """log J and its gradient, the mean of the barycentric coordinates."""
    if not isinstance(y, np.ndarray):
        return rules.log_J_and_mean(y)
    rows = y.reshape(-1, y.shape[-1])
    logs = np.empty(len(rows))
    means = np.empty(rows.shape)
    padded = np.zeros((_CAPACITY, rows.shape[1]))
    with jax.enable_x64(True):
        program = _program(rows.shape[1])
        for start in range(0, len(rows), _CAPACITY):
            place = slice(start, start + _CAPACITY)
            count = len(rows[place])
            padded[:count] = rows[place]
            results = program(padded, np.int32(-(-count // _BLOCK)))
            logs[place], means[place] = (np.asarray(part)[:count] for part in results)
    return logs.reshape(y.shape[:-1]), means.reshape(y.shape)


def log_J(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch"]:
    return log_J_and_mean(y)[0] if isinstance(y, np.ndarray) else rules.differentiable(y, "log")


def J(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch"]:
    return np.exp(log_J(y)) if isinstance(y, np.ndarray) else rules.differentiable(y, 1)


def first_derivatives(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch n"]:
    """The gradient of J, whose entries sum to J."""
    if not isinstance(y, np.ndarray):
        return rules.first_derivatives(y)
    logs, means = log_J_and_mean(y)
    return np.exp(logs)[..., None] * means


def second_derivatives(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch n n"]:
    """The Hessian of J, whose rows sum to the gradient."""
    if not isinstance(y, np.ndarray):
        return rules.second_derivatives(y)
    return first_derivatives(rules.repeat_each_node(y))[..., :-1] * (1 + np.eye(y.shape[-1]))


def rough_second_derivatives(first: Float[AnyArray, "m n"]) -> Float[Any, "m n n"]:
    """A stand-in for the Hessian in Newton's method, from any multiple of the gradient alone.

    It takes the barycentric coordinates as independent variables, conditioned on their sum. Its
    rows sum to the gradient. It is exact where the nodes are level or far apart, and within a
    fifth in every direction between.
    """
    by_node = columns_of(first)
    tiny = float(np.finfo(first.dtype).tiny)
    means = by_node / (by_node.sum(0, keepdims=True) + tiny)
    variances = by_node * means / (1 + means)
    shares = variances / (variances.sum(0, keepdims=True) + tiny)
    identity = np.eye(len(by_node), dtype=first.dtype)[:, :, None]
    pairs = by_node[:, None] * means[None] + variances[:, None] * (identity - shares[None])
    return pairs.transpose(2, 0, 1)


def barycentric_covariance(y: Float[AnyArray, "*batch n"]) -> Float[Any, "*batch n n"]:
    """The Hessian of log J."""
    if not isinstance(y, np.ndarray):
        return rules.barycentric_covariance(y)
    logs, means = log_J_and_mean(y)
    return second_derivatives(y - logs[..., None]) - means[..., None] * means[..., None, :]
