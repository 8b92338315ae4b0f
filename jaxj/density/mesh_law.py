"""What a `Density` and its marginals share: one mesh, and ψ at its vertices."""

import warnings
import weakref
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import held_still, is_traced, suits_numpy
from jaxj._fixed import Fixed
from jaxj.density.law import RealLaw
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.dispatch import on_mesh
from jaxj.mesh.sphere import SphereMesh

Kind = TypeVar("Kind", bound="MeshLaw")

# Laws whose values are known to be normalized. Any other was rebuilt from its leaves, which an
# optimizer may have moved, so it normalizes them again when it is used.
_NORMALIZED: "weakref.WeakSet[MeshLaw]" = weakref.WeakSet()

normalize = on_mesh(integrals.normalized, takes_batches=True)


class MeshLaw(RealLaw):
    """A concrete mesh is part of its structure. So its values are its only leaf, and a batch shares
    one mesh. A traced mesh has to be among the leaves."""

    _mesh: Fixed[Mesh] | Mesh
    values: Float[Array, "*batch vertices"]

    @property
    def mesh(self) -> Mesh:
        """The support."""
        return self._mesh.content if isinstance(self._mesh, Fixed) else self._mesh

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the values."""
        return self.values.shape[:-1]

    def _box(self) -> Float[Any, "2 ..."]:
        if isinstance(self.mesh, SphereMesh):
            return jnp.array([[-180, -90], [180, 90]], self.mesh.dtype)
        vertices = held_still(self.mesh.vertices)
        return jnp.stack([vertices.min(-2), vertices.max(-2)])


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
    mapping = law.mesh.mapping
    values = np.asarray(law.values).reshape(-1, law.values.shape[-1])
    heights = values.max(0, initial=-np.inf)[mapping.simplices].max(1)
    bulk = mapping.vertices()[mapping.simplices[heights >= heights.max() - 3], axis]
    if bulk.size and (step := np.finfo(mapping.dtype).eps * abs(bulk).min()) > np.ptp(bulk) / 50:
        warnings.warn(
            f"Near {bulk.mean():.10g}, {mapping.dtype} has steps of about {step:.1g}, which blur "
            "these quantiles. Subtract an offset from the data, or enable jax_enable_x64.",
            RuntimeWarning,
            stacklevel=3,
        )
