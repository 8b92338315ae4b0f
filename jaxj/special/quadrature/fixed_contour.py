"""Three to eight nodes: a fixed contour, summed by small matrix products.

With a_i = 1/(μ + gap_i) and P(ζ) = Π (1 + a_i ζ), J(−gaps) = Π a_i · Re Σ_k w_k / P(ζ_k),
where w_k includes exp(μ + ζ_k). The n moments Re Σ_k w_k ζ_k^m / P(ζ_k)² give the whole
gradient, as `polynomials` explains.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxj.special.quadrature import polynomials, scaled
from jaxj.special.quadrature.contours import for_few_nodes

MAX_NODES = 8


def _rule(nodes: int, dtype: np.dtype) -> tuple[float, Shaped[np.ndarray, "k m"], np.ndarray]:
    """μ, the powers of each ζ_k up to `nodes`, and w_k, with the smallest terms first."""
    contour = for_few_nodes(nodes, dtype)
    points, weights = (part[::-1] for part in contour.rule())
    powers = points[:, None] ** np.arange(nodes + 1)
    return contour.shift, powers, weights * np.exp(contour.shift + points)


def _rescale(total: Float[Array, " batch"], distances: Float[Array, "n batch"]) -> scaled.Scaled:
    return scaled.Scaled(total, jnp.zeros_like(total)).over(scaled.product(distances))


def value(gaps: Float[Array, "n batch"]) -> scaled.Scaled:
    """J(−gaps)."""
    shift, powers, weights = _rule(len(gaps), gaps.dtype)
    u, v = polynomials.evaluate(polynomials.expand(1 / (shift + gaps)), powers)
    norm = u * u + v * v
    return _rescale(polynomials.contract(weights[None], u / norm, v / norm)[0], shift + gaps)


def value_and_mean(gaps: Float[Array, "n batch"]) -> tuple[scaled.Scaled, Float[Array, "n batch"]]:
    """J(−gaps) and ∇ log J, from J with each node repeated in turn, whose sum is J."""
    n = len(gaps)
    shift, powers, weights = _rule(n + 1, gaps.dtype)
    distances = shift + gaps
    slopes = 1 / distances
    coefficients = polynomials.expand(slopes)
    u, v = polynomials.evaluate(coefficients, powers)
    norm = (u * u + v * v) ** 2
    moments = polynomials.contract(
        weights * powers[:, :n].T, (u - v) * (u + v) / norm, 2 * u * v / norm
    )
    repeated = polynomials.sum_quotients(slopes, coefficients, moments)
    repeated = lax.optimization_barrier(repeated * slopes)
    total = sum(repeated[1:], repeated[0])
    return _rescale(total, distances), repeated / total[None]
