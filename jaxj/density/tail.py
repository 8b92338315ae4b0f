"""The tail of a default fit: a broad law, mixed in with a small weight, that outlasts the mesh.

The law is (1 − ε) exp ψ + ε g, where g is a product of one law for each column. So marginals,
conditionals and boxes of the whole are each a sum of two terms.

A column's law is log-linear between knots in u = ± log(1 + |x − centre| / scale). In x that is a
power of the distance on each stretch, and J gives its masses and moments exactly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, namespace
from jaxj.density.queries.line import lower_quantile
from jaxj.mesh.chart import Chart
from jaxj.mesh.segments import Row, Segments
from jaxj.statistics.kronecker import kronecker

Scalar = Float[Any, ""]

_POINTS = 2**13  # of the rule that stands for g in regions and the entropy
_CERTAIN = 1e4  # log odds at which the other part counts for nothing, and nothing is infinite


class Tail(NamedTuple):
    """As a law holds it: concrete, in float64, and in the user's coordinates.

    Attributes:
        log_odds: log ε − log(1 − ε).
        limits: The ends of each column's law, infinite on an open side.
        centres: Where u is zero.
        scales: The distance from there within which u is about linear in x.
        knots: In u, in order. Zero is one of them.
        values: The log-density of u there.
    """

    log_odds: Float[np.ndarray, ""]
    limits: Float[np.ndarray, "2 d"]
    centres: Float[np.ndarray, " d"]
    scales: Float[np.ndarray, " d"]
    knots: Float[np.ndarray, "d knots"]
    values: Float[np.ndarray, "d knots"]

    def on(self, chart: Chart | None = None) -> "Product":
        """In offsets from a mesh's origin, which keep their digits in float32."""

        def column(axis: int) -> Column:
            places = np.append(self.centres[axis], self.limits[:, axis])
            offsets = places if chart is None else chart.offsets(places, axis)
            shape = self.scales[axis], self.knots[axis], self.values[axis]
            return Column(offsets[0], offsets[1:], *shape)

        log_shares = -np.logaddexp(0, np.array([1, -1]) * self.log_odds)
        return Product(log_shares, self.limits, tuple(map(column, range(len(self.centres)))))

    def given(self, axis: int, value: float, log_body: float) -> "Tail | None":
        """Of the other columns, by Bayes' rule, or None if this one cannot have that value.

        `log_body` is the marginal log-density there under exp ψ.
        """
        (own,) = self.on().columns[axis].log_prob(np.array([value]))
        if not own > -np.inf:
            return None
        log_odds = np.asarray(min(self.log_odds + own - log_body, _CERTAIN))
        others = [other for other in range(len(self.centres)) if other != axis]
        return self.take(others)._replace(log_odds=log_odds)

    def take(self, axes: list[int]) -> "Tail":
        return Tail(self.log_odds, self.limits[:, axes], *(part[axes] for part in self[2:]))

    def shifted(self, step: Float[np.ndarray, " d"]) -> "Tail":
        return self._replace(limits=self.limits + step, centres=self.centres + step)


