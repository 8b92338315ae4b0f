"""Any number of nodes: a contour through the saddle point, in time linear in the nodes.

With a_i = 1/(μ + gap_i), J(−gaps) = exp(μ) Π a_i · Re Σ_k w_k exp(ζ_k) / Π (1 + a_i ζ_k).
Repeating node i multiplies term k by a_i / (1 + a_i ζ_k). The nodes are taken in groups of up
to five, each of which `polynomials` handles at every point at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj.backend import loops
from jaxj.special.quadrature import gaps as centring
from jaxj.special.quadrature import polynomials, scaled
from jaxj.special.quadrature.contours import Contour, through_saddle
from jaxj.special.quadrature.fusion import Store, materialize
from jaxj.special.quadrature.gaps import Centred, Rows

_GROUP = 5  # larger ones are a little faster, and lose a bit to cancellation
_LEVELS_PER_OCTAVE = 32


def saddle(gaps: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """The μ in [1, n] at which Σ a_i = 1."""

    def newton(mu: Float[Array, "..."]) -> Float[Array, "..."]:
        slopes = 1 / (mu[None] + gaps)
        total = slopes.sum(0)
        return mu + total * (total - 1) / (slopes * slopes).sum(0)

    # 1/Σ a_i is concave, so the steps rise to the root. They are slowest, doubling μ up
    # to √n, when one node stands a distance n above all the others.
    return loops.repeat(jnp, 2 + len(gaps).bit_length() // 2, newton, jnp.ones_like(gaps[0]))


def _place(
    gaps: Float[Array, "n ..."], contour: Contour
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Where the contour crosses the real axis, and the width of the saddle."""
    mu = saddle(gaps)
    width = lax.rsqrt(((mu[None] + gaps) ** -2).sum(0))
    return mu + contour.shift * width, width


def value(y: Rows, store: Store) -> Centred:
    return value_and_mean(y, store)[0]


def value_and_mean(y: Rows, store: Store) -> tuple[Centred, Rows]:
    """The mean is J with each node repeated in turn, over J."""
    top, gaps = centring.of_many(y)
    (top,) = store([top])
    n, batch = gaps.shape
    groups = -(-n // _GROUP)
    size = -(-n // groups)
    contour = through_saddle(gaps.dtype)
    points, _ = contour.rule()
    powers = points[:, None] ** np.arange(size + 1)
    mu, width = _place(gaps, contour)
    level, width = _nearest_level(width, n)
    distances = mu[None] + gaps
    slopes = jnp.pad(width[None] / distances, [(0, groups * size - n), (0, 0)])
    slopes = slopes.reshape(size, groups, batch)

    coefficients = polynomials.expand(list(slopes))
    u, v = polynomials.evaluate(coefficients, powers)
    inverse_norm = 1 / (u * u + v * v)
    u, v = u * inverse_norm, v * inverse_norm  # so that 1/P is u − iv
    real, imag = _terms(u, v, level, width, n)

    # Term k over a group's P, in the same form.
    over_real = real[None] * u + imag[None] * v
    over_imag = real[None] * v - imag[None] * u
    moments = polynomials.contract(powers[:, :size].T, over_real, over_imag)
    repeated = polynomials.sum_quotients(slopes, coefficients, moments) * slopes
    total = width * real.sum(0)
    (repeated,) = materialize([repeated])
    # Their sum is J too, and dividing by it cancels the rounding that they share.
    (shares,) = materialize([repeated / repeated.sum(0).sum(0)[None, None]])
    mantissa, exponent = scaled.exp(mu)
    result = scaled.Scaled(mantissa * total, exponent).over(scaled.product(distances))
    mean = lax.optimization_barrier(shares.reshape(groups * size, batch)[:n])
    return Centred(top, result), mean.T


def _widths(nodes: int) -> Float[np.ndarray, " levels"]:
    """From a little under 1 to √nodes, which is all that a saddle's width can be."""
    count = int(_LEVELS_PER_OCTAVE * (math.log2(nodes) / 2 + 1)) + 2
    return (2.0 ** (np.arange(count) / _LEVELS_PER_OCTAVE - 1)).astype(np.float32)


def _nearest_level(width: Float[Array, " batch"], nodes: int) -> tuple[Array, Array]:
    """Widths come from a table, and so then can the sines and cosines, which are slow."""
    table = jnp.asarray(_widths(nodes), width.dtype)
    level = jnp.round((jnp.log2(width.astype(jnp.float32)) + 1) * _LEVELS_PER_OCTAVE)
    level = jnp.clip(level.astype(jnp.int32), 0, len(table) - 1)
    return level, table[level]


def _terms(
    u: Float[Array, "groups k batch"],
    v: Float[Array, "groups k batch"],
    level: Int[Array, " batch"],
    width: Float[Array, " batch"],
    nodes: int,
) -> tuple[Float[Array, "k batch"], Float[Array, "k batch"]]:
    """The real and the imaginary part of w_k exp(width · ζ_k) Π_groups (u − iv)."""
    points, weights = through_saddle(u.dtype).rule()
    u, v, exponent = scaled.complex_product(u, v)
    phases = weights[:, None] * np.exp(1j * points.imag[:, None] * _widths(nodes))
    cos, sin = (jnp.asarray(part.astype(u.dtype))[:, level] for part in (phases.real, phases.imag))
    size = jnp.exp(points.real.astype(u.dtype)[:, None] * width[None] + exponent * math.log(2))
    real, imag = materialize([size * (cos * u + sin * v), size * (sin * u - cos * v)])
    return real, imag


def mean_tangent(gaps: Float[Array, " n"], tangent: Float[Array, " n"]) -> Float[Array, " n"]:
    """The Hessian of log J at −gaps, times `tangent`, without forming the Hessian.

    Higher derivatives differentiate this sum with its contour held still, which repeats
    nodes once more each time. The rule has twice the usual points to bear that.
    """
    contour = through_saddle(gaps.dtype)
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
