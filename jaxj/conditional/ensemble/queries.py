"""Exact questions of the mixtures that an ensemble gives some rows, in NumPy or in JAX.

Each takes the axis, the heads of m rows, and points of the shape (m, n). Responses are offsets.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import log_sum_exp, matmul, namespace, stop_gradient
from jaxj.conditional.ensemble import pieces
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.network import FIXED_KNOTS, MOVING_KNOTS, Heads
from jaxj.conditional.ensemble.pieces import Pieces
from jaxj.conditional.ensemble.warp import Warp
from jaxj.density.law import log_of_tail, ratio_to_survivors
from jaxj.density.queries.roots import invert_distribution

Points = Float[Any, "rows points"]
Flat = Float[Any, " n"]
Rows = Int[Any, " n"]
Flags = Bool[Any, " n"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # on each segment, for moments
_FAR_RANKS = 10.0 ** -np.arange(2.5, 15, 0.5)
_LEAST_MASS = 1e-25
_LEAST_SHARE = 1e-3  # of a tail, that a difference in float32 gives to four digits
_LEAST_CELL = 1e-15  # whose square, in a derivative, float32 can hold
_NEVER = -1e30  # a log-density that adds nothing, and whose derivative is not NaN


def _flattened(points: Points) -> tuple[Rows, Flat]:
    count, each = points.shape
    return namespace(points).repeat(namespace(points).arange(count), each), points.reshape(-1)


def _log_prob(axis: Axis, heads: Heads, rows: Rows, y: Flat) -> Flat:
    xp = namespace(heads, y)

    def values_at(knots: np.ndarray, table: Any, at: Any) -> Float[Any, "parts n"]:
        which = table.shape[1] * xp.arange(len(table))[:, None] + rows[None]
        return pieces.interpolate(knots, table, which, at)

    scales = heads.scale[:, rows]
    scores = (axis.warped(y)[None] - heads.location[:, rows]) / scales
    is_held = (abs(scores) <= float(MOVING_KNOTS[-1])) & _is_within(axis, y)[None]
    moving = xp.where(is_held, values_at(MOVING_KNOTS, heads.moving, scores), _NEVER)
    moving = log_sum_exp((moving - xp.log(scales)).T)
    moving += axis.warp.log_slope(xp.where(xp.isinf(y), 0, y))
    ratios = log_sum_exp(values_at(FIXED_KNOTS, heads.fixed, axis.ranks(y)[None]).T)
    marginal = axis.marginal.log_prob(y)
    logs = xp.logaddexp(moving, ratios + xp.where(marginal == -np.inf, _NEVER, marginal))
    return xp.where(logs < _NEVER / 2, -np.inf, logs)


def _is_within(axis: Axis, y: Flat) -> Flags:
    return (y >= axis.limits[0]) & (y <= axis.limits[1])


def log_prob(axis: Axis, heads: Heads, y: Points) -> Points:
    return _log_prob(axis, heads, *_flattened(y)).reshape(y.shape)


class _Tails(NamedTuple):
    """Each row's law, and then each one's mirror image, so that both tails keep their digits."""

    axis: Axis
    heads: Heads
    location: Float[Any, "members sides"]
    scale: Float[Any, "members sides"]
    moving: Pieces
    fixed: Pieces

    @classmethod
    def of(cls, axis: Axis, heads: Heads) -> "_Tails":
        xp = namespace(heads)
        location, scale = (each.astype(axis.limits.dtype) for each in heads[:2])
        heads = heads._replace(location=location, scale=scale)
        limits = (heads.scores(limit) for limit in axis.warped(axis.limits))
        moving = Pieces.with_mirror_images(MOVING_KNOTS, heads.moving, heads.moving_masses, *limits)
        far = xp.ones(heads.fixed.shape[:2], scale.dtype)
        fixed = Pieces.with_mirror_images(FIXED_KNOTS, heads.fixed, heads.fixed_masses, -far, far)
        return cls(
            axis, heads, xp.hstack([location, -location]), xp.hstack([scale, scale]), moving, fixed
        )

    def parts(self, rows: Rows) -> tuple[Int[Any, "members n"], Int[Any, "parts n"]]:
        """Where the moving and the fixed densities of some sided rows are."""
        members, count = self.scale.shape
        places = count * namespace(self, rows).arange(members + 1)[:, None] + rows[None]
        return places[:-1], places

    def sided(self, rows: Rows, is_upper: Flags) -> tuple[Rows, Flat]:
        """The rows among those and their images, and the signs of their responses."""
        xp = namespace(self, rows)
        signs = xp.where(is_upper, -1, 1).astype(self.axis.limits.dtype)
        return rows + xp.where(is_upper, self.heads.scale.shape[1], 0), signs

    def beyond(self, rows: Rows, y: Flat, is_upper: Flags) -> Flat:
        rows, signs = self.sided(rows, is_upper)
        scores = ((signs * self.axis.warped(y))[None] - self.location[:, rows]) / self.scale[
            :, rows
        ]
        moving, fixed = self.parts(rows)
        of_fixed = self.fixed.lower_tail(fixed, self.axis.ranks(y, is_upper)[None])
        return self.moving.lower_tail(moving, scores).sum(0) + of_fixed.sum(0)

    def quantiles_of_parts(self, share: Flat, moving: Any, fixed: Any) -> tuple[Any, Any]:
        """From their own side: t for some moving densities, and u for some fixed ones."""
        location, scale = (each.reshape(-1)[moving] for each in (self.location, self.scale))
        warped = location + scale * self.moving.lower_quantile(moving, share[None])
        return warped, self.fixed.lower_quantile(fixed, share[None])


def cumulative(axis: Axis, heads: Heads, y: Points, question: str) -> Points:
    """The answer to `RealLaw._cumulative`."""
    xp = namespace(heads, y)
    rows, flat = _flattened(y)
    is_upper = xp.arange(2 * len(flat)) >= len(flat)
    sides = _Tails.of(axis, heads).beyond(xp.tile(rows, 2), xp.tile(flat, 2), is_upper)
    wanted, other = sides.reshape(2, *y.shape)[:: -1 if question.endswith("sf") else 1]
    wanted, other = wanted / (wanted + other), other / (wanted + other)
    if not question.startswith("log"):
        return wanted
    direct = xp.where(wanted == 0, -np.inf, xp.log(xp.where(wanted == 0, 1, wanted)))
    return log_of_tail(xp, direct, other)


def log_mean_density(axis: Axis, heads: Heads, y: Points, widths: Points) -> Points:
    """Over cells of these widths about y. Where a cell's mass is lost in its tail's rounding, that
    is the density at y."""
    xp = namespace(heads, y)
    (rows, flat), widths = _flattened(y), widths.reshape(-1)
    is_upper = axis.warped(flat) > 0
    reach = xp.where(is_upper, -widths, widths) / 2
    ends = xp.concatenate([flat + reach, flat - reach])
    tails = _Tails.of(axis, heads).beyond(xp.tile(rows, 2), ends, xp.tile(is_upper, 2))
    outer, inner = tails.reshape(2, -1)
    is_clear = outer - inner > _LEAST_SHARE * outer + _LEAST_CELL
    means = xp.log(xp.where(is_clear, outer - inner, 1) / xp.where(is_clear, widths, 1))
    return xp.where(is_clear, means, _log_prob(axis, heads, rows, flat)).reshape(y.shape)


def hazard(axis: Axis, heads: Heads, y: Points) -> Points:
    logs = log_prob(axis, heads, y), cumulative(axis, heads, y, "log_sf")
    return ratio_to_survivors(namespace(heads, y), *logs)


def icdf(axis: Axis, heads: Heads, p: Points) -> Points:
    """For p strictly between 0 and 1. A mixture's quantile lies among those of its parts."""
    xp = namespace(heads, p)
    tails = _Tails.of(axis, heads)
    rows, flat = _flattened(p)
    is_upper = flat > 0.5
    share = xp.where(is_upper, 1 - flat, flat)
    still = stop_gradient(tails)
    sided, signs = still.sided(rows, is_upper)
    parts = still.parts(sided)
    warped, ranks = still.quantiles_of_parts(stop_gradient(share), *parts)
    # A part whose mass has underflowed has no quantile. The last is the marginal law, which has.
    ranks = xp.where(still.fixed.totals[parts[1]] > _LEAST_MASS, ranks, ranks[-1:])
    extremes = xp.concatenate([ranks.min(0), ranks.max(0)])
    fixed = signs[None] * still.axis.at_ranks(extremes, xp.tile(is_upper, 2)).reshape(2, -1)
    moving = signs[None] * still.axis.warp.inverse(signs[None] * warped)
    masses = still.moving.totals[parts[0]]
    moving = xp.where(masses > _LEAST_MASS, moving, fixed[:1])
    lower, upper = xp.minimum(moving.min(0), fixed[0]), xp.maximum(moving.max(0), fixed[1])

    def evaluate(tails: _Tails, point: Flat, rows: Rows, is_upper: Flags) -> tuple[Flat, Flat]:
        y = xp.where(is_upper, -point, point)
        return tails.beyond(rows, y, is_upper), xp.exp(_log_prob(tails.axis, tails.heads, rows, y))

    guess = (masses * moving).sum(0) / (masses.sum(0) + _LEAST_MASS)
    found = invert_distribution(evaluate, tails, share, lower, upper, guess, rows, is_upper)
    return (signs * found).reshape(p.shape)


