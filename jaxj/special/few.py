"""Three to eight nodes: a fixed contour, summed by small matrix products.

With a_i = 1/(μ + gap_i) and P(ζ) = Π (1 + a_i ζ), J(−gaps) = Π a_i · Re Σ_k w_k / P(ζ_k),
where w_k includes exp(μ + ζ_k). Repeating node i turns 1/P into a_i Q_i / P², where
Q_i = P / (1 + a_i ζ) is a polynomial. So the n moments Re Σ_k w_k ζ_k^m / P(ζ_k)² give
the whole gradient.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxj._arrays import matmul
from jaxj.special import scaled
from jaxj.special.contours import fixed_contour

MAX_NODES = 8


def _coefficients(slopes: Float[Array, "n batch"]) -> list[Float[Array, " batch"]]:
    """The coefficients of 1, ζ, ζ², ... in P."""
    coefficients = [jnp.ones_like(slopes[0])]
    for a in slopes:
        raised = [a * c for c in coefficients]
        middle = [c + r for c, r in zip(coefficients[1:], raised, strict=False)]
        coefficients = [coefficients[0], *middle, raised[-1]]
    return coefficients


def _rule(nodes: int, dtype: np.dtype) -> tuple[float, Complex[np.ndarray, "k m"], np.ndarray]:
    """μ, the powers of each ζ_k up to `nodes`, and w_k, with the smallest terms first."""
    contour = fixed_contour(nodes, dtype)
    points, weights = (part[::-1] for part in contour.rule())
    powers = points[:, None] ** np.arange(nodes + 1)
    return contour.shift, powers, weights * np.exp(contour.shift + points)


def _evaluate(
    coefficients: list[Float[Array, " batch"]], powers: Complex[np.ndarray, "k m"]
) -> tuple[Float[Array, "k batch"], Float[Array, "k batch"]]:
    """The real and the imaginary part of P at each ζ_k."""
    # The barrier stops XLA from working out the coefficients again for each point.
    stacked = lax.optimization_barrier(jnp.stack(coefficients))
    powers = powers[:, : len(stacked)]
    return (
        matmul(powers.real.astype(stacked.dtype), stacked),
        matmul(powers.imag.astype(stacked.dtype), stacked),
    )


def _contract(
    weights: Complex[np.ndarray, "m k"], u: Float[Array, "k batch"], v: Float[Array, "k batch"]
) -> Float[Array, "m batch"]:
    """Re Σ_k weights[m, k] (u_k − i v_k)."""
    return matmul(weights.real.astype(u.dtype), u) + matmul(weights.imag.astype(u.dtype), v)


def _rescale(total: Float[Array, " batch"], distances: Float[Array, "n batch"]) -> scaled.Scaled:
    return scaled.Scaled(total, jnp.zeros_like(total)).over(scaled.product(distances))


def value(gaps: Float[Array, "n batch"]) -> scaled.Scaled:
    """J(−gaps)."""
    shift, powers, weights = _rule(len(gaps), gaps.dtype)
    u, v = _evaluate(_coefficients(1 / (shift + gaps)), powers)
    norm = u * u + v * v
    return _rescale(_contract(weights[None], u / norm, v / norm)[0], shift + gaps)


def value_and_mean(gaps: Float[Array, "n batch"]) -> tuple[scaled.Scaled, Float[Array, "n batch"]]:
    """J(−gaps) and ∇ log J, from J with each node repeated in turn, whose sum is J."""
    n = len(gaps)
    shift, powers, weights = _rule(n + 1, gaps.dtype)
    distances = shift + gaps
    slopes = 1 / distances
    coefficients = _coefficients(slopes)
    u, v = _evaluate(coefficients, powers)
    norm = (u * u + v * v) ** 2
    moments = _contract(weights * powers[:, :n].T, (u - v) * (u + v) / norm, 2 * u * v / norm)
    quotient = repeated = jnp.zeros_like(slopes)
    for coefficient, moment in zip(coefficients, moments, strict=False):
        quotient = coefficient[None] - slopes * quotient
        repeated = repeated + quotient * moment[None]
    repeated = lax.optimization_barrier(repeated * slopes)
    total = sum(repeated[1:], repeated[0])
    return _rescale(total, distances), repeated / total[None]
