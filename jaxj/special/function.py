"""The public face of J: argument checks and dtypes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import ArrayLike, as_float
from jaxj.special.kernel import LOG
from jaxj.special.rules import differentiable


def J(y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
    """The integral of exp(Σ u_i y_i) over the simplex of barycentric coordinates u.

    This is the divided difference of exp at the nodes y_0, ..., y_d. It is accurate to
    (32 + 2n) eps for n nodes, ties included, and differentiates to any order.

    Args:
        y: The nodes, along the last axis.

    Examples:
        >>> print(f"{J([0.0, 0.0, 0.0]):.4f}")
        0.5000
    """
    return _in_working_precision(functools.partial(differentiable, factor=1), y)


def log_J(y: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
    """log J(y), which stays finite, with its derivatives, where J overflows or underflows.

    Its gradient and Hessian are the mean and covariance of the barycentric coordinates u
    under the density exp(Σ u_i y_i) / J(y).

    Examples:
        >>> print(f"{log_J([1000.0, 1000.0, 1000.0]):.2f}")
        999.31
    """
    return _in_working_precision(functools.partial(differentiable, factor=LOG), y)


def J_derivative(y: Float[ArrayLike, "*batch n"], orders: Sequence[int]) -> Float[Array, "*batch"]:
    """The partial derivative of J with `orders[i]` differentiations in y_i.

    It equals Π orders[i]! times J with each y_i repeated `orders[i]` more times.

    Args:
        y: The nodes, along the last axis.
        orders: One whole number for each node. Under `jit` they must be static.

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
        repeated = nodes[..., np.repeat(np.arange(len(counts)), np.add(counts, 1))]
        return differentiable(repeated, factor=math.prod(map(math.factorial, counts)))

    return _in_working_precision(derivative, y)


def _in_working_precision(
    core: Callable[[Array], Array], y: Float[ArrayLike, "*batch n"]
) -> Float[Array, "*batch"]:
    y = as_float(y, "y")
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(
            f"y has no nodes: its shape is {y.shape}. Put at least one along the last axis."
        )
    return core(y.astype(jnp.float32)).astype(y.dtype) if y.dtype.itemsize < 4 else core(y)