def sample(axis: Axis, heads: Heads, uniforms: Float[Any, "rows points 2"]) -> Points:
    """The first of each pair picks a density, and the second a quantile of it."""
    xp = namespace(heads, uniforms)
    tails = _Tails.of(axis, heads)
    members = len(heads.scale)
    (rows, picker), (_, flat) = (_flattened(uniforms[..., k]) for k in range(2))
    is_upper = flat > 0.5
    rows, signs = tails.sided(rows, is_upper)
    masses = xp.concatenate([tails.moving.totals, tails.fixed.totals]).reshape(2 * members + 1, -1)
    running = xp.cumsum(masses, 0)[:, rows]
    part = (running[:-1] < (picker * running[-1])[None]).sum(0)
    parts = xp.minimum(part, members - 1), xp.maximum(part - members, 0)
    places = ((masses.shape[1] * each + rows)[None] for each in parts)
    (warped,), (ranks,) = tails.quantiles_of_parts(xp.minimum(flat, 1 - flat), *places)
    moving = xp.clip(axis.warp.inverse(signs * warped), *axis.limits)
    return xp.where(part < members, moving, axis.at_ranks(ranks, is_upper)).reshape(
        uniforms.shape[:2]
    )


class Rule(NamedTuple):
    """Gauss's rule for the marginal law, between its vertices, the knots and some far quantiles."""

    nodes: Float[Any, " nodes"]
    masses: Float[Any, " nodes"]
    interpolation: Float[Any, "knots nodes"]

    @classmethod
    def of(cls, axis: Axis, vertices: Float[np.ndarray, " vertices"]) -> "Rule":
        ranks = np.tile(np.append(FIXED_KNOTS[FIXED_KNOTS < 0.51], _FAR_RANKS).clip(1e-15), 2)
        edges = np.union1d(vertices, axis.at_ranks(ranks, np.arange(len(ranks)) < len(ranks) / 2))
        halves = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        masses = (halves * _WEIGHTS).ravel() * np.exp(axis.marginal.log_prob(nodes))
        hats = [
            np.interp(axis.ranks(nodes), FIXED_KNOTS, each) for each in np.eye(len(FIXED_KNOTS))
        ]
        return cls(nodes, masses, np.array(hats))


