"""The derivative rules. Each is the identity ∂J/∂y_i = J(y, y_i), over J(y)."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxj.special import kernel, many
from jaxj.special.kernel import LOG

# Up to this many nodes, second derivatives repeat each node in turn at quadratic cost.
_MAX_NODES_TO_REPEAT = 32


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _value(y: Float[Array, "*batch n"], factor: int | None) -> Float[Array, "*batch"]:
    return kernel.value(y, factor)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _value_and_mean(
    y: Float[Array, "*batch n"], factor: int | None
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    return kernel.value_and_mean(y, factor)


def _value_change(value: Array, mean: Array, tangent: Array, factor: int | None) -> Array:
    gradient = mean if factor is LOG else value[..., None] * mean
    return (gradient * tangent).sum(-1)


def _mean_change(y: Array, mean: Array, tangent: Array) -> Float[Array, "*batch n"]:
    """The Hessian of log J times the tangent."""
    nodes = y.shape[-1]
    # The Hessian's rows and columns sum to zero. Those of the top node are taken from
    # that fact, because computed directly they cancel when the other nodes are far away.
    is_top = jax.nn.one_hot(y.argmax(-1), nodes, dtype=y.dtype)
    tangent = tangent - (is_top * tangent).sum(-1, keepdims=True)
    if nodes <= _MAX_NODES_TO_REPEAT:
        # log mean_i = log J(y, y_i) − log J(y), and y_i appears twice in the first.
        repeated = _value_and_mean(_repeat_each_node(y), LOG)[1]
        change = ((repeated[..., :-1] - mean[..., None, :]) * tangent[..., None, :]).sum(-1)
        change = mean * (change + repeated[..., -1] * tangent)
    else:
        top = jax.lax.stop_gradient(y.max(-1, keepdims=True))
        gaps = jnp.minimum(top - y, jnp.finfo(y.dtype).max ** 0.5)
        change = jnp.vectorize(many.mean_tangent, signature="(n),(n)->(n)")(gaps, tangent)
    change = (1 - is_top) * change
    return change - is_top * change.sum(-1, keepdims=True)


@_value.defjvp
def _value_jvp(
    factor: int | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value, mean = _value_and_mean(*primals, factor)
    return value, _value_change(value, mean, *tangents, factor)


@_value_and_mean.defjvp
def _value_and_mean_jvp(
    factor: int | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    value, mean = _value_and_mean(*primals, factor)
    changes = (
        _value_change(value, mean, *tangents, factor),
        _mean_change(*primals, mean, *tangents),
    )
    return (value, mean), changes


def _repeat_each_node(y: Float[Array, "*batch n"]) -> Float[Array, "*batch n n+1"]:
    """Row i is (y, y_i)."""
    rows = jnp.broadcast_to(y[..., None, :], (*y.shape, y.shape[-1]))
    return jnp.concatenate([rows, y[..., None]], -1)


differentiable = jax.jit(_value, static_argnames="factor")
"""factor · J(y), or log J(y) if the factor is `LOG`."""


@jax.jit
def log_J_and_mean(
    y: Float[Array, "*batch n"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """log J and its gradient, the mean of the barycentric coordinates."""
    return _value_and_mean(y, LOG)


@jax.jit
def barycentric_covariance(y: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """The Hessian of log J, the covariance of the barycentric coordinates."""
    hessian = jax.jacfwd(lambda y: _value_and_mean(y, LOG)[1])
    result = jnp.vectorize(hessian, signature="(n)->(n,n)")(y)
    return (result + result.mT) / 2


@jax.jit
def second_derivatives(y: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """The Hessian of J, whose rows sum to the gradient and whose entries sum to J."""
    first, mean = _value_and_mean(_repeat_each_node(y), 1)
    hessian = first[..., None] * mean[..., :-1]
    return hessian * (1 + jnp.broadcast_to(jnp.eye(y.shape[-1], dtype=y.dtype), hessian.shape))
