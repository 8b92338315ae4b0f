"""Censored rows as the estimators see them: weighted boxes, each within its window."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj._inputs import as_real, describe_rows
from jaxj.backend.arrays import ArrayLike, is_traced, library_of, namespace, stop_gradient, to_host
from jaxj.data.censored import Censored
from jaxj.data.weights import WeightSums
from jaxj.geometry import seams

Table = Float[Any, "n d"]

# JAX remembers an array by its identity, in the precision of its first use. So trace only copies.
EVERYWHERE = np.array([[-np.inf], [np.inf]])

_STOPPED_PER_LATER = 9  # rows. Cutting the cell there then misplaces at most a tenth of its rows


class Boxes(NamedTuple):
    """Whatever is not traced is NumPy, in float64. The window is None if none has a finite end."""

    low: Table
    high: Table
    window: tuple[Table, Table] | None
    weights: Float[Any, " n"]

    @classmethod
    def of(cls, data: Censored, weights: ArrayLike | None) -> "Boxes":
        """Raises an error for concrete weights that cannot be used."""
        count = len(data)
        column = np.ones(count) if weights is None else as_real(weights, "weights")
        if column.shape != (count,):
            raise ValueError(
                f"weights must have one entry per row of x, shape {(count,)}, but has shape "
                f"{column.shape}."
            )
        if not is_traced(column):
            column = to_host(column)
            _check_weights(column)
        ends = jax.tree.map(lambda end: end.reshape(count, -1), (data.low, data.high, data.window))
        low, high, window = ends if is_traced(ends) else to_host(ends)
        if not is_traced(window) and window is not None and np.isinf(window).all():
            window = None
        return cls(low, high, window, column).within_windows()

    @property
    def dim(self) -> int:
        return self.low.shape[1]

    @property
    def ends(self) -> list[Table]:
        return [self.low, self.high, *(self.window or ())]

    @property
    def is_exact(self) -> Bool[Any, "n d"]:
        return self.low == self.high

    @property
    def are_points(self) -> bool:
        """Whether they are known to be an ordinary sample."""
        if self.window is not None or is_traced(self.ends):
            return False
        is_counted = slice(None) if is_traced(self.weights) else self.weights > 0
        return bool(self.is_exact[is_counted].all())

    @property
    def is_open(self) -> Bool[Any, "2 n d"]:
        """Whether each lower and each upper end says no more than the row's window does."""
        left, right = self.window or (-np.inf, np.inf)
        is_interval = ~self.is_exact
        sides = is_interval & (self.low <= left), is_interval & (self.high >= right)
        return library_of(*sides).stack(sides)

    @property
    def size(self) -> Float[Any, ""]:
        """How many observations the weights make them."""
        return self.weight_sums().sample_size()[()]

    def weight_sums(self) -> WeightSums:
        return WeightSums.of(namespace(self.weights), self.weights)

    def known_weights(self) -> Float[Any, " n"]:
        """Ones in place of traced weights if the ends are concrete, so that they can stay so."""
        is_hidden = is_traced(self.weights) and not is_traced(self.ends)
        return np.ones(len(self.low)) if is_hidden else self.weights

    def study_ends(self) -> Float[Any, "2 d"]:
        """Where observation stopped for nearly all the rows that were still unseen, on each side
        of each column: a least limit of detection, or the end of a study. Else it is infinite."""
        xp, counts = namespace(self.ends), self.known_weights()

        def first(ends: Float[Any, " n"], is_exact: Bool[Any, " n"]) -> Float[Any, ""]:
            order = xp.argsort(ends)
            ends, weights = ends[order], xp.asarray(counts)[order]
            stopped = xp.where(is_exact[order] | xp.isinf(ends), 0, weights)
            start, stop = (xp.searchsorted(ends, ends, side) for side in ("left", "right"))
            onward, censored = (
                xp.append(each[::-1].cumsum()[::-1], 0) for each in (weights, stopped)
            )
            here = censored[start] - censored[stop]
            return xp.where(here > _STOPPED_PER_LATER * onward[stop], ends, np.inf).min()

        columns = zip(self.low.T, self.high.T, self.is_exact.T, strict=True)
        pairs = [(-first(-high, flags), first(low, flags)) for low, high, flags in columns]
        return stop_gradient(xp.asarray(pairs).T)

    def is_point(self) -> Bool[Any, " n"]:
        """Whether each row is exact and has no window, and no end of the study cuts its cell."""
        is_plain = self.is_exact & (self.low[None] != self.study_ends()[:, None]).all(0)
        for end in self.window or ():
            is_plain &= namespace(end).isinf(end)
        return is_plain.all(1)

    def on(self, limits: Float[Any, "2 d"], periodic: tuple[bool, ...]) -> "Boxes":
        """On a support with these limits. A window that reaches one is open there, and on a
        periodic axis each interval starts within the period."""
        xp = namespace(self.ends, limits)
        lower, upper = limits[:, None]
        wraps = np.array(periodic)[None]
        low, high, window, weights = self
        if any(periodic):
            low = xp.where(wraps & xp.isinf(low), lower, low)
            start = xp.where(wraps, seams.wrap(low, lower, upper), low)
            shifts = xp.where(wraps, start, 0) - xp.where(wraps, low, 0)
            high = xp.where(xp.isinf(high), xp.where(wraps, upper, high), high + shifts)
            low, high = start, xp.where(self.is_exact, start, high)
            window = window and (window[0] + shifts, window[1] + shifts)
        if window is not None:
            left, right = (
                xp.where(~wraps & (is_past | xp.isclose(end, limit, 1e-13, 0)), beyond, end)
                for end, is_past, limit, beyond in [
                    (window[0], window[0] < lower, lower, -np.inf),
                    (window[1], window[1] > upper, upper, np.inf),
                ]
            )
            window = None if xp is np and np.isinf([left, right]).all() else (left, right)
        return Boxes(low, high, window, weights)

    def within_windows(self) -> "Boxes":
        return self if self.window is None else self._within(*self.window)

    def check_bounds(self, limits: Float[np.ndarray, "2 d"]) -> None:
        """Raises an error for rows that are outside them."""
        inside = self._within(*limits[:, None])
        is_lost = (inside.low > inside.high) | (inside.is_exact & ~self.is_exact)
        if (mask := is_lost.any(1) & (self.weights > 0)).any():
            raise ValueError(
                f"x is outside bounds in {describe_rows(mask)}. Drop those rows, or widen the "
                "bounds."
            )

    def opened_at(self, vertices: Float[Any, "vertices d"]) -> "Boxes":
        """An interval that reaches the side of a mesh says no more than an open one."""
        xp = namespace(self.ends, vertices)
        low = xp.where(~self.is_exact & (self.low <= vertices.min(0)[None]), -np.inf, self.low)
        high = xp.where(~self.is_exact & (self.high >= vertices.max(0)[None]), np.inf, self.high)
        return self._replace(low=low, high=high)

    def take(self, rows: Any) -> "Boxes":
        return jax.tree.map(lambda part: part[rows], self)

    def counted(self) -> "Boxes":
        """The rows that have weight, if that is known."""
        return self if is_traced(self.weights) else self.take(self.weights > 0)

    def merged(self, group: Int[np.ndarray, " n"]) -> "Boxes":
        """One row for each group, with the group's weight and its mean ends."""
        totals = np.bincount(group, self.weights)
        shares = self.weights / totals[group]

        def mean(table: Table) -> Table:
            return np.column_stack([np.bincount(group, shares * column) for column in table.T])

        window = None if self.window is None else (mean(self.window[0]), mean(self.window[1]))
        return Boxes(mean(self.low), mean(self.high), window, totals)

    def finite_range(self) -> Float[Any, "2 d"]:
        """The first and the last finite end, among the rows that have weight."""
        xp = namespace(self)
        ends = xp.concatenate([self.low, self.high])
        counts = xp.isfinite(ends) & (xp.tile(self.weights, 2) > 0)[:, None]
        first = xp.where(counts, ends, np.inf).min(0)
        return xp.stack([first, xp.where(counts, ends, -np.inf).max(0)])

    def observed_range(self) -> Float[Any, "2 d"]:
        """The same, but infinite on a side where none of them is open."""
        xp = namespace(self)
        return xp.where(self.is_half_open().any(1), self.finite_range(), EVERYWHERE.copy())

    def is_half_open(self) -> Bool[Any, "2 n d"]:
        """Whether each value that has weight is open on that side alone."""
        is_open = namespace(self).isinf(library_of(*self.ends).stack([self.low, self.high]))
        return is_open & ~is_open[::-1] & (self.weights > 0)[None, :, None]

    def overshoots(self) -> Float[Any, "2 d"]:
        """About how far open rows lie past their finite end, on each side.

        For a constant hazard that is the time at risk over the number of events, and so it is far
        where events are rare. Time is counted from the other rows' mean.
        """
        xp = namespace(self)
        weights = self.weights[:, None]

        def total(counts: Bool[Any, "n d"], amounts: Any) -> Float[Any, " d"]:
            return (weights * xp.where(counts & (weights > 0), amounts, 0)).sum(0)

        def above(low: Table, high: Table) -> Float[Any, " d"]:
            is_closed = xp.isfinite(high)
            events = total(is_closed, 1)
            start = total(is_closed, high) / events
            return total(~is_closed & (low > start[None]), low - start[None]) / events

        return xp.stack([above(-self.high, -self.low), above(self.low, self.high)])

    def centre_and_spread(self) -> tuple[Float[Any, " d"], Float[Any, " d"]]:
        """The mean and the deviation of the ends, as a first idea of where the law is."""
        xp = namespace(self)
        below, above = self.overshoots()
        low = xp.where(xp.isinf(self.low), self.high - below[None], self.low)
        high = xp.where(xp.isinf(self.high), self.low + above[None], self.high)
        ends = xp.concatenate([low, high])
        weights = xp.where(xp.isfinite(ends), xp.tile(self.weights, 2)[:, None], 0)
        ends = xp.where(weights > 0, ends, 0)
        shares = weights / weights.sum(0, keepdims=True)
        centre = (shares * ends).sum(0)
        gaps = xp.where(weights > 0, ends - centre[None], 0)
        unit = abs(gaps).max(0)  # kept apart, since its square may overflow
        return centre, unit * (shares * (gaps / unit[None]) ** 2).sum(0) ** 0.5

    def is_informative(self) -> Bool[Any, " d"]:
        """Along each axis, whether the rows disagree. Where every row allows the same stretch or
        the same exact value, the likelihood rises without end as the mass crowds into that."""
        xp = namespace(self)
        is_counted = (self.weights > 0)[:, None]
        greatest_low = xp.where(is_counted, self.low, -np.inf).max(0)
        least_high = xp.where(is_counted, self.high, np.inf).min(0)
        touch = (greatest_low == least_high) & ~(is_counted & self.is_exact).any(0)
        others = [xp.isfinite(end) & (end != least_high[None]) for end in (self.low, self.high)]
        has_a_scale = (is_counted & (others[0] | others[1])).any(0)
        return (greatest_low > least_high) | (touch & has_a_scale)

    def check_informative(self) -> None:
        if (is_informative := self.is_informative()).all():
            return
        axis = int(is_informative.argmin())
        rows = self.counted()
        where = f" in column {axis}" if self.dim > 1 else ""
        if rows.is_open[:, :, axis].all():
            raise ValueError(
                f"x has no finite information{where}: it is open at both ends, or fills its "
                f"window, in {describe_rows(self.weights > 0)}. Supply rows that bound a value."
            )
        raise ValueError(
            f"x has too little information{where}: the range from {rows.low[:, axis].max():.6g} to "
            f"{rows.high[:, axis].min():.6g} is allowed by {describe_rows(self.weights > 0)}, so "
            "the likelihood has no maximum. Supply rows that rule each other out, such as events."
        )

    def _within(self, left: Table, right: Table) -> "Boxes":
        xp = namespace(self.ends, left, right)
        low = xp.where(self.low < left, left, self.low)
        high = xp.where(self.high > right, right, self.high)
        return self._replace(low=low, high=high)


def _check_weights(weights: Float[np.ndarray, " n"]) -> None:
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"weights is negative, NaN or inf in {describe_rows(is_bad)}. Make every weight finite "
            "and at least zero."
        )
    with np.errstate(all="ignore"):
        sums = WeightSums.of(np, weights)
    sums.check()
    sums.check_size()
