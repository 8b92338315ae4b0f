"""Marginals of a mixture of normals that share one covariance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from jaxj._arrays import ArrayLike, log_sum_exp, matmul
from jaxj._inputs import as_real
from jaxj._loops import map_blocks
from jaxj._sharding import over_rows
from jaxj.density.law import Law
from jaxj.density.marginal import as_levels, only_axis
from jaxj.density.queries.roots import invert_distribution
from jaxj.geometry.frame import Frame

_PAIRS_PER_BLOCK = 2**19


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BlurredMarginal(Law):
    """What `SmoothedDensity.marginal` returns. It has the methods of a `Marginal`."""

    frame: Frame  # in which each normal is standard
    centres: Float[Any, "k nodes"]
    log_weights: Float[Array, " nodes"]
    axis: int | tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density."""
        points = as_levels(t, self.axis)
        return _log_prob(self, points, self.frame.to_local(points)[0])

    def cdf(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of a coordinate at or below t."""
        z, _ = self.frame.to_local(as_levels(t, only_axis(self.axis, "cdf")))
        return _cdf(self, z[..., 0])

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles."""
        only_axis(self.axis, "icdf")
        return _icdf(self, as_real(p, "p"))

    def __repr__(self) -> str:
        return f"BlurredMarginal(axis={self.axis})"


def _in_blocks(function: Any, law: BlurredMarginal, z: Array) -> Array:
    size = max(1, _PAIRS_PER_BLOCK // len(law.log_weights))
    return map_blocks(function, z.astype(law.centres.dtype), size)


def _standard_log_prob(z: Float[Array, "n k"], law: BlurredMarginal) -> Float[Array, " n"]:
    def on_block(block: Float[Array, "b k"]) -> Float[Array, " b"]:
        pairs = zip(block.T, law.centres, strict=True)
        squares = sum((column[:, None] - centres[None]) ** 2 for column, centres in pairs)
        return log_sum_exp(law.log_weights[None] - squares / 2)

    return _in_blocks(on_block, law, z) - z.shape[1] / 2 * jnp.log(2 * jnp.pi)


def _standard_cdf(z: Float[Array, " n"], law: BlurredMarginal) -> Float[Array, " n"]:
    def on_block(block: Float[Array, " b"]) -> Float[Array, " b"]:
        return matmul(ndtr(block[:, None] - law.centres), jnp.exp(law.log_weights))

    return jnp.minimum(_in_blocks(on_block, law, z), 1)


@jax.jit
def _log_prob(law: BlurredMarginal, x: Float[Array, "*batch k"], z: Array) -> Array:
    logs = over_rows(_standard_log_prob, z, z.ndim - 1, law) - law.frame.log_scale
    return jnp.where(jnp.isinf(x).any(-1), -jnp.inf, logs)


@jax.jit
def _cdf(law: BlurredMarginal, z: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return over_rows(_standard_cdf, z, z.ndim, law)


@jax.jit
def _icdf(law: BlurredMarginal, p: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    def evaluate(law: BlurredMarginal, z: Float[Array, " n"]) -> tuple[Array, Array]:
        return _standard_cdf(z, law), jnp.exp(_standard_log_prob(z[:, None], law))

    def flat(p: Float[Array, " n"], law: BlurredMarginal) -> Float[Array, " n"]:
        usable = (p > 0) & (p < 1)
        inner = jnp.where(usable, p, 0.5)
        bracket = law.centres.min() + ndtri(inner), law.centres.max() + ndtri(inner)
        z = jnp.where(usable, invert_distribution(evaluate, law, inner, *bracket), ndtri(p))
        return law.frame.from_local(z[:, None])[:, 0]

    return over_rows(flat, p.astype(law.centres.dtype), p.ndim, law)
