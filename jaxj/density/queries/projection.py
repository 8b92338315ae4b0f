"""The law of functions f(X) that are linear on each simplex, when X has a `Density`.

A coordinate gives a marginal, and ψ itself gives the regions of highest density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, add_up, log_sum_exp, namespace, stop_gradient
from jaxj.density.queries.roots import invert_distribution
from jaxj.geometry import cuts
from jaxj.mesh import integrals
from jaxj.mesh.chart import Chart
from jaxj.special.integrals import J, log_J

_PAIRS_PER_BLOCK = 2**18

Corners = Float[Any, "simplices corners"]
Pairs = Int[Any, " pairs"]
Steps = tuple[Float[Any, " simplices"], Float[Any, " simplices"]]


class Projection(NamedTuple):
    """Some functions at the corners, beside `heights`, whose J is each simplex's probability."""

    heights: Corners
    fields: tuple[Corners, ...]

    @classmethod
    def of(
        cls,
        chart: Chart,
        values: Float[AnyArray, " vertices"],
        fields: Float[AnyArray, "vertices k"],
    ) -> "Projection":
        """`values` must be normalized."""
        heights = integrals.corner_heights(chart, values)
        return cls(heights, tuple(field[chart.simplices] for field in fields.T))

    def times(self, factor: Float[Any, ""] | int) -> "Projection":
        return Projection(self.heights, tuple(factor * field for field in self.fields))

    def log_prob(self, levels: Float[AnyArray, "n k"]) -> Float[Any, " n"]:
        """The joint log-density of the functions, from one slice for each."""
        xp = namespace(self, levels)
        tops = [field.max() for field in self.fields]

        def total(block: Float[Any, "b k"], row: Pairs, simplex: Pairs) -> Float[Any, " b"]:
            heights = self.heights[simplex]
            fields = [field[simplex] for field in self.fields]
            log_sizes = xp.zeros_like(heights[:, 0])
            for axis, top in enumerate(tops):
                level = block[row, axis]
                cut = cuts.slice_at_zero(fields[0] - level[:, None], level == top)
                heights = cut.carry(heights)
                fields = [cut.carry(field) for field in fields[1:]]
                row = row[cut.parent]
                log_size = xp.log(xp.where(cut.sizes > 0, cut.sizes, 1))
                log_sizes = xp.where(cut.sizes > 0, log_sizes[cut.parent] + log_size, -np.inf)
            return _log_add_up(log_sizes + log_J(heights), row, len(block))

        result = self._over_crossings(total, levels)
        return xp.where(xp.isnan(levels).any(1), np.nan, result)

    def lower_tail(self, levels: Float[AnyArray, " n"], below: Steps) -> Float[Any, " n"]:
        """The probability that the one function is at most each level. `below` is the mass of the
        simplices that lie wholly beneath a level."""
        xp = namespace(self, levels)
        (field,) = self.fields
        highest = field.max(1)

        def total(block: Float[Any, "b 1"], row: Pairs, simplex: Pairs) -> Float[Any, " b"]:
            level = block[row, 0]
            cut = cuts.part_below(field[simplex] - level[:, None])
            masses = cut.sizes * J(cut.carry(self.heights[simplex]))
            is_partial = (level < highest[simplex])[cut.parent]
            return add_up(xp.where(is_partial, masses, 0), row[cut.parent], len(block))

        ends, masses = below
        whole = xp.pad(masses, (1, 0))[xp.searchsorted(ends, levels, side="right")]
        return whole + self._over_crossings(total, levels[:, None])

    def cdf(self, levels: Float[AnyArray, " n"]) -> Float[Any, " n"]:
        """It reaches 0 and 1 exactly."""
        xp = namespace(self, levels)
        below = _cumulative(self.fields[0].max(1), J(self.heights))
        result = xp.minimum(self.lower_tail(levels, below), 1)
        result = xp.where(levels >= self.fields[0].max(), 1, result)
        return xp.where(xp.isnan(levels), np.nan, result)

    def bracket(self, p: Float[AnyArray, " n"]) -> tuple[Float[Any, " n"], ...]:
        """A level below `quantile`, a guess at it, and a level above it."""
        xp = namespace(self, p)
        (field,) = self.fields
        masses = J(self.heights)

        def by_simplex(keys: Float[Any, " simplices"]) -> Float[Any, " n"]:
            ends, totals = _cumulative(keys, masses)
            return ends[xp.minimum(xp.searchsorted(totals, p), len(ends) - 1)]

        # The tail lies between the masses of the simplices that are wholly and partly below.
        lower = by_simplex(field.min(1))
        return lower, by_simplex(field.mean(1)), xp.where(p > 0, by_simplex(field.max(1)), lower)

    def quantile(self, p: Float[AnyArray, " n"]) -> Float[Any, " n"]:
        """The least level whose lower tail is at least p."""
        xp = namespace(self, p)
        lower, guess, upper = self.bracket(p)
        wholly_below = _cumulative(self.fields[0].max(1), J(self.heights))

        def evaluate(parts: tuple[Projection, Steps], levels: Float[Any, " n"]) -> tuple[Any, Any]:
            law, below = parts
            return law.lower_tail(levels, below), xp.exp(law.log_prob(levels[:, None]))

        return invert_distribution(evaluate, (self, wholly_below), p, lower, upper, guess)

    def icdf(self, p: Float[AnyArray, " n"]) -> Float[Any, " n"]:
        """`quantile`, with each half found from its own end. NaN where p is not in [0, 1]."""
        xp = namespace(self, p)

        def from_end(unused: None, end: tuple[Any, Any]) -> tuple[None, tuple[Any]]:
            sign, tail = end
            return None, (sign * self.times(sign).quantile(tail),)

        # As a loop, the search is compiled once for both ends.
        signs = xp.array([1, -1], self.heights.dtype)
        tails = xp.stack([xp.where(p <= 0.5, p, 0), xp.where(p > 0.5, 1 - p, 0)])
        ((lower, upper),) = loops.scan(xp, from_end, None, (signs, tails))
        return xp.where((p >= 0) & (p <= 1), xp.where(p <= 0.5, lower, upper), np.nan)

    def _over_crossings(
        self, total: Callable[[Any, Pairs, Pairs], Any], levels: Float[AnyArray, "n k"]
    ) -> Float[Any, " n"]:
        """Call `total` on blocks of levels, with each pair of a level and a simplex it may cut."""
        xp = namespace(self, levels)
        count = len(self.heights)
        if xp is not np:
            pairs = xp.zeros(count, int), xp.arange(count)
            reach = 2 * stop_gradient(_max_abs(self.fields)) + 1
            finite = xp.clip(xp.nan_to_num(levels), -reach, reach)
            on_row = jax.checkpoint(lambda row: total(row[None], *pairs)[0])
            size = max(1, _PAIRS_PER_BLOCK // 64 // count)
            return loops.map_blocks(jax.vmap(on_row), finite, size)
        spans = [(field.min(1), field.max(1)) for field in self.fields]

        def on_block(block: Float[np.ndarray, "b k"]) -> Float[np.ndarray, " b"]:
            crosses: Bool[np.ndarray, "b simplices"] = np.ones((len(block), count), bool)
            for level, (lowest, highest) in zip(block.T[..., None], spans, strict=True):
                crosses &= (lowest <= level) & (level <= highest)
            return total(block, *np.divmod(np.flatnonzero(crosses), count))

        return loops.map_blocks(on_block, levels, max(1, _PAIRS_PER_BLOCK // count))


def _cumulative(keys: Float[Any, " simplices"], masses: Float[Any, " simplices"]) -> Steps:
    """The keys in order, and the mass of the simplices up to each."""
    xp = namespace(keys, masses)
    order = xp.argsort(keys)
    return keys[order], xp.cumsum(masses[order])


def _max_abs(fields: tuple[Corners, ...]) -> Float[Any, ""]:
    xp = namespace(fields)
    return xp.stack([abs(field).max() for field in fields]).max()


def _log_add_up(logs: Float[Any, " pairs"], row: Pairs, count: int) -> Float[Any, " count"]:
    """log Σ exp, for each row. JAX has one row at a time."""
    if not isinstance(logs, np.ndarray):
        return log_sum_exp(logs)[None]
    tops = np.full(count, -np.finfo(float).max)
    np.maximum.at(tops, row, logs)
    return tops + np.log(add_up(np.exp(logs - tops[row]), row, count))
