"""The distribution function and the quantiles of a one-dimensional density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxj.mesh import Mesh
from jaxj.special import J


class Segments(NamedTuple):
    """The simplices from left to right, as offsets from the mesh's origin."""

    ends: Float[Array, "segments 2"]
    values: Float[Array, "segments 2"]

    @classmethod
    def of(cls, mesh: Mesh, values: Float[Array, " vertices"]) -> "Segments":
        offsets = mesh._vertex_offsets(0)
        pairs = mesh.simplices
        pairs = jnp.where(offsets[pairs[:, :1]] < offsets[pairs[:, 1:]], pairs, pairs[:, ::-1])
        pairs = pairs[jnp.argsort(offsets[pairs[:, 0]])]
        return cls(offsets[pairs], values[pairs])

    def mirrored(self) -> "Segments":
        return Segments(-self.ends[::-1, ::-1], self.values[::-1, ::-1])

    def masses(self) -> Float[Array, " segments"]:
        return (self.ends[:, 1] - self.ends[:, 0]) * J(self.values)


def _mass_before(masses: Float[Array, " segments"]) -> Float[Array, " segments"]:
    return jnp.pad(jnp.cumsum(masses)[:-1], (1, 0))


def _lower_tail(segments: Segments, t: Float[Array, " n"]) -> Float[Array, " n"]:
    k = jnp.maximum(jnp.searchsorted(segments.ends[:, 0], t, side="right") - 1, 0)
    (left, right), (first, last) = segments.ends[k].T, segments.values[k].T
    length = jnp.where(t < left, left, jnp.where(t > right, right, t)) - left
    reached = first + (last - first) * (length / (right - left))
    return _mass_before(segments.masses())[k] + length * J(jnp.stack([first, reached], -1))


def _lower_quantile(segments: Segments, p: Float[Array, " n"]) -> Float[Array, " n"]:
    masses = segments.masses()
    before = _mass_before(masses)
    k = jnp.maximum(jnp.searchsorted(before, p) - 1, 0)
    (left, right), (first, last) = segments.ends[k].T, segments.values[k].T
    share = jnp.where(p > 0, (p - before[k]) / jnp.where(p > 0, masses[k], 1), 0)
    # Solve expm1(u · rise) = share · expm1(rise) for u. Unused branches get harmless input.
    rise, info = last - first, jnp.finfo(first.dtype)
    level, steep = abs(rise) < info.eps**0.5, rise > 30
    gentle = jnp.where(level | steep, 1, rise)
    u = jnp.log1p(jnp.maximum(share * jnp.expm1(gentle), info.eps - 1)) / gentle
    u = jnp.where(level, share * (1 + (1 - share) * rise / 2), u)
    sharp = jnp.where(steep, rise, 30)
    log_share = jnp.log(jnp.maximum(share, info.tiny)) + jnp.log1p(-jnp.exp(-sharp))
    u = jnp.where(steep & (share > 0), jax.nn.softplus(log_share + sharp) / sharp, u)
    return left + jnp.where(u > 1, 1, u) * (right - left)


@jax.jit
def cdf(mesh: Mesh, values: Float[Array, " vertices"], t: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each half is summed from its own end, so the result reaches 0 and 1 exactly."""
    segments = Segments.of(mesh, values)
    below, above = _lower_tail(segments, t), _lower_tail(segments.mirrored(), -t)
    return below / (below + above)


@jax.jit
def icdf(
    mesh: Mesh, values: Float[Array, " vertices"], p: Float[Array, " n"]
) -> Float[Array, " n"]:
    segments = Segments.of(mesh, values)
    tail = jnp.where(p <= 0.5, p, 1 - p)
    lower, upper = _lower_quantile(segments, tail), -_lower_quantile(segments.mirrored(), tail)
    x = jnp.where(p <= 0.5, lower, upper) + mesh._frame.origin[0]
    x = mesh._clip(x[:, None])[:, 0]
    return jnp.where(tail >= 0, x, jnp.nan)
