"""What the solver and the smoothing search ask of a penalty."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Float, Int

from jaxj._arrays import namespace
from jaxj.geometry.whitening import Ellipsoid
from jaxj.mesh import Mesh

Vector = Float[Any, " vertices"]
Scalar = Float[Any, ""]


class Setting(NamedTuple):
    """A mesh, and the data's ellipsoid in its local coordinates.

    The solver works on φ = ψ + `shift`, the log-density of the whitened data.
    """

    mesh: Mesh
    ellipsoid: Ellipsoid

    @property
    def shift(self) -> Scalar:
        return self.ellipsoid.log_scale + self.mesh.mapping.frame.log_scale


class Stiffness(NamedTuple):
    """A penalty's Hessian, in the three forms that solvers use."""

    times: Callable[[Vector], Vector]
    terms: Callable[[], Float[Any, "terms k k"]]  # one for each row of `Penalty.couplings`
    diagonal: Callable[[], Vector]  # or an estimate of it


class Recipe(abc.ABC):
    """A pytree that becomes a `Penalty` once the mesh and the data are known."""

    runs_in_numpy: ClassVar[bool] = True
    newton_steps: int = 200  # the default limit
    is_adaptable: bool = False  # by the automatic fit

    @abc.abstractmethod
    def build(self, setting: Setting) -> "Penalty": ...

    def closed_over(self, mesh: Mesh) -> "Recipe":
        """The same, with any traced value that it depends on among its leaves."""
        return self

    @property
    def own_smoothing(self) -> Scalar | None:
        """The smoothing that it was adapted for, if it was."""
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Named(Recipe):
    """A built-in penalty, before it has a mesh."""

    make: Callable[[Setting], "Penalty"] = dataclasses.field(metadata={"static": True})
    newton_steps: int = dataclasses.field(default=200, metadata={"static": True})
    is_adaptable: bool = dataclasses.field(default=False, metadata={"static": True})

    def build(self, setting: Setting) -> "Penalty":
        return self.make(setting)


class Penalty(Recipe):
    """A convex function R(φ) on one mesh. The defaults suit one that is smooth."""

    frees_affine_functions: ClassVar[bool] = False
    why_no_posterior: ClassVar[str | None] = None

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
    def heavy_smoothing(self, size: Scalar, bowl: Vector) -> Scalar:
        """One at which to start a search: far smoother than a sample of this size needs."""

    def start(self, bowl: Vector, shift: Scalar) -> Vector:
        """Where the solver should begin, if it knows of somewhere better than the bowl."""
        return bowl

    def detached(self) -> "Penalty":
        """What a `Fit` keeps of it."""
        return self

    def further_deviations(self, values: Vector) -> Float[Any, "directions vertices"]:
        """Independent errors in ψ that a posterior must add, from estimating the penalty itself."""
        return values[None][:0]

    def bandwidth(self, of_mesh: int) -> int:
        """The most by which the ranks in one of its couplings differ."""
        return of_mesh

    def least_smoothing(self, density: Scalar, gap: Scalar) -> Scalar:
        """The smoothing below which values `gap` apart would each get a spike of their own."""
        return namespace(density).zeros_like(density)

    def ripple(self, least_over_smoothing: Scalar) -> Scalar:
        """What ripples on the ties add to the likelihood, above `least_smoothing`."""
        return 0 * least_over_smoothing

    # A penalty with a corner rounds it over some softness, and hardens by stages.

    def first_softness(self, last: Scalar) -> Scalar:
        return last

    def softened(self, softness: Scalar) -> "Penalty":
        return self

    def bias(self) -> Scalar | float:
        """The most by which the softness changes the value."""
        return 0.0

    def initial_duals(self, values: Vector) -> Any:
        """Variables that Newton's method carries for the penalty, and hands to `hessian`."""
        return None

    def next_duals(self, duals: Any, values: Vector, step: Vector) -> Any:
        return None
