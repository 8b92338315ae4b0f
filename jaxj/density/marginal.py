"""Exact marginals onto one axis or several."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import AnyArray, ArrayLike, is_traced, namespace
from jaxj._inputs import as_points, as_real
from jaxj.density.law import Law
from jaxj.density.queries.projection import Projection
from jaxj.mesh import Mesh
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.mapping import Mapping


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Marginal(Law):
    """The law of some coordinates under a `Density`, as `Density.marginal` returns it.

    For one axis it acts on each entry of an array. For a tuple, points have their coordinates last.
    """

    mesh: Mesh
    values: Float[Array, " vertices"]
    axis: int | tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density, which is −inf outside the support."""
        mapping = self.mesh.mapping
        axes = (self.axis,) if isinstance(self.axis, int) else self.axis
        points = as_levels(t, self.axis)
        columns = [
            mapping.offsets(mapping.wrap(points[..., column], axis), axis)
            for column, axis in enumerate(axes)
        ]
        return _log_prob(self.mesh, self.values, columns, axes=points.ndim - 1, onto=axes)

    def prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The density."""
        return super().prob(t)

    def cdf(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of a coordinate at or below t. A period starts at its lower bound."""
        axis = only_axis(self.axis, "cdf")
        mapping = self.mesh.mapping
        offsets = mapping.offsets(mapping.wrap(as_real(t, "t"), axis), axis)
        return _cdf(self.mesh, self.values, offsets, axes=offsets.ndim, axis=axis)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles. NaN where p is not in [0, 1]."""
        axis = only_axis(self.axis, "icdf")
        shares = as_real(p, "p")
        warn_if_blurred(self.mesh, self.values, axis)
        return _icdf(self.mesh, self.values, shares, axes=shares.ndim, axis=axis)

    def __repr__(self) -> str:
        return f"Marginal(axis={self.axis}, mesh={self.mesh!r})"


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


def warn_if_blurred(mesh: Mesh, values: Float[Array, " vertices"], axis: int) -> None:
    """Quantiles are in the mesh's dtype, whose steps at a large offset can be wider than the law.

    Call this from the public method itself, so that the warning names its caller.
    """
    if is_traced(mesh, values):
        return
    mapping = mesh.mapping
    heights = np.asarray(values)[mapping.simplices].max(1)
    bulk = mapping.vertices()[mapping.simplices[heights >= heights.max() - 3], axis]
    if bulk.size and (step := np.finfo(mesh.dtype).eps * abs(bulk).min()) > np.ptp(bulk) / 50:
        warnings.warn(
            f"Near {bulk.mean():.10g}, {mesh.dtype} has steps of about {step:.1g}, which blur "
            "these quantiles. Subtract an offset from the data, or enable jax_enable_x64.",
            RuntimeWarning,
            stacklevel=3,
        )


def _onto(mapping: Mapping, values: AnyArray, axes: tuple[int, ...]) -> Projection:
    return Projection.of(mapping, values, mapping.vertex_offsets()[:, np.array(axes)])


@on_rows
def _log_prob(
    mapping: Mapping, values: AnyArray, columns: list[AnyArray], onto: tuple[int, ...]
) -> Float[AnyArray, " n"]:
    return _onto(mapping, values, onto).log_prob(namespace(columns).stack(columns, 1))


@on_rows
def _cdf(mapping: Mapping, values: AnyArray, offsets: AnyArray, axis: int) -> Float[AnyArray, " n"]:
    return _onto(mapping, values, (axis,)).cdf(offsets)


@on_rows
def _icdf(mapping: Mapping, values: AnyArray, p: AnyArray, axis: int) -> Float[AnyArray, " n"]:
    return _onto(mapping, values, (axis,)).icdf(p) + mapping.frame.origin[axis]
