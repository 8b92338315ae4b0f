"""What a fit returns, and how it says that it has not converged."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxj._arrays import is_traced
from jaxj.density import Density


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped before it met its tolerance."""


class SmoothingPath(NamedTuple):
    """The fits of a smoothing search in the order made, the chosen one last.

    `score` is the approximate leave-one-out mean log-likelihood. Under `jit` and `vmap` the
    arrays are padded with NaN.
    """

    smoothing: Float[Array, " fits"]
    score: Float[Array, " fits"]
    degrees_of_freedom: Float[Array, " fits"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted density and how it was reached. It is a pytree.

    Attributes:
        density: The estimate.
        converged: Whether the tolerance was met.
        steps: The optimizer's steps, in all.
        log_likelihood: The weighted mean of the log-density at the data.
        smoothing: The weight of the penalty. It is zero for a log-concave fit.
        path: The search that chose the smoothing, or None if there was none.
    """

    density: Density
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    smoothing: Float[Array, ""]
    path: SmoothingPath | None = None

    def __repr__(self) -> str:
        names = "converged", "steps", "log_likelihood", "smoothing"
        figures = ", ".join(f"{name}={brief(getattr(self, name))}" for name in names)
        return f"Fit({self.density!r}, {figures})"


def brief(value: object) -> str:
    """A number in a few digits, or the shape of a batch of them."""
    if is_traced(value) or not isinstance(value, Array | np.ndarray | np.generic):
        return "..."
    if value.ndim:
        return f"<{'×'.join(map(str, value.shape))} values>"
    return f"{float(value):.6g}" if value.dtype.kind == "f" else str(value)


def warn_unless(converged: Array | bool, message: str) -> None:
    """Call this from the public function itself, so that the warning names its caller."""
    if not is_traced(converged) and not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
