"""The public face of J: argument checks and dtypes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxj._inputs import as_numbers
from jaxj.backend.arrays import ArrayLike
from jaxj.special import complex_nodes, rules


def J(y: Inexact[ArrayLike, "*batch n"]) -> Inexact[Array, "*batch"]:
    """The integral of exp(Σ u_i y_i) over the simplex of barycentric coordinates u.

    This is the divided difference of exp at the nodes y_0, ..., y_d. It is accurate to
    (32 + 2n) eps for n real nodes, ties included, and differentiates to any order. At complex
    nodes it is holomorphic, and up to 8 of them are good to 64 eps × (abs(J) + Σ abs(y_i ∂J/∂y_i)).

    Args:
        y: The nodes, real or complex, along the last axis.

    Returns:
        One value for each row of nodes. It has the shape of y, less its last axis.

    Examples:
        >>> print(f"{J([0.0, 0.0, 0.0]):.4f}")
        0.5000
    """
    return _in_working_precision(functools.partial(_multiple_of_J, multiple=1), y)


def log_J(y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
    """log J(y), which stays finite, with its derivatives, where J overflows or underflows.

    Its gradient and Hessian are the mean and covariance of the barycentric coordinates u
    under the density exp(Σ u_i y_i) / J(y).

    Returns:
        One value for each row of nodes. It has the shape of y, less its last axis.

    Examples:
        >>> print(f"{log_J([1000.0, 1000.0, 1000.0]):.2f}")
        999.31
    """
    return _in_working_precision(_log_of_J, y)


def J_derivative(
    y: Inexact[ArrayLike, "*batch n"], orders: Sequence[int]
) -> Inexact[Array, "*batch"]:
    """The partial derivative of J with `orders[i]` differentiations in y_i.

    It equals Π orders[i]! times J with each y_i repeated `orders[i]` more times.

    Args:
        y: The nodes, real or complex, along the last axis.
        orders: One whole number for each node. Under `jit` they must be static.

    Returns:
        One value for each row of nodes. It has the shape of y, less its last axis.

    Examples:
        >>> print(f"{J_derivative([0.0, 0.0], (1, 1)):.4f}")
        0.1667
    """
    try:
        counts = [operator.index(order) for order in orders]
    except TypeError as error:
        raise TypeError(
            "orders must be a sequence of integers, one for each node. Under jit, pass a "
            "tuple and mark it static."
        ) from error

    def derivative(nodes: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        if len(counts) != nodes.shape[-1] or min(counts) < 0:
            raise ValueError(
                f"orders must hold one non-negative integer for each of the "
                f"{nodes.shape[-1]} nodes, but is {tuple(counts)}."
            )
        picks = np.repeat(np.arange(len(counts)), np.add(counts, 1))
        repeated = jnp.stack([nodes[..., pick] for pick in picks.tolist()], -1)
        return _multiple_of_J(repeated, math.prod(map(math.factorial, counts)))

    return _in_working_precision(derivative, y)


def _multiple_of_J(y: Inexact[Array, "*batch n"], multiple: int) -> Inexact[Array, "*batch"]:
    if jnp.iscomplexobj(y):
        return complex_nodes.differentiable(y, multiple)
    return rules.differentiable(y, multiple)


def _log_of_J(y: Inexact[Array, "*batch n"]) -> Float[Array, "*batch"]:
    if jnp.iscomplexobj(y):
        raise TypeError(
            "log_J needs real nodes, but y is complex. J has zeros among complex nodes, and its "
            "logarithm has no one branch. Use jnp.log(J(y))."
        )
    return rules.differentiable(y, "log")


def _in_working_precision(
    core: Callable[[Array], Array], y: Inexact[ArrayLike, "*batch n"]
) -> Inexact[Array, "*batch"]:
    nodes = jnp.asarray(as_numbers(y, "y"))
    if nodes.ndim == 0 or nodes.shape[-1] == 0:
        raise ValueError(
            f"y has no nodes: its shape is {nodes.shape}. Put at least one along the last axis."
        )
    if nodes.dtype.itemsize < 4:
        return core(nodes.astype(jnp.float32)).astype(nodes.dtype)
    return core(nodes)