class Column(NamedTuple):
    """One factor of g. Points may have any shape."""

    centre: Scalar
    ends: Float[Any, " 2"]
    scale: Scalar
    knots: Float[Any, " knots"]
    values: Float[Any, " knots"]

    def mirrored(self) -> "Column":
        return Column(
            -self.centre, -self.ends[::-1], self.scale, -self.knots[::-1], self.values[::-1]
        )

    def log_prob(self, t: Row) -> Row:
        xp = namespace(self, t)
        u = self._stretched(t)
        logs = xp.interp(u, self.knots, self.values) - abs(u) - xp.log(self.scale)
        return xp.where((t < self.ends[0]) | (t > self.ends[1]) | xp.isinf(t), -np.inf, logs)

    def lower_tail(self, t: Row) -> Row:
        return self._segments().lower_tail(self._stretched(t))

    def log_lower_tail(self, t: Row) -> Row:
        return self._segments().log_lower_tail(self._stretched(t))

    def mass_between(self, lower: Row, upper: Row) -> Row:
        return self._segments().mass_between(self._stretched(lower), self._stretched(upper))

    def lower_quantile(self, p: Row) -> Row:
        xp = namespace(self, p)
        u = lower_quantile(self._segments(), p)
        return xp.clip(self.centre + self.scale * xp.sign(u) * xp.expm1(abs(u)), *self.ends)

    def icdf(self, p: Row) -> Row:
        """Each half from its own end."""
        xp = namespace(self, p)
        beyond = xp.minimum(p, 1 - p)
        halves = self.lower_quantile(beyond), -self.mirrored().lower_quantile(beyond)
        return xp.where(p <= 0.5, *halves)

    def mean_and_variance(self) -> tuple[Scalar, Scalar]:
        """On each side, x is linear in exp |u|."""
        xp = namespace(self)
        signs = xp.sign(self.knots[1:] + self.knots[:-1])
        zeroth, first, second = (self._segments(power).masses() for power in range(3))
        shift = (signs * (first - self.scale * zeroth)).sum()
        square = (second - 2 * self.scale * first + self.scale**2 * zeroth).sum()
        return self.centre + shift, square - shift**2

    def integrated_cdf(self, t: Row) -> Row:
        """The mean of max(t − X, 0)."""
        xp = namespace(self, t)
        u = self._stretched(t)

        def distances(segments: Segments) -> Row:
            return segments.mass_between(0 * u, u) - segments.lower_tail(xp.minimum(u, 0))

        below = distances(self._segments(1)) - self.scale * distances(self._segments())
        mass = self.lower_tail(t)
        return xp.where(mass == 0, 0, t - self.centre) * mass - below

    def _stretched(self, t: Row) -> Row:
        xp = namespace(self, t)
        is_below, is_above = t <= self.ends[0], t >= self.ends[1]
        gaps = xp.where(is_below | is_above, 0, t - self.centre)
        # The ratio to the scale could overflow, and `abs` has the wrong slope at zero.
        sizes = xp.log(xp.where(gaps < 0, -gaps, gaps) + self.scale) - xp.log(self.scale)
        u = xp.where(gaps < 0, -sizes, sizes)
        return xp.where(is_below, self.knots[0], xp.where(is_above, self.knots[-1], u))

    def _segments(self, power: int = 0) -> Segments:
        """The density of u, times this power of scale · exp |u|."""
        xp = namespace(self)
        values = self.values + power * (abs(self.knots) + xp.log(self.scale))
        return Segments(*(xp.stack([each[:-1], each[1:]], 1) for each in (self.knots, values)))


class Product(NamedTuple):
    """A tail as the questions on a mesh take it.

    Attributes:
        log_shares: log(1 − ε) and log ε.
        limits: As for `Tail`.
        columns: The factors of g.
    """

    log_shares: Float[Any, " 2"]
    limits: Float[Any, "2 d"]
    columns: tuple[Column, ...]

    def take(self, axes: Sequence[int]) -> "Product":
        columns = tuple(self.columns[axis] for axis in axes)
        return Product(self.log_shares, self.limits[:, np.array(axes)], columns)

    def log_prob(self, offsets: Float[AnyArray, "*batch d"]) -> Float[Any, "*batch"]:
        """Of g."""
        return sum(each.log_prob(offsets[..., axis]) for axis, each in enumerate(self.columns))

    def mixed(self, of_body: Any, of_tail: Any) -> Any:
        """A probability or a mean under the whole law, from those under exp ψ and under g."""
        body, tail = namespace(self).exp(self.log_shares)
        return (body * of_body + tail * of_tail) / (body + tail)

    def log_mixed(self, of_body: Any, of_tail: Any) -> Any:
        """The same, in logarithms."""
        xp = namespace(self, of_body, of_tail)
        is_none = (of_body == -np.inf) & (of_tail == -np.inf)  # where the slope would be NaN
        body, tail = self.log_shares
        total = xp.logaddexp(body + of_body, tail + xp.where(is_none, 0, of_tail))
        return xp.where(is_none, -np.inf, total)

    def at_shares(self, shares: Float[AnyArray, "d *batch"]) -> Float[Any, "*batch d"]:
        """The points whose coordinates are these quantiles."""
        pairs = zip(self.columns, shares, strict=True)
        return namespace(self, shares).stack([column.icdf(p) for column, p in pairs], -1)

    def rule(self) -> tuple[Float[Any, "points d"], Float[Any, " points"]]:
        """Points that stand for ε g, crowded toward its ends, and the logs of their masses."""
        xp = namespace(self)
        dtype = self.log_shares.dtype
        even = kronecker(_POINTS, len(self.columns))
        weights = (even * (1 - even)).prod(0)
        least = float(np.finfo(dtype).eps)
        shares = (even**2 * (3 - 2 * even)).clip(least, 1 - least)
        log_weights = np.log(weights / weights.sum()).astype(dtype)
        return self.at_shares(xp.asarray(shares, dtype)), self.log_shares[1] + log_weights
