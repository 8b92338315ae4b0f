"""Four to eight nodes: a fixed contour, summed by small matrix products.

With a_i = 1/(μ + gap_i) and P(ζ) = Π (1 + a_i ζ), J(−gaps) = Π a_i · Re Σ_k w_k / P(ζ_k),
where μ + ζ_k are the points of a rule. The n moments Re Σ_k w_k ζ_k^m / P(ζ_k)² give the whole
gradient, as `polynomials` explains.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxj.special.quadrature import fixed_rules, polynomials, scaled
from jaxj.special.quadrature import gaps as centring
from jaxj.special.quadrature.fusion import Store
from jaxj.special.quadrature.gaps import Centred, Row, Rows

MAX_NODES = 8

Stack = Float[Array, "n rows"]


def _rule(nodes: int, dtype: np.dtype) -> tuple[float, Shaped[np.ndarray, "k m"], np.ndarray]:
    """μ, the powers of each ζ_k up to `nodes`, and w_k, with the smallest terms first."""
    arc, weights = fixed_rules.for_nodes(nodes, dtype)
    shift = arc[0]
    points = fixed_rules.on_an_arc(arc, len(weights))[::-1] - shift
    return shift, points[:, None] ** np.arange(nodes + 1), np.array(weights[::-1])


def _distances(y: Rows, shift: float, store: Store) -> tuple[Row, Stack]:
    """The top, and μ + gap for each node."""
    top, gaps = centring.of_few(centring.columns(y))
    return store([top])[0], shift + lax.optimization_barrier(jnp.stack(gaps))


def _each(stack: Stack) -> list[Row]:
    return [stack[place] for place in range(len(stack))]


def _rescale(total: Row, distances: Stack) -> scaled.Scaled:
    product = functools.reduce(scaled.Scaled.times, map(scaled.split, _each(distances)))
    return scaled.Scaled(total, jnp.zeros_like(total)).over(product)


def value(y: Rows, store: Store) -> Centred:
    shift, powers, weights = _rule(y.shape[1], y.dtype)
    top, distances = _distances(y, shift, store)
    u, v = polynomials.evaluate(polynomials.expand(_each(1 / distances)), powers)
    norm = u * u + v * v
    total = polynomials.contract(weights[None], u / norm, v / norm)[0]
    return Centred(top, _rescale(total, distances))


def value_and_mean(y: Rows, store: Store) -> tuple[Centred, Rows]:
    """Both come from J with each node repeated in turn, whose sum is J."""
    n = y.shape[1]
    shift, powers, weights = _rule(n + 1, y.dtype)
    top, distances = _distances(y, shift, store)
    slopes = 1 / distances
    coefficients = polynomials.expand(_each(slopes))
    u, v = polynomials.evaluate(coefficients, powers)
    norm = (u * u + v * v) ** 2
    moments = polynomials.contract(
        weights * powers[:, :n].T, (u - v) * (u + v) / norm, 2 * u * v / norm
    )
    (repeated,) = store([slopes * polynomials.sum_quotients(slopes, coefficients, moments)])
    total = functools.reduce(jnp.add, _each(repeated))
    mean = (repeated / total[None]).T
    return Centred(top, _rescale(total, distances)), mean
