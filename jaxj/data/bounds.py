"""The limits that a user knows the data to have."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, library_of, namespace, stop_gradient
from jaxj.geometry import seams
from jaxj.mesh import Mesh
from jaxj.space import Space


class Bounds(NamedTuple):
    """The lower and the upper limits, infinite where there is none, and which axes wrap."""

    limits: Float[Any, "2 d"]
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, bounds: Any, periodic: bool | Sequence[bool], dim: int) -> "Bounds":
        limits = _as_limits(bounds, dim)
        flags = seams.as_flags(periodic, dim)
        unbounded = np.array(flags) & ~np.isfinite(limits).all(0)
        if unbounded.any():
            raise ValueError(
                f"Axis {unbounded.argmax()} is periodic, so it needs both bounds to give its "
                "period, as in bounds=(0, 24)."
            )
        return cls(limits, flags)

    @classmethod
    def of_mesh(cls, mesh: Mesh) -> "Bounds":
        """They are traced if it is."""
        if mesh.kind == "sphere":
            return cls(np.array([[-180.0, -90], [180, 90]]), (True, False))
        vertices = stop_gradient(mesh.chart.vertices())
        return cls(namespace(vertices).stack([vertices.min(0), vertices.max(0)]), mesh.periodic)

    @property
    def open_limits(self) -> Float[Any, "2 d"]:
        """The limits, with none on a periodic axis."""
        everywhere = np.array([[-np.inf], [np.inf]])
        return namespace(self.limits).where(np.array([self.periodic]), everywhere, self.limits)

    def wrap(self, x: Float[AnyArray, "n d"]) -> Float[Any, "n d"]:
        """The rows, with each periodic column brought into its period."""
        if not any(self.periodic):
            return x
        wrap = _wrap if isinstance(x, np.ndarray) else _compiled_wrap
        return wrap(x, self.limits.T.tolist(), self.periodic)


def limits_in(space: Space, bounds: Any, periodic: Any) -> tuple[Any, Any]:
    """The two options by position and in numbers, where they were given by name or in times."""
    dim = len(space.names or ())
    named = [periodic] if isinstance(periodic, str) else periodic
    if isinstance(named, list | tuple) and named and all(isinstance(k, str) for k in named):
        periodic = dict.fromkeys(named, True)
    return space.option(bounds, dim), space.by_column(periodic, dim, False)


def _wrap(x: Float[AnyArray, "n d"], limits: Any, periodic: tuple[bool, ...]) -> Float[Any, "n d"]:
    columns = [
        seams.wrap(x[:, axis], *limits[axis]) if wraps else x[:, axis]
        for axis, wraps in enumerate(periodic)
    ]
    return library_of(x).stack(columns, 1)


_compiled_wrap = jax.jit(_wrap, static_argnames="periodic")


def _as_limits(bounds: Any, dim: int) -> Float[np.ndarray, "2 d"]:
    try:
        pairs: list[Any] = [None] * dim if bounds is None else list(bounds)
        are_ends = all(np.ndim(end) == 0 for end in pairs)
        if are_ends and pairs != [None] * dim:
            pairs = [pairs]
        table = np.array([(None, None) if pair is None else pair for pair in pairs], object)
        table = np.broadcast_to(table.reshape(len(table), 2), (dim, 2))
        limits = np.where(np.equal(table, np.array(None)), [-np.inf, np.inf], table).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be one (lower, upper) pair, or one for each of the {dim} axes, with None "
            f"where there is no limit. It is {bounds!r}."
        ) from error
    if not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError(f"Each (lower, upper) pair in bounds must increase, but got {bounds!r}.")
    return limits.T
