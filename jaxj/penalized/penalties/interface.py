"""What the solver and the smoothing search ask of a penalty."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jaxtyping import Float, Int

from jaxj.backend.arrays import ArrayLike, namespace
from jaxj.density.tail import Tail
from jaxj.mesh import Mesh
from jaxj.mesh.hinges import HingeSizes
from jaxj.penalized.likelihood.terms import Scalar, Vector
from jaxj.recording.cells import Cells
from jaxj.statistics.ellipsoid import Ellipsoid


class WhitenedMesh(NamedTuple):
    """A mesh, and the data's ellipsoid in its local coordinates.

    The solver works on φ = ψ + `shift`, the log-density of the whitened data.
    """

    mesh: Mesh
    ellipsoid: Ellipsoid

    @property
    def shift(self) -> Scalar:
        chart = self.mesh.chart
        log_cube = self.ellipsoid.log_scale + chart.frame.log_scale
        return log_cube * (chart.dim / chart.space_dim)

    def hinge_sizes(self) -> HingeSizes:
        """In whitened coordinates."""
        return HingeSizes.of(self.mesh.chart, self.ellipsoid.colouring, self.shift)


class Stiffness(NamedTuple):
    """A penalty's Hessian, in the forms that solvers use."""

    times: Callable[[Vector], Vector]
    terms: Callable[[], Float[Any, "terms k k"]]  # one for each row of `Penalty.couplings`
    diagonal: Callable[[], Vector]  # or an estimate of it
    per_hinge: Float[Any, " hinges"] | None = None  # if it is that of ½ Σ per_hinge · bend²
    on_simplices: Float[Any, "simplices k k"] | None = None  # terms that those two leave out


class PenaltySpec(abc.ABC):
    """A pytree that becomes a `Penalty` once the mesh and the data are known."""

    @property
    def runs_in_numpy(self) -> bool:
        return True

    @property
    def newton_steps(self) -> int:
        """The default limit."""
        return 200

    @property
    def is_adaptable(self) -> bool:
        """Whether selection may adapt more than its overall weight."""
        return False

    @abc.abstractmethod
    def build(self, whitened: WhitenedMesh) -> "Penalty": ...

    def for_mesh(self, mesh: Mesh) -> Self:
        """The same, checked against the mesh, with any traced value it uses among its leaves."""
        return self

    def start(self, default: Vector, shift: Scalar) -> Vector:
        """Where the solver should begin."""
        return default

    @property
    def own_smoothing(self) -> Scalar | None:
        """The smoothing that was chosen for it, if one was."""
        return None

    @property
    def is_named(self) -> bool:
        """Whether it is built anew for any mesh, and has no arrays of its own."""
        return False

    @property
    def earlier_cells(self) -> Cells | None:
        """Those of the fit that it comes from, as is the tail."""
        return None

    @property
    def earlier_tail(self) -> Tail | None:
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Named(PenaltySpec):
    """A built-in penalty, before it has a mesh."""

    make: Callable[[WhitenedMesh], "Penalty"] = dataclasses.field(metadata={"static": True})
    newton_steps: int = dataclasses.field(default=200, metadata={"static": True})
    is_adaptable: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def is_named(self) -> bool:
        return True

    def build(self, whitened: WhitenedMesh) -> "Penalty":
        return self.make(whitened)


class Penalty(PenaltySpec):
    """A convex function R(φ) on one mesh. The defaults suit one that is smooth."""

    frees_constants: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False
    why_no_posterior: ClassVar[str | None] = None

    @property
    def frees_affine_functions(self) -> bool:
        return False

    @abc.abstractmethod
    def value(self, values: Vector) -> Scalar: ...

    @abc.abstractmethod
    def gradient(self, values: Vector) -> Vector: ...

    @abc.abstractmethod
    def couplings(self) -> Int[Any, "terms k"]:
        """The groups of vertices that its Hessian ties together."""

    @abc.abstractmethod
    def hessian(self, values: Vector, duals: Any = None) -> Stiffness: ...

    @abc.abstractmethod
    def __call__(self, mesh: Mesh, values: Float[ArrayLike, " vertices"]) -> Scalar:
        """Its value at ψ."""

    @abc.abstractmethod
    def energy(self, values: Vector) -> Scalar:
        """The evidence is greatest where n λ times this equals the degrees of freedom.

        If R is homogeneous of degree p, that is p R.
        """

    @abc.abstractmethod
    def first_and_most_smoothing(self, size: Scalar, start: Vector) -> tuple[Scalar, Scalar]:
        """Where a search begins, and the heaviest that it may try."""

    def detached(self) -> "Penalty":
        """What a `Fit` keeps of it."""
        return self

    def capped(self, most: Vector) -> Self:
        """With no term stiffer than this at its first vertex, if it has terms."""
        return self

    def least_smoothing(self, density: Scalar, gap: Scalar) -> Scalar:
        """The smoothing below which values `gap` apart would each get a spike of their own."""
        return namespace(density).zeros_like(density)

    # A penalty with a corner rounds it over some softness, and hardens by stages.

    def first_softness(self, last: Scalar) -> Scalar:
        return last

    def softened(self, softness: Scalar) -> Self:
        return self

    def bias(self) -> Scalar | float:
        """The most by which the softness changes the value."""
        return 0.0

    def initial_duals(self, values: Vector) -> Any:
        """Variables that Newton's method carries for the penalty, and hands to `hessian`."""
        return None

    def next_duals(self, duals: Any, values: Vector, step: Vector) -> Any:
        return None
