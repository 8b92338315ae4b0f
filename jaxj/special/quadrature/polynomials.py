"""P(ζ) = Π (1 + a_i ζ) for a few slopes a_i, at all the points of a contour at once.

Repeating node i turns 1/P into a_i Q_i / P², where Q_i = P / (1 + a_i ζ) is a polynomial. So a
few moments Σ_k c_k ζ_k^m give the sums Σ_k c_k Q_i(ζ_k) for every i. Both steps are small matrix
products, which is what makes them fast.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxj.backend.arrays import matmul

Row = Float[Array, "*groups batch"]
AtPoints = Float[Array, "*groups k batch"]


def expand(slopes: Sequence[Row]) -> list[Row]:
    """The coefficients of 1, ζ, ζ², ... in P."""
    coefficients = [jnp.ones_like(slopes[0])]
    for a in slopes:
        raised = [a * c for c in coefficients]
        middle = [c + r for c, r in zip(coefficients[1:], raised, strict=False)]
        coefficients = [coefficients[0], *middle, raised[-1]]
    return coefficients


def evaluate(
    coefficients: Sequence[Row], powers: Shaped[np.ndarray, "k m"]
) -> tuple[AtPoints, AtPoints]:
    """The real and the imaginary part of P at each ζ_k, given the powers of ζ_k."""
    # The barrier stops XLA from working out the coefficients again for each point.
    stacked = lax.optimization_barrier(jnp.stack(coefficients, -2))
    powers = powers[:, : len(coefficients)]
    real = _times(powers.real, stacked)
    imag = _times(powers.imag, stacked)
    return real, imag


def contract(
    weights: Shaped[np.ndarray, "m k"], u: AtPoints, v: AtPoints
) -> Float[Array, "m *groups batch"]:
    """Re Σ_k weights[m, k] (u_k − i v_k)."""
    return jnp.moveaxis(_times(weights.real, u) + _times(weights.imag, v), -2, 0)


def _times(constants: Shaped[np.ndarray, "m k"], rows: AtPoints) -> Float[Array, "*groups m batch"]:
    """XLA vectorizes well around a batched product, and badly around a reshaped one."""
    matrices = jnp.broadcast_to(constants.astype(rows.dtype), rows.shape[:-2] + constants.shape)
    return matmul(matrices, rows)


def sum_quotients(
    slopes: Float[Array, "k *groups batch"],
    coefficients: Sequence[Row],
    moments: Float[Array, "n *groups batch"],
) -> Float[Array, "k *groups batch"]:
    """Σ_m (the coefficient of ζ^m in Q_i) · moments[m], for some i, by synthetic division."""
    quotient = total = jnp.zeros_like(slopes)
    for coefficient, moment in zip(coefficients, moments, strict=False):
        quotient = coefficient[None] - slopes * quotient
        total = total + quotient * moment[None]
    return total
