"""Exact marginals onto one axis or several."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_points, as_real, as_shape
from jaxj.backend.arrays import AnyArray, ArrayLike, namespace
from jaxj.density.law import RealLaw, Support, support_of
from jaxj.density.mesh_law import MeshLaw, held, parts_of, warn_if_blurred
from jaxj.density.queries import coordinate, level_sets, moments
from jaxj.density.sampling import points
from jaxj.density.tail import Product
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.space import Space
from jaxj.space.names import labels_of

Axes = int | tuple[int, ...]


class Marginal(MeshLaw):
    """The law of some coordinates under a `Density`, as `Density.marginal` returns it.

    For one axis it is a law on numbers, and acts on each entry of an array. For a tuple, points
    have their coordinates last. On a mesh of two or more dimensions with no tail, `log_cdf` and
    `log_sf` are −inf where the mass underflows.

    In four dimensions `hdr_intervals` takes several seconds, and can miss a very narrow peak.
    """

    axis: Axes = eqx.field(static=True)

    def __init__(self, mesh: Mesh, values: Float[Array, "*batch vertices"], axis: Axes) -> None:
        self._mesh = held(mesh)
        self.values = values
        self._tail = None
        self.axis = axis

    @property
    def space(self) -> Space:
        """The names and units of its own columns."""
        return self.mesh.space.take(as_tuple(self.axis))

    @property
    def event_shape(self) -> tuple[int, ...]:
        """() for one axis, and otherwise the number of axes."""
        return np.shape(self.axis)

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density, which is −inf outside the support."""
        chart = self.mesh.chart
        axes = as_tuple(self.axis)
        levels = as_levels(self, t)
        columns = [
            chart.offsets(chart.wrap(levels[..., column], axis), axis)
            for column, axis in enumerate(axes)
        ]
        return _log_prob(*parts_of(self), columns, axes=levels.ndim - 1, onto=axes)

    def prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The density."""
        return super().prob(t)

    def cdf(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of a coordinate at or below t. A period starts at its lower bound."""
        return super().cdf(t)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles. NaN where p is not in [0, 1]."""
        axis = only_axis(self.axis, "icdf")
        shares = as_real(p, "p")
        warn_if_blurred(self, axis)
        return coordinate.icdf(*parts_of(self), shares, axes=shares.ndim, axis=axis)

    def hdr_intervals(self, mass: Float[ArrayLike, ""]) -> Float[np.ndarray, "pieces 2"]:
        """The ends of each piece of the highest-density region, as for `Density.hdr_intervals`."""
        share = level_sets.checked_mass(self, mass, "hdr_intervals")
        return level_sets.intervals(self, only_axis(self.axis, "hdr_intervals"), share)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "..."]:
        """Exact draws. No gradient flows through them."""
        draws = points.draw(key, *parts_of(self), as_shape(sample_shape))
        return along(draws, self.axis)

    @property
    def mean(self) -> Float[Array, "..."]:
        """The exact mean."""
        return along(moments.mean(*parts_of(self)), self.axis)

    @property
    def covariance_matrix(self) -> Float[Array, "..."]:
        """The exact covariance. For one axis, that is the variance."""
        return along_both(moments.covariance(*parts_of(self)), self.axis)

    def __repr__(self) -> str:
        return f"Marginal(axis={self.axis}, mesh={self.mesh!r})"

    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        axis = only_axis(self.axis, question)
        chart = self.mesh.chart
        offsets = chart.offsets(chart.wrap(as_levels(self, x)[..., 0], axis), axis)
        return coordinate.cumulative(*parts_of(self), offsets, axis, question)

    def _support(self) -> Support:
        return Support(*(along(part, self.axis) for part in super()._support()))


class MarginalOfJoint(RealLaw):
    """What a marginal that holds its joint law reads straight from it."""

    joint: RealLaw
    axis: Axes = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.joint.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.shape(self.axis)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "..."]:
        return along(self.joint.sample(key, sample_shape), self.axis)

    @property
    def mean(self) -> Float[Array, "..."]:
        return along(self.joint.mean, self.axis)

    @property
    def covariance_matrix(self) -> Float[Array, "..."]:
        return along_both(self.joint.covariance_matrix, self.axis)

    @property
    def space(self) -> Space:
        return self.joint.space.take(as_tuple(self.axis))

    def _support(self) -> Support:
        return Support(*(along(part, self.axis) for part in support_of(self.joint)))


def along(vectors: Float[AnyArray, "... d"], axis: Axes) -> Float[Any, "..."]:
    return vectors[..., axis if isinstance(axis, int) else np.array(axis)]


def along_both(matrices: Float[AnyArray, "... d d"], axis: Axes) -> Float[Any, "..."]:
    columns = along(matrices, axis)
    return along(columns if isinstance(axis, int) else columns.mT, axis)


def as_axes(axis: Any, mesh: Mesh) -> Axes:
    """One axis, or a tuple of different ones, from their indices or their names."""
    if np.ndim(axis) == 0:
        return mesh.space.axis(axis, mesh.dim)
    axes = tuple(mesh.space.axis(each, mesh.dim) for each in np.asarray(axis, object).tolist())
    if not axes or len(set(axes)) < len(axes):
        raise ValueError(f"axis must name one or more different axes, but is {axis}.")
    return axes


def as_tuple(axis: Axes) -> tuple[int, ...]:
    return (axis,) if isinstance(axis, int) else axis


def as_levels(law: "Marginal | MarginalOfJoint", t: ArrayLike) -> Float[AnyArray, "*batch k"]:
    """The argument of a marginal, with its coordinates last."""
    count = len(as_tuple(law.axis))
    numbers = law.space.read(t, count)
    is_flat = isinstance(law.axis, int) and not set(labels_of(t) or ()) & set(law.names or ())
    return as_real(numbers, "t")[..., None] if is_flat else as_points(numbers, count, "t")


def only_axis(axis: int | tuple[int, ...], name: str) -> int:
    if isinstance(axis, int):
        return axis
    raise ValueError(f"{name} needs the marginal of one axis. For a box, use probability.")


@on_rows
def _log_prob(
    chart: Chart,
    values: AnyArray,
    tail: Product | None,
    columns: list[AnyArray],
    onto: tuple[int, ...],
) -> Float[AnyArray, " n"]:
    offsets = namespace(columns).stack(columns, 1)
    logs = coordinate.onto(chart, values, onto).log_prob(offsets)
    return logs if tail is None else tail.log_mixed(logs, tail.take(onto).log_prob(offsets))
