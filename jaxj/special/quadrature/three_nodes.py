"""Three nodes, sorted as 0 ≥ −p ≥ −p − q: the paper's recursion, or its series where that cancels.

Everything comes from exp(−p), exp(−q), and divided differences of g(t) = J(0, 0, t) at p and −q.
A node's share in ∇ log J is J with that node repeated, over J.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxj.special.quadrature import scaled
from jaxj.special.quadrature.fusion import Store, in_pairs, larger, smaller
from jaxj.special.quadrature.gaps import Centred, Row, Rows, between, columns, is_lower, top_of

_REACH = 2  # of the series. Past it the recursion loses under three bits
_TERMS = {"float32": 11, "float64": 19}  # with one fewer, the lowest share loses digits


@functools.cache
def _series(dtype: np.dtype) -> list[float]:
    """Of g, highest power first. Chebyshev's economization saves a few of Taylor's terms."""
    terms = _TERMS[dtype.name]
    taylor = np.array([_REACH**k / math.factorial(k + 2) for k in range(2 * terms)])
    tail = np.where(np.arange(len(taylor)) < terms, 0, taylor)
    folded = taylor[:terms] + chebyshev.cheb2poly(chebyshev.poly2cheb(tail)[:terms])
    return (folded / float(_REACH) ** np.arange(terms))[::-1].tolist()


class _Sums(NamedTuple):
    """J, and J with the middle or the lowest node repeated, each over one common factor."""

    total: Row
    middle: Row
    lowest: Row
    factor: scaled.Scaled


def _sums(p: Row, q: Row) -> _Sums:
    spread = smaller(p + q, float(jnp.finfo(p.dtype).max))
    near_p, near_q = smaller(p, _REACH), smaller(q, _REACH)
    # Synthetic division gives g(−q), g[−q, p] and g[−q, p, −q].
    level, slope, curve = (jnp.zeros_like(p),) * 3
    for coefficient in _series(p.dtype):
        curve = slope - near_q * curve
        slope = level + near_p * slope
        level = coefficient - near_q * level
    decay_p, decay_q = jnp.exp(-p), jnp.exp(-q)

    # The upper edge's J(0, −p) and J(0, −p, −p), times a scale that keeps them from underflowing.
    scale = larger(p, 1)
    at_p = level + (near_p + near_q) * slope
    upper = jnp.where(p < 1, decay_p * (1 + near_p * at_p), 1 - decay_p)
    upper_middle = jnp.where(p < 1, decay_p * at_p, upper / scale - decay_p)

    # The lower edge's J(0, −q), J(0, 0, −q) and J(0, −q, −q).
    over_q = 1 / larger(q, 1)
    lower = jnp.where(q < 1, 1 - near_q * level, (1 - decay_q) * over_q)
    lower_middle = jnp.where(q < _REACH, level, (1 - lower) * over_q)
    lower_lowest = jnp.where(q < 1, lower - level, (lower - decay_q) * over_q)

    weight = scale * decay_p
    total = upper - weight * lower
    is_near = spread < _REACH
    divisor = scaled.split(scale).times(scaled.split(spread))
    return _Sums(
        jnp.where(is_near, level + near_p * slope, total),
        jnp.where(is_near, slope, upper_middle - weight * lower_middle),
        jnp.where(is_near, slope - near_q * curve, total / spread - weight * lower_lowest),
        scaled.Scaled(
            jnp.where(is_near, decay_p, 1 / divisor.mantissa),
            jnp.where(is_near, 0, -divisor.exponent),
        ),
    )


class Triangle(NamedTuple):
    """J and its gradient at three nodes.

    Attributes:
        centred: J. Its mantissa is between 1/30 and 1.
        top: The greatest node.
        middle: The second.
        bottom: The least.
        of_middle: The second node's share.
        of_bottom: The least one's.
    """

    centred: Centred
    top: Row
    middle: Row
    bottom: Row
    of_middle: Row
    of_bottom: Row

    @classmethod
    def of(cls, nodes: Sequence[Row], store: Store) -> "Triangle":
        first, second, third = nodes
        high, low = larger(first, second), smaller(first, second)
        top, bottom = larger(high, third), smaller(low, third)
        middle = larger(low, smaller(high, third))
        sums = _sums(*store([between(top, middle), between(middle, bottom)]))
        value = sums.factor._replace(mantissa=sums.factor.mantissa * sums.total)
        centred = Centred(top_of(nodes), value)
        shares = in_pairs(store, [sums.middle / sums.total, sums.lowest / sums.total])
        return cls(centred, top, middle, bottom, *shares)

    def shares(self, nodes: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
        """The components of ∇ log J for these of its nodes."""
        top, middle, bottom, of_middle, of_bottom = (part[..., None] for part in self[1:])
        above_bottom = jnp.where(is_lower(nodes, middle, top), of_middle, 1 - of_middle - of_bottom)
        return jnp.where(is_lower(nodes, bottom, middle), of_bottom, above_bottom)


def value(y: Rows, store: Store) -> Centred:
    return Triangle.of(store(columns(y)), store).centred


def value_and_mean(y: Rows, store: Store) -> tuple[Centred, Rows]:
    triangle = Triangle.of(store(columns(y)), store)
    return triangle.centred, triangle.shares(y)
