"""A `Density` convolved with a normal law."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_points, as_real
from jaxj.backend.arrays import AnyArray, ArrayLike, matmul, namespace, to_device, with_rank
from jaxj.backend.fixed import Fixed
from jaxj.backend.loops import map_blocks
from jaxj.density.density import Density
from jaxj.density.law import RealLaw, Support, entrywise, require_line, require_one
from jaxj.density.marginal import MarginalOfJoint, as_axes, as_levels, only_axis
from jaxj.density.mesh_law import normalized_values, warn_if_blurred, with_tail
from jaxj.density.queries import approximate_levels, blurred_line, line, regions
from jaxj.density.queries.normals import Nodes, Normals
from jaxj.mesh import boxes
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.kinds import require_flat
from jaxj.mesh.segments import Segments
from jaxj.space import Space

_BLOCK = 1024


class SmoothedDensity(RealLaw):
    """The law of X + Z, where X has a `Density` and Z is normal. Its support is everywhere.

    `jaxj.smooth_log_concave` builds one. In one dimension it has closed forms, and takes a batch of
    densities. In more it is a mixture of up to `max_nodes` normals, placed by a Gauss rule on each
    simplex. As a leaf of a model it trains the density's values, and on a line its kernel too.

    It has no `hdr_intervals`, and its `hdr_level` takes no batch and cannot be traced.

    Args:
        density: The law of X. A default fit's tail is left out, and the blur takes its place.
        kernel_covariance: The covariance of Z.
        max_nodes: More nodes are more accurate in three or more dimensions, and slower.

    Attributes:
        density: The law of X.
    """

    density: Density
    _kernel: Float[Array, "1"] | Fixed[Nodes]  # ± its deviation, or nodes that were placed for it

    def __init__(
        self, density: Density, kernel_covariance: Float[ArrayLike, "d d"], max_nodes: int = 2**19
    ) -> None:
        mesh = density.mesh
        require_flat(mesh, "A normal blur")
        if any(mesh.periodic):
            raise ValueError("A periodic density cannot be blurred. Fit it with more smoothing.")
        factor = _checked_factor(np.asarray(kernel_covariance, float), mesh.dim)
        self.density = with_tail(density, None)
        if mesh.dim == 1:
            self._kernel = to_device(factor[0], mesh.dtype)
        else:
            require_one(density, "Above one dimension, SmoothedDensity")
            nodes = Nodes.of(mesh.chart, np.asarray(density.values, float), factor, max_nodes)
            self._kernel = Fixed(to_device(nodes, mesh.dtype))

    @property
    def kernel_covariance(self) -> Float[Array, "d d"]:
        """The covariance of Z."""
        return entrywise(lambda _, factor: matmul(factor.T, factor), self._factor())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The density's."""
        return self.density.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        """(d,), in one dimension too."""
        return self.density.event_shape

    @property
    def space(self) -> Space:
        """The density's."""
        return self.density.space

    def log_prob(self, x: Float[ArrayLike, "... d"]) -> Float[Array, "..."]:
        """The log-density, which stays finite far beyond where the density underflows."""
        mesh = self.density.mesh
        if mesh.dim == 1:
            return self._on_line(_log_prob, line.as_offsets(mesh, x))
        return _normals(self).log_prob(as_points(self.space.read(x, mesh.dim), mesh.dim))

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "... d"]:
        """Exact draws. No gradient flows through them."""
        point_key, noise_key = jax.random.split(key)
        points = self.density.sample(point_key, sample_shape)
        noise = jax.random.normal(noise_key, points.shape, points.dtype)
        return points + matmul(noise, jax.lax.stop_gradient(self._factor()))

    @property
    def mean(self) -> Float[Array, "*batch d"]:
        """The exact mean."""
        return self.density.mean

    @property
    def covariance_matrix(self) -> Float[Array, "*batch d d"]:
        """The exact covariance."""
        own = self.density.covariance_matrix
        return own + with_rank(self.kernel_covariance, own.ndim)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, in one dimension. NaN where p is not in [0, 1]."""
        require_line(self.density.mesh.dim, "icdf")
        warn_if_blurred(self.density, 0)
        return self._on_line(_icdf, as_real(p, "p"))

    def probability(self, lower: Any = None, upper: Any = None) -> Float[Array, "..."]:
        """The mass of an interval, in one dimension. None is an open end."""
        require_line(self.density.mesh.dim, "probability")
        box = boxes.as_box(*boxes.corners_of(self.density.mesh, lower, upper), (False,))
        ends = box[..., 0, :], box[..., 1, :]
        return entrywise(_difference, *map(self.cdf, ends), *map(self.sf, ends))

    def hdr_level(self, mass: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The density whose upper level set holds `mass`, in one dimension.

        It is good to 1e-4 in mass, and cannot be traced.
        """
        require_line(self.density.mesh.dim, "hdr_level")
        require_one(self, "hdr_level of a smoothed density")
        shares = regions.as_masses(mass)
        deviation = self._factor()[0, 0]
        levels = approximate_levels.of_blurred_line(self.density, deviation, self.log_prob, shares)
        return to_device(levels, self.density.mesh.dtype)

    def marginal(
        self, axis: int | str | Sequence[int | str]
    ) -> "BlurredMarginal | SmoothedDensity":
        """The law of one coordinate, or of a tuple of them. In one dimension, this law itself."""
        axes = as_axes(axis, self.density.mesh)
        return self if self.density.mesh.dim == 1 else BlurredMarginal(self, axes)

    def __repr__(self) -> str:
        return f"Smoothed{self.density!r}"

    def _factor(self) -> Float[Array, "d d"]:
        """Z is a standard normal row times this."""
        if isinstance(self._kernel, Fixed):
            return self._kernel.content.frame.colouring
        if self._kernel.ndim > 1:
            raise ValueError("This is a batch of kernels. Use jax.vmap to ask each member.")
        return entrywise(lambda _, deviation: abs(deviation)[None], self._kernel)

    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        mesh = self.density.mesh
        require_line(mesh.dim, question)
        return self._on_line(_tail, line.as_offsets(mesh, x), question=question)

    def _support(self) -> Support:
        return Support(*np.outer([-np.inf, np.inf, 0, 1], np.ones(self.event_shape)))

    def _on_line(self, query: Any, rows: Float[Any, "..."], **static: Any) -> Float[Array, "..."]:
        values = normalized_values(self.density)
        return query(self.density.mesh, values, self._factor(), rows, axes=rows.ndim, **static)


