"""A `Density` convolved with a normal law."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import AnyArray, ArrayLike, log_sum_exp, matmul, namespace, to_device, to_host
from jaxj._inputs import as_points, as_real
from jaxj._loops import map_blocks
from jaxj._module import Module
from jaxj._names import in_fitted_order
from jaxj.density.blurred_marginal import BlurredMarginal
from jaxj.density.density import Density
from jaxj.density.law import Law
from jaxj.density.marginal import as_axes, warn_if_blurred
from jaxj.density.queries import approximate_levels, blurred_line, cubature, line, regions
from jaxj.geometry.frame import Frame
from jaxj.mesh import integrals
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.mapping import Mapping

_BLOCK = 1024


class SmoothedDensity(Module, Law):
    """The law of X + Z, where X has a `Density` and Z is normal. Its support is everywhere.

    `jaxj.smooth_log_concave` builds one. In one dimension it has closed forms. In more it is a
    mixture of up to `max_nodes` normals, placed by a Gauss rule on each simplex.

    Args:
        density: The law of X.
        kernel_covariance: The covariance of Z.
        max_nodes: More nodes are more accurate in three or more dimensions, and slower.

    Attributes:
        density: The law of X.
        kernel_covariance: The covariance of Z.
    """

    density: Density
    kernel_covariance: Float[Array, "d d"]
    _kernel_factor: Float[Array, "d d"]  # Z = standard normal @ this
    _normals: BlurredMarginal | None

    def __init__(
        self, density: Density, kernel_covariance: Float[ArrayLike, "d d"], max_nodes: int = 2**19
    ) -> None:
        mesh = density.mesh
        if any(mesh.periodic):
            raise ValueError("A periodic density cannot be blurred. Fit it with more smoothing.")
        covariance = np.asarray(kernel_covariance, float)
        factor = _checked_factor(covariance, mesh.dim)
        normals = None if mesh.dim == 1 else _place_normals(density, factor, max_nodes)
        self.density = density
        self.kernel_covariance = to_device(covariance, mesh.dtype)
        self._kernel_factor = to_device(factor, mesh.dtype)
        self._normals = to_device(normals, mesh.dtype)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The log-density, which stays finite far beyond where the density underflows."""
        if self._normals is not None:
            return self._normals.log_prob(
                as_points(in_fitted_order(self, x), self.density.mesh.dim)
            )
        return self._on_line(_log_prob, self._offsets(x))

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape d"]:
        """Exact draws."""
        point_key, noise_key = jax.random.split(key)
        points = self.density.sample(point_key, sample_shape)
        noise = jax.random.normal(noise_key, points.shape, points.dtype)
        return points + matmul(noise, self._kernel_factor)

    @property
    def mean(self) -> Float[Array, " d"]:
        """The exact mean."""
        return self.density.mean

    @property
    def covariance_matrix(self) -> Float[Array, "d d"]:
        """The exact covariance."""
        return self.density.covariance_matrix + self.kernel_covariance

    def cdf(self, x: Float[ArrayLike, "*batch 1"]) -> Float[Array, "*batch"]:
        """The probability of a draw at or below x, in one dimension."""
        line.require(self.density.mesh.dim, "cdf")
        return self._on_line(_cdf, self._offsets(x))

    def icdf(self, p: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The quantiles, in one dimension. NaN where p is not in [0, 1]."""
        line.require(self.density.mesh.dim, "icdf")
        warn_if_blurred(self.density.mesh, self.density.values, 0)
        return self._on_line(_icdf, as_real(p, "p"))

    def probability(self, lower: Any = None, upper: Any = None) -> Float[Array, "*batch"]:
        """The mass of an interval, in one dimension. None is an open end."""
        line.require(self.density.mesh.dim, "probability")
        box = regions.as_box(lower, upper, 1)
        regions.check_box(box, (False,))
        return self.cdf(box[..., 1, :]) - self.cdf(box[..., 0, :])

    def hdr_level(self, mass: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The density whose upper level set holds `mass`, in one dimension.

        It is good to 1e-4 in mass, and cannot be traced.
        """
        line.require(self.density.mesh.dim, "hdr_level")
        shares = regions.as_masses(mass)
        deviation = self._kernel_factor[0, 0]
        levels = approximate_levels.of_blurred_line(self.density, deviation, self.log_prob, shares)
        return to_device(levels, self.density.mesh.dtype)

    def marginal(self, axis: int | Sequence[int]) -> "BlurredMarginal | SmoothedDensity":
        """The law of one coordinate, or of a tuple of them. In one dimension, this law itself."""
        axes = as_axes(axis, self.density.mesh.dim)
        return self if self._normals is None else _project(self._normals, axes)

    def __repr__(self) -> str:
        return f"Smoothed{self.density!r}"

    def _offsets(self, x: ArrayLike) -> Float[AnyArray, "*batch"]:
        return self.density.mesh.mapping.offsets(as_points(x, 1)[..., 0], 0)

    def _on_line(self, question: Any, rows: Float[AnyArray, "*batch"]) -> Float[Array, "*batch"]:
        density = self.density
        return question(density.mesh, density.values, self._kernel_factor, rows, axes=rows.ndim)


def _checked_factor(covariance: Float[np.ndarray, "d d"], dim: int) -> Float[np.ndarray, "d d"]:
    if covariance.shape == (dim, dim) and np.isfinite(covariance).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance).T
    raise ValueError(f"kernel_covariance must be a positive definite {dim} × {dim} matrix.")


