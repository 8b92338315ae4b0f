"""What a `Density` and its marginals share: one mesh, ψ at its vertices, and any tail."""

import warnings
import weakref
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj.backend.arrays import is_traced, stop_gradient, suits_numpy, to_host
from jaxj.backend.fixed import Fixed
from jaxj.backend.module import with_fields
from jaxj.density.law import RealLaw, Support
from jaxj.density.tail import Product, Tail
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_mesh
from jaxj.mesh.mesh import in_space
from jaxj.space import Space

Kind = TypeVar("Kind", bound="MeshLaw")

# Laws whose values are known to be normalized. Any other was rebuilt from its leaves, which an
# optimizer may have moved, so it normalizes them again when it is used.
_NORMALIZED: "weakref.WeakSet[MeshLaw]" = weakref.WeakSet()

normalize = on_mesh(integrals.normalized, takes_batches=True)


class MeshLaw(RealLaw):
    """A concrete mesh is part of its structure, as a tail is. So its values are its only leaf,
    and a batch shares one mesh. A traced mesh has to be among the leaves."""

    _mesh: Fixed[Mesh] | Mesh
    values: Float[Array, "*batch vertices"]
    _tail: Fixed[Tail] | None

    @property
    def mesh(self) -> Mesh:
        """The support, unless the law has a tail."""
        return self._mesh.content if isinstance(self._mesh, Fixed) else self._mesh

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the values."""
        return self.values.shape[:-1]

    @property
    def space(self) -> Space:
        """Its columns' names, their units of time and its CRS, by which it reads points."""
        return self.mesh.space

    @property
    def tail_weight(self) -> float:
        """The share ε of a broad law g in (1 − ε) exp ψ + ε g. It is zero if there is no tail."""
        tail = tail_of(self)
        return 0.0 if tail is None else float(np.exp(-np.logaddexp(0, -tail.log_odds)))

    def _support(self) -> Support:
        if (tail := tail_of(self)) is not None:
            quartiles = tail.on().at_shares(np.tile([0.25, 0.75], (self.mesh.dim, 1)))
            return Support(tail.limits[0], tail.limits[1], tail.centres, np.ptp(quartiles, axis=0))
        if self.mesh.kind == "sphere":
            lower, upper = jnp.array([[-180, -90], [180, 90]], self.mesh.dtype)
        else:
            vertices = stop_gradient(self.mesh.vertices)
            lower, upper = vertices.min(-2), vertices.max(-2)
        return Support(lower, upper, (lower + upper) / 2, (upper - lower) / 2)


def tail_of(law: MeshLaw) -> Tail | None:
    return None if law._tail is None else law._tail.content  # noqa: SLF001


def with_tail(law: Kind, tail: Tail | None) -> Kind:
    """The same ψ, with this tail in place of its own."""
    return _changed(law, _tail=None if tail is None else Fixed(tail))


def renamed(law: Kind, space: Space) -> Kind:
    """The same law, whose columns have these names and units."""
    return law if law.mesh.space == space else _changed(law, _mesh=held(in_space(law.mesh, space)))


def _changed(law: Kind, **fields: Any) -> Kind:
    changed = with_fields(law, **fields)
    return marked_as_normalized(changed) if law in _NORMALIZED else changed


def parts_of(law: MeshLaw) -> tuple[Mesh, Float[Array, "*batch vertices"], Product | None]:
    """The first arguments of a question."""
    tail = tail_of(law)
    return law.mesh, normalized_values(law), None if tail is None else tail.on(law.mesh.chart)


def parts_in_float64(
    law: MeshLaw,
) -> tuple[Chart, Float[np.ndarray, " vertices"], Product | None]:
    """For one concrete law. It is normalized again, so its dtype leaves no error in its mass."""
    chart, tail = law.mesh.chart, tail_of(law)
    values = integrals.normalized(chart, to_host(law.values))
    return chart, values, None if tail is None else tail.on(chart)


def held(mesh: Mesh) -> Fixed[Mesh] | Mesh:
    return mesh if is_traced(mesh) else Fixed(mesh)


def marked_as_normalized(law: Kind) -> Kind:
    _NORMALIZED.add(law)
    return law


def normalized_values(law: MeshLaw) -> Float[Array, "*batch vertices"]:
    """ψ itself. `values` are only right up to a constant, and on one side of a periodic seam."""
    return law.values if law in _NORMALIZED else normalize(law.mesh, law.values)


def warn_if_blurred(law: MeshLaw, axis: int) -> None:
    """Quantiles are in the mesh's dtype, whose steps at a large offset can be wider than the law.

    Call this from the public method itself, so that the warning names its caller.
    """
    if not suits_numpy(law):
        return
    chart = law.mesh.chart
    values = np.asarray(law.values).reshape(-1, law.values.shape[-1])
    heights = values.max(0, initial=-np.inf)[chart.simplices].max(1)
    bulk = chart.vertices()[chart.simplices[heights >= heights.max() - 3], axis]
    if bulk.size and (step := np.finfo(chart.dtype).eps * abs(bulk).min()) > np.ptp(bulk) / 50:
        warnings.warn(
            f"Near {bulk.mean():.10g}, {chart.dtype} has steps of about {step:.1g}, which blur "
            "these quantiles. Subtract an offset from the data, or enable jax_enable_x64.",
            RuntimeWarning,
            stacklevel=3,
        )
