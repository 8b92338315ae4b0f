"""A `Density` convolved with a normal law."""

import contextlib
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfcx
from jaxtyping import Float, PRNGKeyArray
from scipy.special import logsumexp

from jaxj._arrays import ArrayLike, map_blocks, matmul, to_device
from jaxj._pytree import pytree
from jaxj.density import barycentric, cubature
from jaxj.density.density import Density


@pytree
class SmoothedDensity:
    """The law of X + Z, where X has a `Density` and Z is normal. Its support is everywhere.

    `jaxj.smooth_log_concave` builds one. In one dimension `log_prob` is a closed form. In
    more it is a mixture of up to `max_nodes` normals, placed by a Gauss rule on each simplex.

    Args:
        density: The law of X.
        kernel_covariance: The covariance of Z.
        max_nodes: More nodes are more accurate in three or more dimensions, and slower.
    """

    density: Density
    kernel_covariance: Float[Array, "d d"]
    _kernel_factor: Float[Array, "d d"]  # Z = standard normal @ this
    _standardize: Float[Array, "d d"]  # from the mesh's local coordinates to Z's
    _centres: Float[Array, "d nodes"]
    _log_weights: Float[Array, " nodes"]

    def __init__(
        self, density: Density, kernel_covariance: Float[ArrayLike, "d d"], max_nodes: int = 2**19
    ) -> None:
        mesh, covariance = density.mesh, np.asarray(kernel_covariance, float)
        factor = _checked_factor(covariance, mesh.dim)
        standardize = np.linalg.inv(factor @ np.asarray(mesh._frame.whitening, float))
        simplices = np.asarray(mesh.simplices)
        corners = (np.asarray(mesh._fixed_local, float) @ standardize)[simplices]
        centres, log_weights = np.zeros((1, 1)), np.zeros(1)
        if mesh.dim > 1:
            heights = np.asarray(density.values, float)[simplices]
            centres, log_weights = cubature.point_masses(corners, heights, max_nodes)
        log_peak = -mesh.dim / 2 * math.log(2 * math.pi) - np.log(factor.diagonal()).sum()
        log_weights = log_weights - logsumexp(log_weights) + log_peak
        parts = covariance, factor, standardize, centres.T, log_weights
        self.density = density
        (
            self.kernel_covariance,
            self._kernel_factor,
            self._standardize,
            self._centres,
            self._log_weights,
        ) = to_device(parts, mesh.vertices.dtype)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The log-density, which stays finite far beyond where the density underflows."""
        batch, query = self.density.mesh._query(x)
        return _log_prob(self, query.points, query.local).reshape(batch)

    def prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The density."""
        return jnp.exp(self.log_prob(x))

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape d"]:
        """Exact draws."""
        first, second = jax.random.split(key)
        points = self.density.sample(first, barycentric.as_shape(sample_shape))
        noise = jax.random.normal(second, points.shape, points.dtype)
        return points + matmul(noise, self._kernel_factor)

    @property
    def mean(self) -> Float[Array, " d"]:
        """The exact mean."""
        return self.density.mean

    @property
    def covariance_matrix(self) -> Float[Array, "d d"]:
        """The exact covariance."""
        return self.density.covariance_matrix + self.kernel_covariance

    def __repr__(self) -> str:
        return f"Smoothed{self.density!r}"


def _checked_factor(covariance: Float[np.ndarray, "d d"], dim: int) -> Float[np.ndarray, "d d"]:
    if covariance.shape == (dim, dim) and np.isfinite(covariance).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance).T
    raise ValueError(f"kernel_covariance must be a positive definite {dim} × {dim} matrix.")


@jax.jit
def _log_prob(law: SmoothedDensity, x: Float[Array, "n d"], local: Float[Array, "n d"]) -> Array:
    def mixture(z: Float[Array, "block d"]) -> Float[Array, " block"]:
        squares = sum((a[:, None] - b[None]) ** 2 for a, b in zip(z.T, law._centres, strict=True))
        return jax.nn.logsumexp(law._log_weights[None] - squares / 2, axis=1)

    z = matmul(local, law._standardize)
    if z.shape[1] == 1:
        result = map_blocks(lambda block: _closed_form(law, block), z, 1024)
    else:
        result = map_blocks(mixture, z, max(1, 2**19 // len(law._log_weights)))
    return jnp.where(jnp.isinf(x).any(1), -jnp.inf, result)


def _closed_form(law: SmoothedDensity, z: Float[Array, "n 1"]) -> Float[Array, " n"]:
    """On each segment the integrand is a normal curve, so its integral is a difference of Φ.

    That is written relative to the curve's highest point on the segment, so that nothing
    overflows or cancels far out.
    """
    mesh = law.density.mesh
    ends = mesh._fixed_local[mesh.simplices, 0].T[:, None] * law._standardize[0, 0]
    heights = law.density.values[mesh.simplices].T[:, None]
    length = ends[1] - ends[0]
    slope = (heights[1] - heights[0]) / jnp.where(length == 0, 1, length)
    peak, lower, upper = z + slope, ends.min(0), ends.max(0)
    top, interior = jnp.clip(peak, lower, upper), (lower < peak) & (peak < upper)
    near, width = abs(peak - top) / 2**0.5, abs(length) / 2**0.5
    tail = erfcx(near) - jnp.exp(-width * (2 * near + width)) * erfcx(near + width)
    body = erf((upper - peak) / 2**0.5) - erf((lower - peak) / 2**0.5)
    area = jnp.maximum(jnp.where(interior, body, tail) / 2, jnp.finfo(z.dtype).tiny)
    terms = heights[0] + slope * (top - ends[0]) - (z - top) ** 2 / 2 + jnp.log(area)
    return jax.nn.logsumexp(terms, axis=1)
