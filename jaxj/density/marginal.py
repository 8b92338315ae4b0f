"""Exact marginals onto one axis.

Sort a simplex's corners along the axis. A level t cuts the edge from each corner i below
it to each corner j above it, and the slice is a union of (d − 1)-simplices on those
cuts: one for each path from (i, j) = (0, d) that raises i or lowers j until they meet.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import ArrayLike, as_real
from jaxj.mesh import Mesh
from jaxj.special import log_J


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Marginal:
    """The law of one coordinate under a `Density`. It acts on each entry of an array."""

    mesh: Mesh
    values: Float[Array, " vertices"]
    axis: int = dataclasses.field(metadata={"static": True})

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density, which is −inf outside the support."""
        t = as_real(t, "t")
        return _log_prob(self, self.mesh._offsets(t.ravel(), self.axis)).reshape(t.shape)

    def prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The density."""
        return jnp.exp(self.log_prob(t))

    def __repr__(self) -> str:
        return f"Marginal(axis={self.axis}, mesh={self.mesh!r})"


@jax.jit
def _log_prob(marginal: Marginal, levels: Float[Array, " n"]) -> Float[Array, " n"]:
    mesh, dim = marginal.mesh, marginal.mesh.dim
    offsets = mesh._vertex_offsets(marginal.axis)
    corners = jnp.take_along_axis(mesh.simplices, offsets[mesh.simplices].argsort(1), 1)
    raises = np.array(list(itertools.product([0, 1], repeat=dim - 1)), int)
    low = np.pad(raises.cumsum(1), [(0, 0), (1, 0)])
    high = dim - np.arange(dim) + low
    start, end = offsets[corners[:, low]], offsets[corners[:, high]]
    first, last = marginal.values[corners[:, low]], marginal.values[corners[:, high]]
    length = jnp.where(end > start, end - start, 1)
    log_scale = mesh._log_determinants()[:, None] - jnp.log(length[..., 0])

    def at(level: Float[Array, ""]) -> Float[Array, ""]:
        # Intervals are open on the right, so that no facet counts twice, but for the last.
        closed = (level == end.max()) & (level == end[..., -1]) & (start[..., -1] < level)
        cut = (start[..., -1] <= level) & ((level < end[..., -1]) | closed)
        ahead, behind = (level - start) / length, (end - level) / length
        # Each step weighs a piece by the share that its new corner has in the new cut.
        weights = jnp.where(raises[None], behind[..., 1:], ahead[..., 1:])
        cut &= (weights > 0).all(-1)
        log_weight = jnp.log(jnp.where(cut[..., None], weights, 1)).sum(-1)
        heights = jnp.where(cut[..., None], behind * first + ahead * last, 0)
        total = jax.nn.logsumexp(log_scale + log_weight + log_J(heights), where=cut)
        return jnp.where(jnp.isnan(level), level, total)

    return jax.lax.map(jax.checkpoint(at), levels)
