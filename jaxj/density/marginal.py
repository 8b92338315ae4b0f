"""Exact marginals onto one axis or several."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import AnyArray, ArrayLike, namespace
from jaxj._inputs import as_points, as_real, as_shape
from jaxj.density.law import RealLaw, box_of, log_of_tail
from jaxj.density.mesh_law import MeshLaw, held, normalized_values, warn_if_blurred
from jaxj.density.queries import level_sets, line, moments
from jaxj.density.queries.projection import Projection
from jaxj.density.sampling import points
from jaxj.mesh import Mesh
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.mapping import Mapping

Axes = int | tuple[int, ...]


class Marginal(MeshLaw):
    """The law of some coordinates under a `Density`, as `Density.marginal` returns it.

    For one axis it is a law on numbers, and acts on each entry of an array. For a tuple, points
    have their coordinates last. On a mesh of two or more dimensions, `log_cdf` and `log_sf` are
    −inf where the tail underflows.
    """

    axis: Axes = eqx.field(static=True)

    def __init__(self, mesh: Mesh, values: Float[Array, "*batch vertices"], axis: Axes) -> None:
        self._mesh = held(mesh)
        self.values = values
        self.axis = axis

    @property
    def event_shape(self) -> tuple[int, ...]:
        """() for one axis, and otherwise the number of axes."""
        return np.shape(self.axis)

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density, which is −inf outside the support."""
        mapping = self.mesh.mapping
        axes = (self.axis,) if isinstance(self.axis, int) else self.axis
        levels = as_levels(t, self.axis)
        columns = [
            mapping.offsets(mapping.wrap(levels[..., column], axis), axis)
            for column, axis in enumerate(axes)
        ]
        values = normalized_values(self)
        return _log_prob(self.mesh, values, columns, axes=levels.ndim - 1, onto=axes)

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
        if self.mesh.dim == 1:
            return line.icdf(self.mesh, normalized_values(self), shares, axes=shares.ndim)
        return _icdf(self.mesh, normalized_values(self), shares, axes=shares.ndim, axis=axis)

    def hdr_intervals(self, mass: Float[ArrayLike, ""]) -> Float[np.ndarray, "pieces 2"]:
        """The ends of each piece of the highest-density region, as for `Density.hdr_intervals`."""
        share = level_sets.checked_mass(self, mass, "hdr_intervals")
        axis = only_axis(self.axis, "hdr_intervals")
        if self.mesh.dim == 1:
            return level_sets.intervals_on_line(self, share)
        return level_sets.intervals_of_marginal([self], [1.0], axis, share)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "..."]:
        """Exact draws. No gradient flows through them."""
        draws = points.draw(key, self.mesh, normalized_values(self), as_shape(sample_shape))
        return along(draws, self.axis)

    @property
    def mean(self) -> Float[Array, "..."]:
        """The exact mean."""
        return along(moments.mean(self.mesh, normalized_values(self)), self.axis)

    @property
    def covariance_matrix(self) -> Float[Array, "..."]:
        """The exact covariance. For one axis, that is the variance."""
        return along_both(moments.covariance(self.mesh, normalized_values(self)), self.axis)

    def __repr__(self) -> str:
        return f"Marginal(axis={self.axis}, mesh={self.mesh!r})"

    def _tail(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        axis = only_axis(self.axis, question)
        mapping = self.mesh.mapping
        offsets = mapping.offsets(mapping.wrap(as_real(x, "t"), axis), axis)
        arguments = self.mesh, normalized_values(self), offsets
        if self.mesh.dim == 1:
            return line.tail(*arguments, axes=offsets.ndim, question=question)
        return _tail(*arguments, axes=offsets.ndim, axis=axis, question=question)

    def _box(self) -> Float[Any, "2 ..."]:
        return along(super()._box(), self.axis)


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

    def _box(self) -> Float[Any, "2 ..."]:
        return along(box_of(self.joint), self.axis)


def along(vectors: Float[AnyArray, "... d"], axis: Axes) -> Float[Any, "..."]:
    return vectors[..., axis if isinstance(axis, int) else np.array(axis)]


def along_both(matrices: Float[AnyArray, "... d d"], axis: Axes) -> Float[Any, "..."]:
    columns = along(matrices, axis)
    return along(columns if isinstance(axis, int) else columns.mT, axis)


def as_axis(axis: Any, dim: int) -> int:
    if axis not in range(-dim, dim):
        raise ValueError(f"axis must be from 0 to {dim - 1}, but is {axis}.")
    return int(axis) % dim


def as_axes(axis: int | Sequence[int], dim: int) -> int | tuple[int, ...]:
    """One axis, or a tuple of different ones."""
    if np.ndim(axis) == 0:
        return as_axis(axis, dim)
    axes = tuple(as_axis(each, dim) for each in np.asarray(axis).tolist())
    if not axes or len(set(axes)) < len(axes):
        raise ValueError(f"axis must name one or more different axes, but is {axis}.")
    return axes


def as_levels(t: ArrayLike, axis: int | tuple[int, ...]) -> Float[AnyArray, "*batch k"]:
    """The argument of a marginal, with its coordinates last."""
    return as_real(t, "t")[..., None] if isinstance(axis, int) else as_points(t, len(axis), "t")


def only_axis(axis: int | tuple[int, ...], name: str) -> int:
    if isinstance(axis, int):
        return axis
    raise ValueError(f"{name} needs the marginal of one axis. For a box, use probability.")


def _onto(mapping: Mapping, values: AnyArray, axes: tuple[int, ...]) -> Projection:
    return Projection.of(mapping, values, mapping.vertex_offsets()[:, np.array(axes)])


@on_rows
def _log_prob(
    mapping: Mapping, values: AnyArray, columns: list[AnyArray], onto: tuple[int, ...]
) -> Float[AnyArray, " n"]:
    return _onto(mapping, values, onto).log_prob(namespace(columns).stack(columns, 1))


@on_rows
def _tail(
    mapping: Mapping, values: AnyArray, offsets: Float[AnyArray, " n"], axis: int, question: str
) -> Float[AnyArray, " n"]:
    xp = namespace(values, offsets)
    sign = -1 if question.endswith("sf") else 1
    law = _onto(mapping, values, (axis,))
    wanted = law.times(sign).cdf(sign * offsets)
    if not question.startswith("log"):
        return wanted
    rest = law.times(-sign).cdf(-sign * offsets)
    logs = log_of_tail(xp, xp.log(xp.where(wanted == 0, 1, wanted)), rest)
    return xp.where(wanted == 0, -np.inf, logs)


@on_rows
def _icdf(mapping: Mapping, values: AnyArray, p: AnyArray, axis: int) -> Float[AnyArray, " n"]:
    return _onto(mapping, values, (axis,)).icdf(p) + mapping.frame.origin[axis]