def moments(axis: Axis, heads: Heads, rule: Rule) -> Float[Any, "rows 2"]:
    """The mean and the variance. A moving segment has its exact mass, and Gauss's rule within."""
    xp = namespace(heads, rule)
    location, scale, moving, fixed, of_segments, _ = heads
    dtype = moving.dtype  # which is enough for the weights, and far faster
    limits = (heads.scores(limit).astype(dtype) for limit in axis.warped(axis.limits))
    segments = pieces.between(MOVING_KNOTS, moving, *limits)
    along = ((1 + _NODES) / 2).astype(dtype)[:, None, None, None]
    scores, logs = (
        (1 - along) * each[None, ..., 0] + along * each[None, ..., 1] for each in segments
    )
    weights = xp.exp(logs - stop_gradient(logs.max(0))[None])
    weights *= _WEIGHTS.astype(dtype)[:, None, None, None]
    weights *= (of_segments / weights.sum(0))[None]
    warp = Warp(*(each.astype(dtype) for each in axis.warp))
    places = warp.inverse(location[None, ..., None] + scale[None, ..., None] * scores)
    hats = rule.interpolation.astype(dtype)
    masses = sum(xp.exp(matmul(each, hats)) for each in fixed) * rule.masses[None]

    def mean_of(moving: Any, fixed: Any) -> Float[Any, " rows"]:
        total = weights.sum((0, 1, 3)) + masses.sum(1)
        return ((weights * moving).sum((0, 1, 3)) + (masses * fixed).sum(1)) / total

    mean = mean_of(places, rule.nodes[None])
    squares = (places - mean[None, None, :, None]) ** 2, (rule.nodes[None] - mean[:, None]) ** 2
    return xp.stack([mean, mean_of(*squares)], -1)
