"""Four nodes, sorted with the gaps p, q and r: the paper's recursion, or a series where it cancels.

The recursion goes from the three edges, through the upper and the lower triangle, to all four. If
all four are close, the series serves them. Otherwise at most one triangle is, and it serves that.

A name such as `upper_2` is that part's J with node 2 repeated, where the top is node 0. All that
holds the top is multiplied by its nodes' distances from it, so that nothing underflows.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool
from numpy.polynomial import Chebyshev, Polynomial

from jaxj.special.quadrature import scaled
from jaxj.special.quadrature.fusion import Store, in_pairs, larger, smaller
from jaxj.special.quadrature.gaps import Centred, Row, Rows, between, columns, is_lower

# Of the series, for an edge or a triangle. For all four nodes it is twice that. With less, the
# recursion's errors multiply past those of the other methods.
_REACH = 1.73
_TERMS = {"float32": (9, 13), "float64": (16, 20)}  # of an edge's series, and of the other


@functools.cache
def _series(dtype: np.dtype) -> tuple[list[float], ...]:
    """Of J(0, −t, −t) and of J(0, 0, t), highest power first, after Chebyshev's economization."""

    def economized(taylor: list[float], reach: float, terms: int) -> list[float]:
        tail = Polynomial([0] * terms + taylor[terms:]).convert([0, reach], Chebyshev)
        folded = tail.truncate(terms).convert(kind=Polynomial).coef
        return np.add(taylor[:terms], folded)[::-1].tolist()

    rising = [1 / math.factorial(k + 2) for k in range(40)]
    falling = [(-1) ** k * (k + 1) * term for k, term in enumerate(rising)]
    return tuple(map(economized, (falling, rising), (_REACH, 2 * _REACH), _TERMS[dtype.name]))


def _scale(distance: Row) -> Row:
    return jnp.where(distance < _REACH, 1, distance)


class _Edge(NamedTuple):
    """For a gap t: exp(−t), then J(0, −t) and J(0, −t, −t), each times `_scale(t)`."""

    decay: Row
    whole: Row
    lower: Row

    @classmethod
    def of(cls, t: Row, store: Store) -> "_Edge":
        near = smaller(t, _REACH)
        series = jnp.zeros_like(t)
        for coefficient in _series(t.dtype)[0]:
            series = coefficient + near * series
        decay = jnp.exp(-t)
        decay, lower = in_pairs(
            store, [decay, jnp.where(t < _REACH, series, 1 - decay - t * decay)]
        )
        return cls(decay, jnp.where(t < _REACH, decay + t * lower, 1 - decay), lower / _scale(t))

    def unscaled(self, t: Row) -> tuple[Row, Row, Row]:
        """J(0, −t), J(0, 0, −t) and J(0, −t, −t)."""
        inverse = 1 / _scale(t)
        return self.whole * inverse, (self.whole - self.lower) * inverse, self.lower * inverse


def _close_nodes(
    first: Row, second: Row, third: Row, is_used: Bool[Array, "*batch"], store: Store
) -> list[Row]:
    """At 0 and these rising nodes: J, and J with 0, the first or the second repeated.

    Unless the third `is_used`, it is left out. All come from synthetic division of J(0, 0, t).
    """
    first, second, third = (smaller(node, 2 * _REACH) for node in (first, second, third))
    third = jnp.where(is_used, third, first)
    level, slope, curve, at_first, at_second = (jnp.zeros_like(first),) * 5
    for coefficient in _series(first.dtype)[1]:
        at_first, at_second = curve + first * at_first, curve + second * at_second
        curve = slope + third * curve
        slope = level + second * slope
        level = coefficient + first * level
    sums = [
        jnp.where(is_used, slope + third * curve, level + second * slope),
        jnp.where(is_used, curve + first * at_first, slope + first * curve),
        jnp.where(is_used, curve, slope),
        curve + second * at_second,
    ]
    total, with_first, with_zero, with_second = in_pairs(store, sums)
    return [total, with_zero, with_first, with_second]


