"""What a fit returns, and how it says that it has not converged."""

import dataclasses
import functools
import warnings
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxj._inputs import check_count, check_level
from jaxj.backend.arrays import ArrayLike, is_traced
from jaxj.density import Density
from jaxj.density.law import require_line
from jaxj.density.mesh_law import renamed
from jaxj.fitting.status import Status, first_of
from jaxj.fitting.tails import Tails
from jaxj.space import Space


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped before it met its tolerance."""


class AtomWarning(UserWarning):
    """So many rows share one value that no density describes them."""


class SmoothingPath(NamedTuple):
    """The fits of a smoothing search in the order made, the chosen one last.

    `smoothing` is in the units of `Fit.smoothing`. `score` estimates the mean log-likelihood of new
    data, as AIC does. It is only reported: the search follows the evidence. Under `jit` and `vmap`
    the arrays are padded with NaN.
    """

    smoothing: Float[Array, " fits"]
    score: Float[Array, " fits"]
    degrees_of_freedom: Float[Array, " fits"]


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """How an estimator answers for the error of its fits. This one has no answers."""

    reason: ClassVar[str] = "it was not made by an estimator that gives them"

    def band(
        self, fit: "Fit", x: ArrayLike, level: float, simultaneous: bool
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        raise ValueError(f"This fit has no band: {self.reason}. Use jaxj.fit.")

    def curve_band(
        self, fit: "Fit", x: ArrayLike, level: float, simultaneous: bool, kind: str
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        raise ValueError(f"This fit has no band for its {kind}: {self.reason}. Use jaxj.fit.")

    def sample_densities(self, fit: "Fit", key: PRNGKeyArray, count: int) -> Density:
        raise ValueError(f"This fit has no posterior draws: {self.reason}. Use jaxj.fit.")

    def log_evidence(self, fit: "Fit") -> Float[Array, ""]:
        raise ValueError("This fit has no evidence, since it has no prior. Use jaxj.fit.")


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "density",
        "converged",
        "steps",
        "log_likelihood",
        "smoothing",
        "path",
        "penalty",
        "effective_size",
        "status",
        "cure_fraction",
    ],
    meta_fields=["uncertainty"],
    drop_fields=["notes", "names", "tails"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted density and how it was reached. It is a pytree. Print it to see what was assumed.

    Attributes:
        density: The estimate.
        converged: Whether the tolerance was met.
        steps: The optimizer's steps, in all.
        log_likelihood: The weighted mean of the log-density at the data. A censored row counts
            by the log of its probability, given its window.
        smoothing: The weight of the penalty. Where the curvature penalty was adapted, it is also
            about the best weight for the plain one on this mesh. It is zero for a log-concave fit.
        path: The search that chose the smoothing, or None if there was none.
        penalty: The penalty as it was used, or None for a log-concave fit. Pass it to `fit`, with
            this fit's mesh, to repeat the fit exactly.
        effective_size: How many independent observations the data were taken to be worth.
        notes: The ties, rounding, heaps and atoms that were found, and any doubt about the fit.
            JAX transformations drop them.
        names: The columns' names, if the data had any.
        status: A `Status`, which names why the fit stopped or cannot be trusted.
        tails: For censored rows, `tails.ends` are the first and the last point that was observed in
            each column, and `tails.masses` the mass beyond each. JAX transformations drop them.
        cure_fraction: The mass at infinity, for `fit_log_concave(cure=True)`. The density is then
            the law of the rest.
    """

    density: Density
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    smoothing: Float[Array, ""]
    path: SmoothingPath | None = None
    penalty: Any = None
    effective_size: Float[Array, ""] | None = None
    uncertainty: Uncertainty = dataclasses.field(default_factory=Uncertainty)
    notes: tuple[str, ...] = ()
    names: tuple[str, ...] | None = None
    status: Any = None
    tails: Tails | None = None
    cure_fraction: Float[Array, ""] | None = None

    def __post_init__(self) -> None:
        if self.names is None and isinstance(self.density, Density):
            object.__setattr__(self, "names", self.density.names)
        if self.status is None and isinstance(self.converged, bool | np.bool_ | Array):
            stop = self.converged, Status.converged
            object.__setattr__(self, "status", first_of(stop, otherwise=Status.max_steps_reached))

    def band(
        self,
        x: Float[ArrayLike, "*batch d"],
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        kind: str = "density",
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """`(lower, upper)` for the density at x. Outside the support, both are zero.

        Curvature fits have one in any dimension, and log-concave fits in one.

        Args:
            x: Points.
            level: The probability that the band holds the density at one point.
            simultaneous: Widen it, so that it holds the density everywhere on the mesh with that
                probability. Only for curvature fits.
            kind: "sf", "cdf" or "hazard" for that curve's band, of a curvature fit on a line.

        Returns:
            The two ends, each with one entry for each point.
        """
        check_level(level)
        check_kind(kind)
        if kind == "density":
            return self.uncertainty.band(self, x, float(level), simultaneous)
        require_line(self.density.mesh.dim, f"A band for the {kind}")
        return self.uncertainty.curve_band(self, x, float(level), simultaneous, kind)

    def sample_densities(self, key: PRNGKeyArray, count: int) -> Density:
        """Draws from a curvature fit's posterior, as one `Density` with a leading batch axis.

        Its methods answer for each draw, and `jax.vmap(functional)(draws)` gives the posterior of
        any other functional.
        """
        check_count(count, "count", 1)
        return self.uncertainty.sample_densities(self, key, count)

    def log_evidence(self) -> Float[Array, ""]:
        """The log marginal likelihood of a curvature fit, by Laplace's approximation.

        It is what `smoothing="auto"` climbs, and it compares fits to the same data. For rounded
        rows it uses the Hessian of exact ones, so compare only fits with the same cells.
        """
        return self.uncertainty.log_evidence(self)

    def __repr__(self) -> str:
        names = "converged", "steps", "log_likelihood", "smoothing", "effective_size"
        figures = ", ".join(f"{name}={brief(getattr(self, name))}" for name in names)
        return "\n  ".join([f"Fit({self.density!r}, {figures})", *self.notes])


def in_space(result: Fit, space: Space) -> Fit:
    """The fit, with its data's names on its law, and a note of any units of time."""
    density = renamed(result.density, space.filled_from(result.density.space))
    notes = (*space.notes(), *result.notes)
    return dataclasses.replace(result, density=density, names=density.names, notes=notes)


def check_kind(kind: str) -> None:
    if kind not in ("density", "sf", "cdf", "hazard"):
        raise ValueError(f'kind must be "density", "sf", "cdf" or "hazard", but is {kind!r}.')


def brief(value: object) -> str:
    """A number in a few digits, or the shape of a batch of them."""
    if is_traced(value) or not isinstance(value, Array | np.ndarray | np.generic):
        return "..."
    if value.ndim:
        return f"<{'×'.join(map(str, value.shape))} values>"
    return f"{float(value):.6g}" if value.dtype.kind == "f" else str(value)


def check_range(result: Fit) -> None:
    """Refuse a fit whose typical density its dtype cannot hold."""
    if is_traced(result) or not result.converged:
        return
    dtype = result.density.mesh.dtype
    # Rows in a fit's far tails lower its likelihood, and a narrow peak raises its top.
    top = float(np.asarray(result.density.values).max())
    exponent = min(top, float(result.log_likelihood), key=abs) / np.log(10)
    if abs(exponent) > np.log10(np.finfo(dtype).max) - 4:
        raise ValueError(
            f"At the scale of x the density is about 1e{exponent:.0f}, which {dtype} cannot hold. "
            "Rescale x, or enable jax_enable_x64."
        )


def warn_unless(converged: Array | bool, message: str) -> None:
    """Call this from the public function itself, so that the warning names its caller."""
    if not is_traced(converged) and not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
