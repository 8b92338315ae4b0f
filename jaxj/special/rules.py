"""The derivative rules. Each is the identity ∂J/∂y_i = J(y, y_i), over J(y).

What lies under a `custom_jvp` is given the same rule again, for the reason in `_opaque.py`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from jaxj.backend.arrays import AnyArray, dot, fusion_barrier, library_of
from jaxj.backend.opaque import row_by_row
from jaxj.special import kernel
from jaxj.special.kernel import Form
from jaxj.special.quadrature import saddle_contour

# Up to this many nodes, second derivatives repeat each node in turn at quadratic cost.
_MAX_NODES_TO_REPEAT = 32


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _value(y: Float[Array, "*batch n"], form: Form) -> Float[Array, "*batch"]:
    compute = functools.partial(kernel.value, form=form)
    return row_by_row(compute, functools.partial(_value_jvp, form), y, like=kernel.like_value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _value_and_gradient(
    y: Float[Array, "*batch n"], form: Form
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    compute = functools.partial(kernel.value_and_gradient, form=form)
    rule = functools.partial(_value_and_gradient_jvp, form)
    return row_by_row(compute, rule, y, like=kernel.like_value_and_gradient)


def _mean_change(y: Array, mean: Array, tangent: Array) -> Float[Array, "*batch n"]:
    """The Hessian of log J times the tangent."""
    nodes = y.shape[-1]
    # The Hessian's rows and columns sum to zero. Those of the top node are taken from
    # that fact, because computed directly they cancel when the other nodes are far away.
    is_top = jax.nn.one_hot(y.argmax(-1), nodes, dtype=y.dtype)
    tangent = tangent - dot(is_top, tangent)[..., None]
    if nodes <= _MAX_NODES_TO_REPEAT:
        # log mean_i = log J(y, y_i) − log J(y), and y_i appears twice in the first.
        repeated = _value_and_gradient(repeat_each_node(y), "log")[1]
        change = dot(
            repeated[..., :-1] - fusion_barrier(mean)[..., None, :],
            fusion_barrier(tangent)[..., None, :],
        )
        change = mean * (change + repeated[..., -1] * tangent)
    else:
        top = jax.lax.stop_gradient(y.max(-1, keepdims=True))
        gaps = jnp.minimum(top - y, jnp.finfo(y.dtype).max ** 0.5)
        change = jnp.vectorize(saddle_contour.mean_tangent, signature="(n),(n)->(n)")(gaps, tangent)
    change = (1 - is_top) * change
    return change - is_top * fusion_barrier(change.sum(-1, keepdims=True))


@_value.defjvp
def _value_jvp(form: Form, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals, form)
    return value, dot(gradient, *tangents)


@_value_and_gradient.defjvp
def _value_and_gradient_jvp(
    form: Form, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    value, gradient = _value_and_gradient(*primals, form)
    change = dot(gradient, *tangents)
    if form == "log":
        return (value, gradient), (change, _mean_change(*primals, gradient, *tangents))
    # The gradient is the value times the mean.
    _, mean = _value_and_gradient(*primals, "log")
    mean_change = _mean_change(*primals, mean, *tangents)
    gradient_change = (
        change[..., None] * fusion_barrier(mean) + fusion_barrier(value)[..., None] * mean_change
    )
    return (value, gradient), (change, gradient_change)


def repeat_each_node(y: Inexact[AnyArray, "*batch n"]) -> Inexact[Any, "*batch n n+1"]:
    """Row i is (y, y_i)."""
    xp = library_of(y)
    rows = xp.broadcast_to(y[..., None, :], (*y.shape, y.shape[-1]))
    return xp.concatenate([rows, y[..., None]], -1)


differentiable = jax.jit(_value, static_argnames="form")
"""A multiple of J(y), or log J(y)."""


@jax.jit
def log_J_and_mean(
    y: Float[Array, "*batch n"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch n"]]:
    """log J and its gradient, the mean of the barycentric coordinates."""
    return _value_and_gradient(y, "log")


@jax.jit
def barycentric_covariance(y: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """The Hessian of log J, the covariance of the barycentric coordinates."""
    hessian = jax.jacfwd(lambda y: _value_and_gradient(y, "log")[1])
    result = jnp.vectorize(hessian, signature="(n)->(n,n)")(y)
    return (result + result.mT) / 2


@jax.jit
def second_derivatives(y: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """The Hessian of J, whose rows sum to the gradient and whose entries sum to J."""
    hessian = _value_and_gradient(repeat_each_node(y), 1)[1][..., :-1]
    return hessian * (1 + jnp.broadcast_to(jnp.eye(y.shape[-1], dtype=y.dtype), hessian.shape))


@jax.jit
def first_derivatives(y: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """The gradient of J."""
    return _value_and_gradient(y, 1)[1]
