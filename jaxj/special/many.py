"""Any number of nodes: a contour through the saddle point, in time linear in the nodes.

With a_i = 1/(μ + gap_i), J(−gaps) = exp(μ) Π a_i · Re Σ_k w_k exp(ζ_k) / Π (1 + a_i ζ_k).
Repeating node i multiplies term k by a_i / (1 + a_i ζ_k).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxj.special import scaled
from jaxj.special.contours import Contour, saddle_contour


def saddle(gaps: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """The μ in [1, n] at which Σ a_i = 1."""

    def newton(_: int, mu: Float[Array, "..."]) -> Float[Array, "..."]:
        slopes = 1 / (mu[None] + gaps)
        total = slopes.sum(0)
        return mu + total * (total - 1) / (slopes * slopes).sum(0)

    # 1/Σ a_i is concave, so the steps rise to the root. They are slowest, doubling μ up
    # to √n, when one node stands a distance n above all the others.
    return lax.fori_loop(0, 2 + len(gaps).bit_length() // 2, newton, jnp.ones_like(gaps[0]))


def _place(
    gaps: Float[Array, "n ..."], contour: Contour
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Where the contour crosses the real axis, and the width of the saddle."""
    mu = saddle(gaps)
    width = lax.rsqrt(((mu[None] + gaps) ** -2).sum(0))
    return mu + contour.shift * width, width


def _terms(
    gaps: Float[Array, "n batch"],
) -> tuple[Float[Array, " batch"], Float[Array, " batch"], Float[Array, "k 2 batch"]]:
    """μ, the width, and the real and imaginary part of each term over the width."""
    contour = saddle_contour(gaps.dtype)
    mu, width = _place(gaps, contour)
    slopes = 1 / (mu[None] + gaps)
    points, weights = contour.rule()

    def term(constants: Float[Array, " 4"]) -> Float[Array, "2 batch"]:
        real, imag = constants[0] * width, constants[1] * width
        u, v, exponent = scaled.product_of_linear_factors(slopes, real, imag)
        norm = jnp.abs(u) + jnp.abs(v)
        u, v = u / norm, v / norm
        size = jnp.exp(real - exponent * math.log(2)) / norm / (u * u + v * v)
        cos, sin = jnp.cos(imag), jnp.sin(imag)
        u, v = size * (cos * u + sin * v), size * (sin * u - cos * v)
        return jnp.stack([constants[2] * u - constants[3] * v, constants[2] * v + constants[3] * u])

    table = np.stack([points.real, points.imag, weights.real, weights.imag], 1)
    return mu, width, lax.map(term, table.astype(gaps.dtype))


def value(gaps: Float[Array, "n batch"]) -> scaled.Scaled:
    """J(−gaps)."""
    return value_and_mean(gaps)[0]


def value_and_mean(gaps: Float[Array, "n batch"]) -> tuple[scaled.Scaled, Float[Array, "n batch"]]:
    """J(−gaps) and ∇ log J, which is J with each node repeated in turn, over J."""
    mu, width, terms = _terms(gaps)
    distances = mu[None] + gaps
    stretched = width[None] / distances
    points = saddle_contour(gaps.dtype).rule()[0]

    def add(repeated: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        point, (u, v) = item
        real, imag = 1 + stretched * point[0], stretched * point[1]
        return repeated + (u[None] * real + v[None] * imag) / (real * real + imag * imag), None

    table = jnp.asarray(np.stack([points.real, points.imag], 1).astype(gaps.dtype))
    repeated, _ = lax.scan(add, jnp.zeros_like(gaps), (table, terms), unroll=3)
    total = terms[:, 0].sum(0)
    mantissa, exponent = scaled.exp(mu)
    result = scaled.Scaled(mantissa * width * total, exponent).over(scaled.product(distances))
    return result, repeated / total[None] / distances


def mean_tangent(gaps: Float[Array, " n"], tangent: Float[Array, " n"]) -> Float[Array, " n"]:
    """The Hessian of log J at −gaps, times `tangent`, without forming the Hessian.

    Higher derivatives differentiate this sum with its contour held still, which repeats
    nodes once more each time. The rule has twice the usual points to bear that.
    """
    contour = saddle_contour(gaps.dtype)
    contour = contour._replace(size=2 * contour.size)
    mu, width = _place(lax.stop_gradient(gaps), contour)
    dtype = np.result_type(gaps.dtype, np.complex64)
    points, weights = (jnp.asarray(part.astype(dtype)) for part in contour.rule())
    points = points * width.astype(dtype)
    slopes = (1 / (mu + gaps)).astype(dtype)[None]
    base = lax.stop_gradient(slopes)
    logs = jnp.log1p(slopes * points[:, None]) - jnp.log(slopes / base)
    terms = (weights * jnp.exp(points - logs.sum(1)))[:, None]
    terms = terms / terms.sum().real.astype(dtype)
    repeats = slopes / (1 + slopes * points[:, None])
    centred = repeats - (terms * repeats).sum(0, keepdims=True).real.astype(dtype)
    left, right = (
        jnp.concatenate(parts)
        for parts in (
            [(terms * centred).real, -(terms * centred).imag],
            [centred.real, centred.imag],
        )
    )
    with jax.default_matmul_precision("highest"):
        return (right @ tangent) @ left + (terms * repeats**2).sum(0).real * tangent
