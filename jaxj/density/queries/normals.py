"""A mixture of normals that share one covariance, which stands in for a blurred density."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, combine, dot, log_sum_exp, matmul
from jaxj.backend.compile import always_compiled
from jaxj.backend.loops import map_blocks
from jaxj.backend.sharding import over_rows
from jaxj.density.law import log_of_tail
from jaxj.density.queries import cubature
from jaxj.density.queries.roots import invert_distribution
from jaxj.geometry.frame import Frame
from jaxj.mesh.chart import Chart

_PAIRS_PER_BLOCK = 2**19


class Nodes(NamedTuple):
    """The normals' centres, as the points of a cubature rule on a mesh."""

    frame: Frame  # in which each normal is standard
    centres: Float[Any, "k nodes"]
    corners: Int[Any, "nodes corners"]
    barycentric: Float[Any, "nodes corners"]
    log_volumes: Float[Any, " nodes"]

    @classmethod
    def of(
        cls,
        chart: Chart,
        values: Float[np.ndarray, " vertices"],
        factor: Float[np.ndarray, "d d"],
        budget: int,
    ) -> "Nodes":
        """Fine enough for these values, and for normals that are standard rows times `factor`."""
        whitening = np.linalg.inv(factor).astype(chart.dtype)
        frame = chart.frame._replace(whitening=whitening, colouring=factor)
        points = frame.to_local(chart.vertices())[0]
        simplices = chart.simplices
        location, log_volumes = cubature.gauss_points(points[simplices], values[simplices], budget)
        corners = simplices[location.simplex]
        centres = combine(location.barycentric, points[corners])
        return cls(frame, centres.T, corners, location.barycentric, log_volumes)

    def weighted(self, values: Float[Array, " vertices"]) -> "Normals":
        """By the density whose log has these values, up to a constant."""
        return Normals(self.frame, self.centres, _log_weights(self, values))


class Normals(NamedTuple):
    frame: Frame
    centres: Float[Any, "k nodes"]
    log_weights: Float[Any, " nodes"]

    def onto(self, axis: int | tuple[int, ...]) -> "Normals":
        """The law of some coordinates."""
        return _project(self, axis)

    def log_prob(self, x: Float[AnyArray, "*batch k"]) -> Float[Array, "*batch"]:
        return _log_prob(self, x, self.frame.to_local(x)[0])

    def tail(self, x: Float[AnyArray, "*batch 1"], question: str) -> Float[Array, "*batch"]:
        """The answer to `RealLaw._cumulative`."""
        return _tail(self, self.frame.to_local(x)[0][..., 0], question)

    def icdf(self, p: Float[AnyArray, "*batch"]) -> Float[Array, "*batch"]:
        return _icdf(self, p)


@always_compiled
def _log_weights(nodes: Nodes, values: Float[Array, " vertices"]) -> Float[Array, " nodes"]:
    at_nodes = dot(nodes.barycentric, values.astype(nodes.barycentric.dtype)[nodes.corners])
    return jax.nn.log_softmax(at_nodes + nodes.log_volumes)


@functools.partial(always_compiled, static_argnums=1)
def _project(normals: Normals, axis: int | tuple[int, ...]) -> Normals:
    kept = np.atleast_1d(axis)
    origin, residual, _, colouring = normals.frame
    rotation, factor = jnp.linalg.qr(colouring[:, kept])
    signs = jnp.sign(factor.diagonal())
    factor = signs[:, None] * factor
    frame = Frame(origin[kept], residual[kept], jnp.linalg.inv(factor), factor)
    centres = signs[:, None] * matmul(rotation.T, normals.centres)
    return Normals(frame, centres, normals.log_weights)


def _in_blocks(function: Any, law: Normals, z: Array) -> Array:
    size = max(1, _PAIRS_PER_BLOCK // len(law.log_weights))
    return map_blocks(function, z.astype(law.centres.dtype), size)


def _standard_log_prob(z: Float[Array, "n k"], law: Normals) -> Float[Array, " n"]:
    def on_block(block: Float[Array, "b k"]) -> Float[Array, " b"]:
        pairs = zip(block.T, law.centres, strict=True)
        squares = sum((column[:, None] - centres[None]) ** 2 for column, centres in pairs)
        return log_sum_exp(law.log_weights[None] - squares / 2)

    return _in_blocks(on_block, law, z) - z.shape[1] / 2 * jnp.log(2 * jnp.pi)


def _standard_cdf(z: Float[Array, " n"], law: Normals) -> Float[Array, " n"]:
    def on_block(block: Float[Array, " b"]) -> Float[Array, " b"]:
        return matmul(ndtr(block[:, None] - law.centres), jnp.exp(law.log_weights))

    return jnp.minimum(_in_blocks(on_block, law, z), 1)


def _standard_log_cdf(z: Float[Array, " n"], law: Normals) -> Float[Array, " n"]:
    def on_block(block: Float[Array, " b"]) -> Float[Array, " b"]:
        return log_sum_exp(log_ndtr(block[:, None] - law.centres) + law.log_weights[None])

    rest = _standard_cdf(-z, law._replace(centres=-law.centres))
    return log_of_tail(jnp, _in_blocks(on_block, law, z), rest)


@always_compiled
def _log_prob(law: Normals, x: Float[Array, "*batch k"], z: Array) -> Array:
    logs = over_rows(_standard_log_prob, z, z.ndim - 1, law) - law.frame.log_scale
    return jnp.where(jnp.isinf(x).any(-1), -jnp.inf, logs)


@functools.partial(always_compiled, static_argnums=2)
def _tail(law: Normals, z: Float[Array, "*batch"], question: str) -> Float[Array, "*batch"]:
    if question.endswith("sf"):
        law, z = law._replace(centres=-law.centres), -z
    lower_tail = _standard_log_cdf if question.startswith("log") else _standard_cdf
    return over_rows(lower_tail, z, z.ndim, law)


@always_compiled
def _icdf(law: Normals, p: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    def evaluate(law: Normals, z: Float[Array, " n"]) -> tuple[Array, Array]:
        return _standard_cdf(z, law), jnp.exp(_standard_log_prob(z[:, None], law))

    def flat(p: Float[Array, " n"], law: Normals) -> Float[Array, " n"]:
        usable = (p > 0) & (p < 1)
        inner = jnp.where(usable, p, 0.5)
        bracket = law.centres.min() + ndtri(inner), law.centres.max() + ndtri(inner)
        z = jnp.where(usable, invert_distribution(evaluate, law, inner, *bracket), ndtri(p))
        return law.frame.from_local(z[:, None])[:, 0]

    return over_rows(flat, p.astype(law.centres.dtype), p.ndim, law)