def _sums(p: Row, q: Row, r: Row, store: Store) -> tuple[scaled.Scaled, list[Row]]:
    """J, and the shares of nodes 1, 2 and 3 in ∇ log J."""
    most = float(jnp.finfo(p.dtype).max)
    upper_spread, lower_spread = smaller(p + q, most), smaller(q + r, most)
    spread = smaller(upper_spread + r, most)
    is_near, upper_is_near, lower_is_near = (
        spread < 2 * _REACH,
        upper_spread < _REACH,
        lower_spread < _REACH,
    )
    takes_upper = upper_is_near & ~is_near
    rises = jnp.where(takes_upper, q, r), jnp.where(takes_upper, upper_spread, lower_spread), spread
    near, near_bottom, near_above, near_1 = _close_nodes(*rises, is_near, store)

    top, middle, bottom = (_Edge.of(gap, store) for gap in (p, q, r))
    middle_edge, middle_1, middle_2 = middle.unscaled(q)
    bottom_edge, bottom_2, bottom_3 = bottom.unscaled(r)

    weight, fall = _scale(p) * top.decay, top.decay * middle.decay
    far = top.whole - weight * middle_edge
    upper = jnp.where(upper_is_near, fall * near, far)
    upper_1 = jnp.where(upper_is_near, fall * near_above, top.lower - weight * middle_1)
    far_2 = far * (1 / _scale(upper_spread)) - weight * middle_2
    upper_2 = jnp.where(upper_is_near, fall * near_bottom, far_2)

    inverse, drop = 1 / _scale(lower_spread), middle.decay * bottom.decay
    far = (middle_edge - middle.decay * bottom_edge) * inverse
    lower = jnp.where(lower_is_near, drop * near, far)
    far_2 = (middle_2 - middle.decay * bottom_2) * inverse
    lower_2 = jnp.where(lower_is_near, drop * near_above, far_2)
    lower_3 = jnp.where(
        lower_is_near, drop * near_bottom, (far - middle.decay * bottom_3) * inverse
    )

    weight *= _scale(upper_spread)
    total = jnp.where(is_near, near, upper - weight * lower)
    repeated = (
        jnp.where(is_near, near_bottom, total / _scale(spread) - weight * lower_3),
        jnp.where(is_near, near_1, upper_1 - weight * (lower - lower_2 - lower_3)),
        jnp.where(is_near, near_above, upper_2 - weight * lower_2),
    )
    total, of_3, of_1, of_2 = in_pairs(store, [total, *(each / total for each in repeated)])
    distances = _scale(p), _scale(upper_spread), spread
    divisor = functools.reduce(scaled.Scaled.times, map(scaled.split, distances))
    mantissa = total * jnp.where(is_near, fall * bottom.decay, 1 / divisor.mantissa)
    return scaled.Scaled(mantissa, jnp.where(is_near, 0, -divisor.exponent)), [of_1, of_2, of_3]


def _sorted(nodes: list[Row]) -> list[Row]:
    """From the top. The last is NaN if any is."""
    has_nan = functools.reduce(jnp.logical_or, map(jnp.isnan, nodes))
    for i, j in (0, 1), (2, 3), (0, 2), (1, 3), (1, 2):
        nodes[i], nodes[j] = larger(nodes[i], nodes[j]), smaller(nodes[i], nodes[j])
    return [*nodes[:3], jnp.where(has_nan, jnp.nan, nodes[3])]


def value_and_mean(y: Rows, store: Store) -> tuple[Centred, Rows]:
    nodes = in_pairs(store, _sorted(columns(y)))
    p, q, r = map(between, nodes, nodes[1:])
    total, shares = _sums(p, q, r, store)
    mean = (1 - shares[0] - shares[1] - shares[2])[:, None]
    for above, node, share in zip(nodes, nodes[1:], shares, strict=False):
        mean = jnp.where(is_lower(y, node[:, None], above[:, None]), share[:, None], mean)
    return Centred(jnp.where(nodes[3] > -jnp.inf, nodes[0], nodes[0] + nodes[3]), total), mean


def value(y: Rows, store: Store) -> Centred:
    return value_and_mean(y, store)[0]
