"""What the penalties on the jumps in ψ's slope across interior facets have in common."""

import dataclasses
from typing import Any, ClassVar, Self

from jaxtyping import Float, Int

from jaxj.backend.arrays import ArrayLike, namespace
from jaxj.geometry.facets import Stencils
from jaxj.mesh import Mesh
from jaxj.mesh.hinges import PerHinge
from jaxj.mesh.mesh import as_vertex_values
from jaxj.penalized.penalties.interface import Penalty, Scalar, Stiffness, Vector, WhitenedMesh

# Times 1/n. A search from a heavier smoothing can miss fine structure altogether.
FIRST_WEIGHT = 0.3
# Times 1/n. Past this the fit no longer changes, and only gets stiffer.
MAX_WEIGHT = 1e3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HingePenalty(Penalty):
    """A weighted sum of one convex function of each bend."""

    frees_constants: ClassVar[bool] = True

    stencils: Stencils
    weights: PerHinge

    @property
    def frees_affine_functions(self) -> bool:
        return True

    def build(self, whitened: WhitenedMesh) -> Penalty:
        return self

    def couplings(self) -> Int[Any, "hinges stencil"]:
        return self.stencils.vertices

    def capped(self, most: Vector) -> Self:
        xp = namespace(self, most)
        weights = xp.minimum(self.weights, most[self.stencils.vertices[:, 0]])
        return dataclasses.replace(self, weights=weights)

    def first_and_most_smoothing(self, size: Scalar, start: Vector) -> tuple[Scalar, Scalar]:
        return FIRST_WEIGHT / size, MAX_WEIGHT / size

    def stiffness(self, per_hinge: PerHinge, count: int) -> Stiffness:
        """The Hessian of ½ Σ per_hinge · bend²."""
        stencils = self.stencils
        return Stiffness(
            times=lambda vector: stencils.spread(per_hinge * stencils.bends(vector), count),
            terms=lambda: stencils.squares(per_hinge),
            diagonal=lambda: stencils._replace(weights=stencils.weights**2).spread(
                per_hinge, count
            ),
            per_hinge=per_hinge,
        )

    def __call__(self, mesh: Mesh, values: Float[ArrayLike, " vertices"]) -> Scalar:
        """Its value, as for a user's own penalty."""
        return self.value(as_vertex_values(mesh, values))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(hinges={getattr(self.weights, 'shape', [None])[-1]})"
