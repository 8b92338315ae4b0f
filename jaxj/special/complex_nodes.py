"""J at complex nodes, which no fixed contour encloses.

The exponential of the bidiagonal matrix with y on its diagonal and ones above it is the table
of all J(y_i, …, y_j). The nodes are halved until a Taylor series gives that table, and each
squaring doubles them again. Its first two diagonals have closed forms, which replace their
rounded values after every squaring. Entries that span distant phases then come from the recursion.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxj.backend import loops
from jaxj.backend.opaque import row_by_row
from jaxj.backend.sharding import over_rows
from jaxj.special.quadrature import scaled
from jaxj.special.rules import repeat_each_node

_TERMS = {"complex64": 11, "complex128": 19}  # 1/terms! is below eps, and each |node| ≤ 1
_FAR = 2  # the mean gap between phases from which the recursion is stable

Nodes = Complex[Array, "n rows"]
Table = Complex[Array, "n n rows"]


def _series(z: Nodes) -> Table:
    n = len(z)
    identity = jnp.asarray(np.eye(n)[..., None], z.dtype)

    def horner(state: tuple[Array, Table]) -> tuple[Array, Table]:
        order, table = state
        beneath = jnp.pad(table[1:], [(0, 1), (0, 0), (0, 0)])
        return order - 1, identity + (z[:, None] * table + beneath) * (1 / order).astype(z.dtype)

    count = n - 1 + _TERMS[z.dtype.name]
    start = jnp.asarray(count, z.real.dtype), identity + jnp.zeros_like(z)[None]
    return loops.repeat(jnp, count, horner, start)[1]


def _with_closed_forms(table: Table, z: Nodes) -> Table:
    following = jnp.roll(z, -1, 0)
    top = jnp.where(z.real > following.real, z, following)
    gap = jnp.where(z.real > following.real, following - z, z - following)
    is_tie = abs(gap) < jnp.finfo(z.dtype).eps / 4
    pairs = jnp.exp(top) * jnp.where(is_tie, 1, jnp.expm1(gap) / jnp.where(is_tie, 1, gap))
    table = jnp.where(np.eye(len(z), dtype=bool)[..., None], jnp.exp(z)[:, None], table)
    return jnp.where(np.eye(len(z), k=1, dtype=bool)[..., None], pairs[:, None], table)


def _by_differences_where_far(table: Table, z: Nodes) -> Table:
    """Between distant phases the squarings cancel, and the recursion for J does not."""
    places = np.arange(len(z))
    orders = (places - places[:, None])[..., None]
    gaps = z[None] - z[:, None]
    is_far = gaps.imag > (_FAR * orders).astype(gaps.imag.dtype)

    def next_diagonal(state: tuple[Array, Table]) -> tuple[Array, Table]:
        order, table = state
        rises = jnp.roll(table, -1, 0) - jnp.roll(table, 1, 1)
        chosen = is_far & (orders.astype(np.int32) == order)
        return order + 1, jnp.where(chosen, rises / jnp.where(chosen, gaps, 1), table)

    return loops.repeat(jnp, max(len(z) - 2, 0), next_diagonal, (jnp.int32(2), table))[1]


def _centred_value(z: Nodes) -> Complex[Array, " rows"]:
    """For nodes whose largest real part is zero."""
    places = np.arange(len(z))
    shrink = jnp.asarray(np.triu(0.5 ** abs(places - places[:, None]))[..., None], z.dtype)
    reach = jnp.maximum(abs(z).max(0), 0.5)
    halvings = scaled.split(reach).exponent.astype(jnp.int32) + 1

    def halved(times: Array) -> Nodes:
        return z * jnp.ldexp(jnp.ones_like(z[0].real), -times).astype(z.dtype)[None]

    def square(state: tuple[Array, Table]) -> tuple[Array, Table]:
        times, table = state
        fewer = jnp.maximum(times - 1, 0)
        doubled = shrink * (table[:, :, None] * table[None]).sum(1)
        doubled = _with_closed_forms(doubled, halved(fewer))
        return fewer, jnp.where(times[None, None] > 0, doubled, table)

    start = halvings, _series(halved(halvings))
    _, table = loops.while_loop(jnp, lambda state: (state[0] > 0).any(), square, start)
    return _by_differences_where_far(table, z)[0, -1]


def _rows(y: Complex[Array, "rows n"], multiple: int) -> Complex[Array, " rows"]:
    is_finite = jnp.isfinite(y).all(1)
    nodes = jnp.where(is_finite[:, None], y, 0).T
    # Neighbours in the table then have similar phases, and its products cancel less.
    nodes = jnp.take_along_axis(nodes, jnp.argsort(nodes.imag, 0), 0)
    top = nodes.real.max(0)
    turn = nodes.imag[len(nodes) // 2]
    centred = _centred_value(nodes - jax.lax.complex(top, turn)[None])
    centred = centred * jnp.exp(jax.lax.complex(jnp.zeros_like(turn), turn))
    size = scaled.exp(top).times(scaled.from_integer(multiple, top.dtype))

    def rescale(part: Array) -> Array:
        magnitude = scaled.Scaled(abs(part), jnp.zeros_like(part)).times(size).value()
        return jnp.where(part == 0, 0, jnp.copysign(magnitude, part))

    value = jax.lax.complex(rescale(centred.real), rescale(centred.imag))
    vanishes = (jnp.isfinite(y) | (y.real == -jnp.inf)).all(1)
    return jnp.where(is_finite, value, jnp.where(vanishes, 0, jnp.nan).astype(y.dtype))


def _value(y: Complex[Array, "*batch n"], multiple: int) -> Complex[Array, "*batch"]:
    size = max(1, 2**14 // y.shape[-1] ** 2)

    def in_blocks(rows: Complex[Array, "rows n"]) -> Complex[Array, " rows"]:
        return loops.map_blocks(lambda block: _rows(block, multiple), rows, size)

    return over_rows(in_blocks, y, y.ndim - 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _with_rule(y: Complex[Array, "*batch n"], multiple: int) -> Complex[Array, "*batch"]:
    compute = functools.partial(_value, multiple=multiple)
    return row_by_row(compute, functools.partial(_jvp, multiple), y)


@_with_rule.defjvp
def _jvp(multiple: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """∂J/∂y_i = J(y, y_i), as for real nodes."""
    gradient = _with_rule(repeat_each_node(primals[0]), multiple)
    return _with_rule(primals[0], multiple), (gradient * tangents[0]).sum(-1)


differentiable = jax.jit(_with_rule, static_argnums=1)
"""A whole multiple of J(y)."""
