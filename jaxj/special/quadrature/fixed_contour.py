"""Four to eight nodes: a fixed contour, summed by small matrix products.

With a_i = 1/(μ + gap_i) and P(ζ) = Π (1 + a_i ζ), J(−gaps) = Π a_i · Re Σ_k w_k / P(ζ_k),
where w_k includes exp(μ + ζ_k). The n moments Re Σ_k w_k ζ_k^m / P(ζ_k)² give the whole
gradient, as `polynomials` explains.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxj.special.quadrature import gaps as centring
from jaxj.special.quadrature import polynomials, scaled
from jaxj.special.quadrature.contours import for_few_nodes
from jaxj.special.quadrature.fusion import Store
from jaxj.special.quadrature.gaps import Centred, Row, Rows

MAX_NODES = 8
_MAX_APART = 4

Stack = Float[Array, "_ rows"]  # some of the nodes


def _rule(nodes: int, dtype: np.dtype) -> tuple[float, Shaped[np.ndarray, "k m"], np.ndarray]:
    """μ, the powers of each ζ_k up to `nodes`, and w_k, with the smallest terms first."""
    contour = for_few_nodes(nodes, dtype)
    points, weights = (part[::-1] for part in contour.rule())
    powers = points[:, None] ** np.arange(nodes + 1)
    return contour.shift, powers, weights * np.exp(contour.shift + points)


def _distances(y: Rows, shift: float, store: Store) -> tuple[Row, list[Stack]]:
    """The top, and μ + gap for each node. XLA runs the nodes faster apart, and compiles them
    faster as one stack."""
    if y.shape[1] <= _MAX_APART:
        top, gaps = centring.of_few(store(centring.columns(y)))
        return top, [shift + gap[None] for gap in gaps]
    top, gaps = centring.of_few(centring.columns(y))
    return store([top])[0], [shift + lax.optimization_barrier(jnp.stack(gaps))]


def _each(stacks: Sequence[Stack]) -> list[Row]:
    return [stack[place] for stack in stacks for place in range(len(stack))]


def _rescale(total: Row, distances: Sequence[Stack]) -> scaled.Scaled:
    product = functools.reduce(scaled.Scaled.times, map(scaled.split, _each(distances)))
    return scaled.Scaled(total, jnp.zeros_like(total)).over(product)


def value(y: Rows, store: Store) -> Centred:
    shift, powers, weights = _rule(y.shape[1], y.dtype)
    top, distances = _distances(y, shift, store)
    u, v = polynomials.evaluate(polynomials.expand(_each([1 / each for each in distances])), powers)
    norm = u * u + v * v
    total = polynomials.contract(weights[None], u / norm, v / norm)[0]
    return Centred(top, _rescale(total, distances))


def value_and_mean(y: Rows, store: Store) -> tuple[Centred, Rows]:
    """Both come from J with each node repeated in turn, whose sum is J."""
    n = y.shape[1]
    shift, powers, weights = _rule(n + 1, y.dtype)
    top, distances = _distances(y, shift, store)
    slopes = [1 / each for each in distances]
    coefficients = polynomials.expand(_each(slopes))
    u, v = polynomials.evaluate(coefficients, powers)
    norm = (u * u + v * v) ** 2
    moments = polynomials.contract(
        weights * powers[:, :n].T, (u - v) * (u + v) / norm, 2 * u * v / norm
    )
    repeated = store([a * polynomials.sum_quotients(a, coefficients, moments) for a in slopes])
    total = functools.reduce(jnp.add, _each(repeated))
    mean = jnp.concatenate([(stack / total[None]).T for stack in repeated], 1)
    return Centred(top, _rescale(total, distances)), mean
