"""Turning what users pass into arrays, with errors that say what to change."""

import datetime
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact

from jaxj._geodata import coordinates
from jaxj.backend.arrays import AnyArray, ArrayLike, is_traced, suits_numpy, widened

TIME_TYPES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


def as_numbers(x: ArrayLike, name: str) -> Inexact[AnyArray, "..."]:
    """A real or complex array. Host data stays on the host, so that float64 keeps its digits."""
    if type(x).__name__ == "CensoredData":  # by name, since scipy.stats is slow to import
        raise TypeError(
            f"{name} is a scipy.stats.CensoredData, which has no public access to its values. Pass "
            "the same arrays as jaxj.Censored(low, high), jaxj.Censored.right(time, event) or "
            "jaxj.Censored.left(value, detected). Those flags are 1 where a value is exact."
        )
    x = coordinates(x)
    if isinstance(x, np.ma.MaskedArray):
        x = np.where(x.mask, np.nan, x.data)
    if isinstance(x, Array):
        array: AnyArray = x
    elif isinstance(x, list | tuple) and is_traced(x):
        array = jnp.asarray(x)
    else:
        array = np.asarray(x)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    if _holds_times(array):
        raise TypeError(
            f"{name} holds dates or durations. Convert them to a number of seconds or days."
        )
    if array.dtype == object:
        array = np.frompyfunc(_missing_as_nan, 1, 1)(array, out=np.empty(array.shape, object))
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold only numbers: {error}. Drop or convert the other columns. To fit "
            "categories, use fit_table."
        ) from error


def _holds_times(array: AnyArray) -> bool:
    if array.dtype == object:
        return any(isinstance(entry, TIME_TYPES) for entry in array.ravel())
    return array.dtype.kind in "mM"


def _missing_as_nan(entry: object) -> object:
    """`pandas.NA` is known by name, since pandas may not be installed."""
    return np.nan if type(entry).__name__ == "NAType" else entry


def as_real(x: ArrayLike, name: str) -> Float[AnyArray, "..."]:
    """An array of float32 or wider, in NumPy if it suits that."""
    array = as_numbers(x, name)
    if suits_numpy(array):
        array = np.asarray(array)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but is complex. Pass its real part.")
    return widened(array)


def as_points(x: ArrayLike, dim: int, name: str = "x") -> Float[AnyArray, "*batch d"]:
    """Points with their coordinates last. In one dimension that axis may be left out."""
    points = as_real(x, name)
    if dim == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (dim,):
        transposed = points.shape[:1] == (dim,)
        advice = "Pass its transpose." if transposed else "Put the coordinates last."
        raise ValueError(
            f"{name} must have shape (..., {dim}), but has shape {points.shape}. {advice}"
        )
    return points


def as_shape(sample_shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(np.atleast_1d(sample_shape).tolist())


def describe_rows(mask: Bool[Any, " n"], noun: str = "rows") -> str:
    """How many entries are flagged, and which is first, for an error message."""
    return f"{mask.sum()} of {len(mask)} {noun}, first at index {mask.argmax()}"


def check_number(value: Any, name: str, wanted: str = "a finite number ≥ 0") -> None:
    """A traced value can be checked only for its shape."""
    array = value if is_traced(value) else np.asarray(value)
    is_number = array.ndim == 0 and array.dtype.kind in "iuf"
    if not is_number or not (is_traced(value) or 0 <= np.asarray(value) < np.inf):
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}, but is {value!r}.")


def check_level(level: Any) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")


def check_effective_size(effective_size: Any) -> None:
    if effective_size is not None:
        check_number(effective_size, "effective_size", "a finite number above 1")
        if not is_traced(effective_size) and effective_size <= 1:
            raise ValueError(f"effective_size must be above 1, but is {effective_size!r}.")