class BlurredMarginal(MarginalOfJoint):
    """What `SmoothedDensity.marginal` returns. It has the methods of a `Marginal`."""

    joint: SmoothedDensity

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self._normals().log_prob(as_levels(self, t))

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        only_axis(self.axis, "icdf")
        return self._normals().icdf(as_real(p, "p"))

    def __repr__(self) -> str:
        return f"BlurredMarginal(axis={self.axis})"

    def _normals(self) -> Normals:
        return _normals(self.joint).onto(self.axis)

    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        only_axis(self.axis, question)
        return self._normals().tail(as_levels(self, x), question)


def _normals(law: SmoothedDensity) -> Normals:
    require_one(law, "Above one dimension, SmoothedDensity")
    nodes = law._kernel.content  # type: ignore[union-attr]  # noqa: SLF001
    return nodes.weighted(law.density.values)


def _difference(xp: Any, lower_cdf: Any, upper_cdf: Any, lower_sf: Any, upper_sf: Any) -> Any:
    """From the nearer end, so that an interval in either tail keeps its digits."""
    return xp.where(lower_cdf < upper_sf, upper_cdf - lower_cdf, lower_sf - upper_sf)


def _checked_factor(covariance: Float[np.ndarray, "d d"], dim: int) -> Float[np.ndarray, "d d"]:
    if covariance.shape == (dim, dim) and np.isfinite(covariance).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance).T
    raise ValueError(f"kernel_covariance must be a positive definite {dim} × {dim} matrix.")


def _in_deviations(chart: Chart, values: AnyArray, deviation: Any) -> Segments:
    segments = Segments.of(chart, values)
    log_deviation = namespace(deviation).log(deviation)
    return Segments(segments.ends / deviation, segments.values + log_deviation)


@on_rows
def _log_prob(chart: Chart, values: AnyArray, factor: AnyArray, offsets: AnyArray) -> Any:
    deviation = factor[0, 0]
    segments = _in_deviations(chart, values, deviation)
    logs = map_blocks(lambda z: blurred_line.log_prob(segments, z), offsets / deviation, _BLOCK)
    return logs - namespace(factor).log(deviation)


@on_rows
def _tail(
    chart: Chart, values: AnyArray, factor: AnyArray, offsets: AnyArray, question: str
) -> Any:
    segments = _in_deviations(chart, values, factor[0, 0])
    scores = offsets / factor[0, 0]
    return map_blocks(lambda z: blurred_line.tail(segments, z, question), scores, _BLOCK)


@on_rows
def _icdf(chart: Chart, values: AnyArray, factor: AnyArray, p: AnyArray) -> Any:
    segments = _in_deviations(chart, values, factor[0, 0])
    z = map_blocks(lambda block: blurred_line.icdf(segments, block), p, _BLOCK)
    return factor[0, 0] * z + chart.frame.origin[0]