def _place_normals(
    density: Density, factor: Float[np.ndarray, "d d"], max_nodes: int
) -> BlurredMarginal:
    mapping = density.mesh.mapping
    whitening = np.linalg.inv(factor).astype(mapping.dtype)
    frame = mapping.frame._replace(whitening=whitening, colouring=factor)
    corners = frame.to_local(mapping.vertices())[0][mapping.simplices]
    heights = to_host(density.values)[mapping.simplices]
    centres, log_weights = cubature.point_masses(corners, heights, max_nodes)
    axes = tuple(range(mapping.dim))
    return BlurredMarginal(frame, centres.T, log_weights - log_sum_exp(log_weights), axes)


@functools.partial(jax.jit, static_argnums=1)
def _project(normals: BlurredMarginal, axis: int | tuple[int, ...]) -> BlurredMarginal:
    kept = np.atleast_1d(axis)
    origin, residual, _, colouring = normals.frame
    rotation, factor = jnp.linalg.qr(colouring[:, kept])
    signs = jnp.sign(factor.diagonal())
    factor = signs[:, None] * factor
    frame = Frame(origin[kept], residual[kept], jnp.linalg.inv(factor), factor)
    centres = signs[:, None] * matmul(rotation.T, normals.centres)
    return BlurredMarginal(frame, centres, normals.log_weights, axis)


def _in_deviations(mapping: Mapping, values: AnyArray, deviation: Any) -> line.Segments:
    segments = line.Segments.of(mapping, integrals.normalized(mapping, values))
    log_deviation = namespace(deviation).log(deviation)
    return line.Segments(segments.ends / deviation, segments.values + log_deviation)


@on_rows
def _log_prob(mapping: Mapping, values: AnyArray, factor: AnyArray, offsets: AnyArray) -> Any:
    deviation = factor[0, 0]
    segments = _in_deviations(mapping, values, deviation)
    logs = map_blocks(lambda z: blurred_line.log_prob(segments, z), offsets / deviation, _BLOCK)
    return logs - namespace(factor).log(deviation)


@on_rows
def _cdf(mapping: Mapping, values: AnyArray, factor: AnyArray, offsets: AnyArray) -> Any:
    segments = _in_deviations(mapping, values, factor[0, 0])
    return map_blocks(lambda z: blurred_line.cdf(segments, z), offsets / factor[0, 0], _BLOCK)


@on_rows
def _icdf(mapping: Mapping, values: AnyArray, factor: AnyArray, p: AnyArray) -> Any:
    segments = _in_deviations(mapping, values, factor[0, 0])
    z = map_blocks(lambda block: blurred_line.icdf(segments, block), p, _BLOCK)
    return factor[0, 0] * z + mapping.frame.origin[0]
