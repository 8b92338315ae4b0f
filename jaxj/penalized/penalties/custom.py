"""A user's own penalty: any smooth convex function of a mesh and ψ."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj.backend.arrays import is_traced
from jaxj.linalg import conjugate_gradients
from jaxj.mesh import Mesh
from jaxj.penalized.penalties.interface import Penalty, Scalar, Stiffness, Vector, WhitenedMesh

PenaltyFunction: TypeAlias = Callable[[Mesh, Float[Array, " vertices"]], Float[Array, ""]]

_PROBES = 12


@dataclasses.dataclass(frozen=True, eq=False)
class _Code:
    """A callable without its arrays. It need not be hashable for `jit` to key on it."""

    structure: Any
    parts: tuple[Any, ...]

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Code) or self.structure != other.structure:
            return False
        pairs = zip(self.parts, other.parts, strict=True)
        return all(a is b or (_is_plain(a) and _is_plain(b) and a == b) for a, b in pairs)


def _is_plain(part: Any) -> bool:
    """Whether == gives one answer. For a dataclass of arrays it does not."""
    return isinstance(part, int | float | str) or hasattr(part, "__name__")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Custom(Penalty):
    """It sees the log-density in the user's units. Its Hessian is treated as dense."""

    why_no_posterior: ClassVar[str | None] = "its penalty is not the curvature"

    arrays: list[Any]
    code: _Code = dataclasses.field(metadata={"static": True})
    mesh: Any = None
    shift: Any = None

    @classmethod
    def of(cls, function: PenaltyFunction) -> "Custom":
        leaves, structure = jax.tree.flatten(function)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        parts = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(arrays, _Code(structure, parts))

    @property
    def runs_in_numpy(self) -> bool:
        return False

    def __call__(self, mesh: Mesh, values: Any) -> Scalar:
        pairs = zip(self.arrays, self.code.parts, strict=True)
        leaves = [part if array is None else array for array, part in pairs]
        return self.code.structure.unflatten(leaves)(mesh, values)

    def for_mesh(self, mesh: Mesh) -> "Custom":
        values = np.zeros(mesh.chart.topology.twins.shape, mesh.dtype)
        converted = eqx.filter_closure_convert(lambda mesh, psi: self(mesh, psi), mesh, values)
        return Custom.of(converted) if is_traced(converted) else self

    def build(self, whitened: WhitenedMesh) -> "Custom":
        return dataclasses.replace(self, mesh=whitened.mesh, shift=whitened.shift)

    def detached(self) -> "Custom":
        return Custom(self.arrays, self.code)

    def value(self, values: Vector) -> Scalar:
        psi = values[self.mesh.chart.topology.twins] - self.shift
        result = jnp.asarray(self(self.mesh, psi), values.dtype)
        if result.shape:
            raise ValueError(f"penalty must return a scalar, not shape {result.shape}. Sum it.")
        return result

    def gradient(self, values: Vector) -> Vector:
        return jax.grad(self.value)(values)

    def couplings(self) -> Int[Any, "1 vertices"]:
        return jnp.arange(self._count())[None]

    def _count(self) -> int:
        return len(self.mesh.chart.topology.twins)

    def hessian(self, values: Vector, duals: Any = None) -> Stiffness:
        def times(vector: Vector) -> Vector:
            return jax.jvp(self.gradient, (values,), (vector + 0 * values,))[1]

        def terms() -> Float[Array, "1 vertices vertices"]:
            return lax.map(times, jnp.eye(len(values), dtype=values.dtype), batch_size=64)[None]

        def diagonal() -> Vector:
            probes = jax.random.rademacher(jax.random.key(0), (_PROBES, len(values)), values.dtype)
            return abs(lax.map(times, probes)).mean(0)

        return Stiffness(times, terms, diagonal)

    def energy(self, values: Vector) -> Scalar:
        """Twice the height of its quadratic approximation above that one's least value."""
        gradient = self.gradient(values)
        times = self.hessian(values).times
        step, _ = conjugate_gradients.solve(
            jnp, times, lambda v: v, gradient, 1e-6, 4 * len(values)
        )
        return abs((gradient * step).sum())

    def first_and_most_smoothing(self, size: Scalar, start: Vector) -> tuple[Scalar, Scalar]:
        """Its units are unknown, so it is weighed on the start, to be far too heavy."""
        rise = abs(self.value(start) - self.value(jnp.full_like(start, start.max())))
        heavy = 1 / jnp.where(rise > 0, rise, 1)
        return heavy, heavy

    def __repr__(self) -> str:
        return "Custom(...)"
