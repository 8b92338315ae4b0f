"""Checks and defaults for the estimators' options."""

import dataclasses
from typing import Any

import numpy as np
import optax
from jaxtyping import Float

from jaxj._arrays import ArrayLike, is_traced, namespace
from jaxj.estimator.descent import Stopping
from jaxj.estimator.penalties import BUILT_IN, PenaltyFunction


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `fit`, checked."""

    smoothing: Float[ArrayLike, ""] | str
    penalty: str | PenaltyFunction
    optimizer: optax.GradientTransformation | None
    tol: float | None
    max_steps: int | None
    progress: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.smoothing, str) and self.smoothing == "auto"):
            check_number(self.smoothing, "smoothing", '"auto" or a finite number ≥ 0')
        if not callable(self.penalty) and self.penalty not in BUILT_IN:
            raise ValueError(
                f"penalty must be one of {BUILT_IN} or a function of (mesh, values), not "
                f"{self.penalty!r}."
            )
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError("optimizer must be an optax optimizer, such as optax.lbfgs(). Call it.")
        if self.tol is not None:
            check_number(self.tol, "tol")
        if self.max_steps is not None:
            check_number(self.max_steps, "max_steps")

    def stopping(self, dtype: np.dtype) -> Stopping:
        """Newton's last step squares its tolerance, so that it ends near machine precision."""
        tol, max_steps, double = self.tol, self.max_steps, dtype == np.float64
        if tol is None:
            tol = (1e-8 if self.optimizer is None else 1e-6) if double else 1e-3
        if max_steps is None:
            newton_steps = 500 if self.penalty == "total_variation" else 200
            max_steps = newton_steps if self.optimizer is None else 10_000
        xp = namespace(tol, max_steps)
        softness = xp.asarray(1e-9 if double else 1e-5, dtype)
        return Stopping(xp.asarray(tol, dtype), xp.asarray(max_steps, np.int32), softness)


def check_number(value: Any, name: str, wanted: str = "a finite number ≥ 0") -> None:
    """A traced value can be checked only for its shape."""
    array = value if is_traced(value) else np.asarray(value)
    is_number = array.ndim == 0 and array.dtype.kind in "iuf"
    if not is_number or not (is_traced(value) or 0 <= array < np.inf):
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}, but is {value!r}.")
