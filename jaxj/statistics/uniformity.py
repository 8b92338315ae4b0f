"""Smooth tests in Legendre polynomials (Neyman 1937), at BIC's price (Ledwina 1994)."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend.arrays import matmul, namespace

# Of the polynomials in which a column must look flat to pass for uniform. With fewer, a row of
# clusters can pass, and loses its prior mean.
UNIFORM_DEGREE = 8

Columns = Float[Any, "d n"]


def _legendre(points: Columns, degree: int) -> Float[Any, "degrees d n"]:
    """From the first degree on. Each has variance one under the uniform law on [−1, 1]."""
    xp = namespace(points)
    values = [xp.ones_like(points), points]
    for k in range(2, degree + 1):
        values.append(((2 * k - 1) * points * values[-1] - (k - 1) * values[-2]) / k)
    return xp.stack([(2 * k + 1) ** 0.5 * values[k] for k in range(1, degree + 1)])


def is_uniform(points: Columns, shares: Float[Any, " n"], size: Any) -> Bool[Any, " d"]:
    """On [−1, 1]. A column is, unless the polynomials up to some degree repay their price.

    The first degree is not tested, since a fit's slope is free.
    """
    xp = namespace(points, shares, size)
    means = matmul(_legendre(points, UNIFORM_DEGREE)[1:], shares)
    return (xp.cumsum(size * means**2 - xp.log(size), 0) <= 0).all(0)


def is_independent(
    points: Float[np.ndarray, "d n"], shares: Float[np.ndarray, " n"], size: float, column: int
) -> bool:
    """Of each other column. No product of polynomials in their ranks may repay its price, and that
    of being picked from them all."""
    order = np.argsort(points, axis=1)
    ranks = np.empty_like(points)
    np.put_along_axis(ranks, order, 2 * np.cumsum(shares[order], 1) - shares[order] - 1, 1)
    values = _legendre(ranks, UNIFORM_DEGREE)
    means = np.delete(values, column, 1) @ (values[:, column] * shares[None]).T
    return bool((size * means**2 <= np.log(size) + 2 * np.log(means.size)).all())
