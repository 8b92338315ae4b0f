"""The `Censored` class."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxj._inputs import as_real, describe_rows
from jaxj.backend.arrays import AnyArray, ArrayLike, is_traced, library_of, to_host, with_rank
from jaxj.backend.devices import accelerator_of
from jaxj.backend.module import Module, with_fields
from jaxj.space import Space
from jaxj.space.names import Names, in_order, places_of

Ends = Float[AnyArray, "n *d"]
Window = tuple[Any, Any]


class Censored(Module):
    """Observations that are known only to lie in intervals, for `fit` and `fit_log_concave`.

    It is a pytree, and `data[rows]` picks some of its rows. Traced arrays are not checked here,
    so a fit reports their faults in its status.

    Args:
        low: The least that each value could be, or −inf. With shape (n, d) each row is a box.
        high: The greatest, or inf. Equal ends are an exact value, and a missing value is
            (−inf, inf). On a periodic axis an interval may run past the upper bound, and wraps.
        window: `(left, right)`, as numbers or arrays: the range within which a row could have been
            seen at all. None is an open end. Only the part of an interval that is in its window
            counts. Where entry times are rounded, a row that enters and has its event in one cell
            must be kept. If such rows were dropped, start each window half a unit later.

    Attributes:
        low: The lower ends.
        high: The upper ends.
        window: Its two ends, each with the shape of `low`, or None.
        space: The columns' names and units of time. Dates and durations are held in seconds.

    Examples:
        >>> Censored([1, 2, 4], [1, 3, np.inf])
        Censored(rows=3, exact=1)
    """

    low: Ends
    high: Ends
    window: tuple[Ends, Ends] | None
    space: Space = eqx.field(static=True)

    def __init__(
        self,
        low: Float[ArrayLike, "n *d"],
        high: Float[ArrayLike, "n *d"],
        *,
        window: Window | None = None,
    ) -> None:
        low, of_low = Space().adopt(low)
        high, of_high = of_low.adopt(high)
        of_low.filled_from(of_high).check_units(of_high.units)
        self.space = of_low.filled_from(of_high)
        self.low, self.high = _as_ends(low, high)
        self.window = None if window is None else _as_window(window, self.low.shape, self.space)
        if not is_traced(self.low, self.high, self.window):
            _check_ends(*jax.device_get((self.low, self.high, self.window)))

    @classmethod
    def right(
        cls, time: Float[ArrayLike, "n *d"], event: ArrayLike, *, window: Window | None = None
    ) -> "Censored":
        """Survival times. Where `event` is 0, the true time is later than the one given.

        For late entry, pass `window=(entry, None)`.

        Returns:
            `Censored` rows, for `fit` or `fit_log_concave`.
        """
        times, is_seen, space = _with_flags(time, "time", event, "event")
        high = library_of(times, is_seen).where(is_seen, times, np.inf)
        return cls._in(space, times, high, window)

    @classmethod
    def left(
        cls, value: Float[ArrayLike, "n *d"], detected: ArrayLike, *, window: Window | None = None
    ) -> "Censored":
        """Measurements. Where `detected` is 0, the true value is below the limit that is given.

        If no row is negative, `fit` ends the law at zero unless it is given `bounds`.

        Returns:
            `Censored` rows, for `fit` or `fit_log_concave`.
        """
        values, is_seen, space = _with_flags(value, "value", detected, "detected")
        low = library_of(values, is_seen).where(is_seen, values, -np.inf)
        return cls._in(space, low, values, window)

    @classmethod
    def missing(cls, x: Float[ArrayLike, "n *d"]) -> "Censored":
        """Rows with gaps. Each NaN, null or masked entry may be anything, and the rest are exact.

        Returns:
            `Censored` rows, for `fit`.

        Examples:
            >>> Censored.missing([[1, 2], [3, np.nan]])
            Censored(rows=2, exact=1)
        """
        x, space = Space().adopt(x)
        values = _as_array(x, "x")
        xp = library_of(values)
        low, high = (xp.where(xp.isnan(values), end, values) for end in (-np.inf, np.inf))
        return cls._in(space, low, high, None)

    @classmethod
    def _in(cls, space: Space, low: Ends, high: Ends, window: Window | None) -> "Censored":
        ends = None if window is None else _as_window(window, low.shape, space)
        return with_fields(cls(low, high, window=ends), space=space)

    def with_columns(self, names: Names) -> "Censored":
        """With the columns of these names, if it has them."""
        if (places := places_of(names, self.space.names)) is None:
            return self
        picked = jax.tree.map(lambda end: end[:, np.array(places)], self)
        return with_fields(picked, space=self.space.take(places))

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Any) -> "Censored":
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        window = None if self.window is None else (self.window[0][rows], self.window[1][rows])
        return self._in(self.space, self.low[rows], self.high[rows], window)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "Censored rows are not points, so they cannot be used here. Pass them to fit, "
            "default_mesh or fit_log_concave."
        )

    def __repr__(self) -> str:
        ends = self.low, self.high
        if is_traced(ends) or not all(isinstance(end, np.ndarray | jax.Array) for end in ends):
            return "Censored(...)"
        exact = np.count_nonzero(~_by_row(self.low != self.high))
        windows = "" if self.window is None else ", with windows"
        return f"Censored(rows={len(self)}, exact={exact}{windows})"


def _as_array(x: ArrayLike, name: str) -> Float[AnyArray, "..."]:
    """In NumPy, unless it is traced or on an accelerator, which a fit will then use."""
    array = as_real(x, name)
    if isinstance(x, jax.Array) and (device := accelerator_of(x)) is not None:
        return jax.device_put(array, device)
    return array if is_traced(array) else np.asarray(array)


def _as_ends(low: ArrayLike, high: ArrayLike) -> list[Ends]:
    ends = _as_array(low, "low"), _as_array(high, "high")
    shapes = {end.shape for end in ends} - {()}
    shape = max(shapes, default=())
    if len(shapes) != 1 or len(shape) > 2 or 0 in shape:
        raise ValueError(
            "low and high must have one shape, (n,) or (n, d), with at least one row, but have "
            f"{ends[0].shape} and {ends[1].shape}. Give both ends of every row."
        )
    return [library_of(end).broadcast_to(end, shape) for end in ends]


def _as_window(window: Any, shape: tuple[int, ...], space: Space) -> tuple[Ends, Ends]:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise ValueError("window must be a pair, (left, right), with None for an open end.")

    def as_end(end: Any, open_end: float) -> Ends:
        dim = shape[1] if shape[1:] else 1
        end = space.by_column(end, dim) if dim > 1 else end
        if isinstance(end, list | tuple):
            end = [open_end if entry is None else entry for entry in end]
        array = _as_array(open_end if end is None else space.read(end, dim), "window")
        if shape[1:] == (1,) and array.ndim == 1:
            array = array[:, None]
        if array.shape not in ((), (1, 1), shape[1:], shape):
            raise ValueError(
                f"Each end of window must be a number, or have the shape of low, {shape}, or of "
                f"one of its rows. One has the shape {array.shape}."
            )
        return library_of(array).broadcast_to(with_rank(array, len(shape)), shape)

    return as_end(window[0], -np.inf), as_end(window[1], np.inf)


def _with_flags(
    value: ArrayLike, name: str, flag: ArrayLike, flag_name: str
) -> tuple[Ends, Bool[AnyArray, "n *d"], Space]:
    """A traced flag that is neither 0 nor 1 makes its value NaN."""
    value, space = Space().adopt(value)
    flag = in_order(space.names, flag) if hasattr(flag, "columns") else flag
    values, flags = _as_array(value, name), _as_array(flag, flag_name)
    if values.shape != flags.shape or values.ndim == 0:
        raise ValueError(
            f"{name} and {flag_name} must be arrays of one shape, but have {values.shape} and "
            f"{flags.shape}. Give each row both."
        )
    is_miscoded = (flags != 0) & (flags != 1)
    if is_traced(values, flags):
        return library_of(values, flags).where(is_miscoded, np.nan, values), flags == 1, space
    _refuse(~np.isfinite(values), name + " has NaN or inf in {}. Drop those rows, or fill them in.")
    _refuse(
        is_miscoded,
        f"{flag_name} must be 0 or 1, but is neither in {{}}. Pass a comparison that is true where "
        f"the {name} is exact, such as status == 2 for R's coding by 1 and 2.",
    )
    return values, np.asarray(flags) == 1, space


def _check_ends(low: Ends, high: Ends, window: tuple[Ends, Ends] | None) -> None:
    _refuse(
        np.isnan(low) | np.isnan(high),
        "low or high is NaN in {}. Write an open end as -inf or inf, and a missing value as both.",
    )
    _refuse(
        low > high,
        "low is above high in {}. Swap their ends, or drop those rows. For an interval that wraps "
        "around a periodic axis, add the period to high.",
    )
    _refuse(
        (low == np.inf) | (high == -np.inf),
        "Both ends are the same infinity in {}. For an event that was never seen, make low the "
        "time of the last look.",
    )
    if window is None:
        return
    left, right = to_host(window)
    _refuse(
        ~(left < right),
        "window is NaN or empty in {}. Make left less than right, with None for an open end.",
    )
    first, last = np.maximum(low, left), np.minimum(high, right)
    _refuse(
        (first > last) | ((first == last) & (low < high)),
        "The value lies outside its window in {}, so it could not have been seen. Correct the "
        "window, or drop those rows.",
    )


def _by_row(mask: Bool[Any, "n *d"]) -> Bool[np.ndarray, " n"]:
    return mask.reshape(len(mask), -1).any(1)


def _refuse(is_bad: Bool[Any, "n *d"], message: str) -> None:
    if is_bad.any():
        raise ValueError(message.format(describe_rows(_by_row(is_bad))))
