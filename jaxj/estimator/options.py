"""Checks and defaults for the options of `fit`."""

from typing import Any

import numpy as np

from jaxj._arrays import is_traced, namespace
from jaxj.estimator.descent import Stopping
from jaxj.estimator.penalties import BUILT_IN


def check(smoothing: Any, penalty: Any, optimizer: Any, tol: Any, max_steps: Any) -> None:
    if not (isinstance(smoothing, str) and smoothing == "auto"):
        check_number(smoothing, "smoothing", 0, '"auto" or a finite number ≥ 0')
    if not callable(penalty) and penalty not in BUILT_IN:
        raise ValueError(
            f"penalty must be one of {BUILT_IN} or a function of (mesh, values), not {penalty!r}."
        )
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("optimizer must be an optax optimizer, such as optax.lbfgs(). Call it.")
    if tol is not None:
        check_number(tol, "tol", 0, "a finite number ≥ 0")
    if max_steps is not None:
        check_number(max_steps, "max_steps", 0, "a whole number ≥ 0")


def check_number(value: Any, name: str, least: float, wanted: str) -> None:
    """A traced value can be checked only for its shape."""
    array = value if is_traced(value) else np.asarray(value)
    is_number = array.ndim == 0 and array.dtype.kind in "iuf"
    if not is_number or not (is_traced(value) or least <= array < np.inf):
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}, but is {value!r}.")


def stopping(tol: Any, max_steps: Any, optimizer: Any, penalty: Any, dtype: np.dtype) -> Stopping:
    """Newton's last step squares its tolerance, so that it ends near machine precision."""
    double = dtype == np.float64
    if tol is None:
        tol = (1e-8 if optimizer is None else 1e-6) if double else 1e-3
    if max_steps is None:
        max_steps = (
            10_000 if optimizer is not None else 500 if penalty == "total_variation" else 200
        )
    xp = namespace(tol, max_steps)
    softness = xp.asarray(1e-9 if double else 1e-5, dtype)
    return Stopping(xp.asarray(tol, dtype), xp.asarray(max_steps, np.int32), softness)
