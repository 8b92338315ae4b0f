"""The likelihood of rows under one member, as a ratio to that under the marginal law."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxj.conditional.ensemble import network, pieces
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.network import FIXED_KNOTS, MOVING_KNOTS, Heads, Parameters, Start

_NARROW = 1e-5  # of the marginal mass, in an interval whose ends float32 could not tell apart
_LEAST_MASS = 1e-30

Ends = Float[np.ndarray, "2 rows"]


class Span(NamedTuple):
    """An interval of each row's response, in both coordinates."""

    warped: Float[Any, "rows 2"]
    ranks: Float[Any, "rows 2"]

    @classmethod
    def of(cls, axis: Axis, ends: Ends) -> "Span":
        ranks = axis.ranks(ends.ravel()).reshape(ends.shape)
        ranks[0] = np.minimum(ranks[0], 1 - _NARROW / 2)
        ranks[1] = np.maximum(ranks[1], ranks[0] + _NARROW / 2)
        return cls(axis.warped(np.clip(ends, *axis.limits)).T, ranks.T)

    def log_ratios(self, heads: Heads) -> Float[Array, " rows"]:
        lower, upper = (heads.scores(end) for end in self.warped.T)
        mass = pieces.mass_between(MOVING_KNOTS, heads.moving, lower, upper)
        mass += pieces.mass_between(FIXED_KNOTS, heads.fixed, *self.ranks.T)
        return jnp.log(mass + _LEAST_MASS) - jnp.log(self.ranks[:, 1] - self.ranks[:, 0])


class Targets(NamedTuple):
    """Rows as a compiled program takes them. A kind of term that no row needs is None.

    Attributes:
        warped: t of a point.
        ranks: Its u.
        log_slopes: log dt/du there.
        is_point: Whether the row counts by that point, or else by its interval.
    """

    warped: Float[Any, " rows"]
    ranks: Float[Any, " rows"]
    log_slopes: Float[Any, " rows"]
    is_point: Bool[Any, " rows"]
    intervals: Span | None
    windows: Span | None

    @classmethod
    def of(
        cls,
        axis: Axis,
        cells: Ends,
        is_filled: Bool[np.ndarray, " rows"],
        is_recorded: Bool[np.ndarray, " rows"],
        windows: Ends | None,
        narrow: tuple[float, float],
        rng: np.random.Generator,
    ) -> "Targets":
        """A row `is_recorded` if its cell is from rounding alone. It then counts by a point within
        that, if the cell's widths in t and in u are under those that are `narrow`."""
        intervals = Span.of(axis, cells)
        widths = np.hstack([np.diff(each) for each in intervals])
        is_narrow = (widths[:, 1] < _NARROW) | (is_recorded & (widths < narrow).all(1))
        is_finite = np.isfinite(cells).all(0)
        is_point = (is_filled | is_narrow) & is_finite
        low, high = np.clip(np.where(is_finite, cells, 0), *axis.limits)
        points = low + (high - low) * rng.random(len(low))
        log_slopes = axis.warp.log_slope(points) - axis.marginal.log_prob(points).clip(-1e4)
        spans = intervals, None if windows is None else Span.of(axis, windows)
        return cls(axis.warped(points), axis.ranks(points), log_slopes, is_point, *spans)

    def log_ratios(
        self,
        parameters: Parameters,
        start: Start,
        limits: Float[Array, " 2"],
        features: Float[Array, "rows features"],
        centres: Float[Array, " rows"],
    ) -> Float[Array, " rows"]:
        heads = network.heads(parameters, start, limits, features, centres)
        scores = heads.scores(self.warped)
        moving = _at(MOVING_KNOTS, heads.moving, scores) - jnp.log(heads.scale) + self.log_slopes
        moving = jnp.where(abs(scores) <= float(MOVING_KNOTS[-1]), moving, -1e4)
        logs = jnp.logaddexp(moving, _at(FIXED_KNOTS, heads.fixed, self.ranks))
        if self.intervals is not None:
            logs = jnp.where(self.is_point, logs, self.intervals.log_ratios(heads))
        return logs if self.windows is None else logs - self.windows.log_ratios(heads)

    def take(self, index: Any) -> "Targets":
        return jax.tree.map(lambda part: part[index], self)


def _at(
    knots: Float[np.ndarray, " knots"],
    values: Float[Array, "rows knots"],
    at: Float[Array, " rows"],
) -> Float[Array, " rows"]:
    """`pieces.interpolate` as a sum over the segments, whose gradient needs no scatter."""
    left, lengths = (each[None].astype(values.dtype) for each in (knots[:-1], np.diff(knots)))
    passed = jnp.clip((at[:, None] - left) / lengths, 0, 1)
    return values[:, 0] + (passed * jnp.diff(values)).sum(1)
