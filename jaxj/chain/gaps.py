"""Rows with a gap before an observed column, which is integrated out by importance sampling.

Half of a row's particles fill each gap from its own link, which knows only the earlier columns.
The other half take their numbers from the copula, which knows the later ones too. Each is weighted
as a draw from the mixture of the two, so a poor copula costs at most half.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, ndtri

from jaxj.chain import copula
from jaxj.chain.chain import Chain
from jaxj.chain.links import Inputs, NumberLink
from jaxj.conditional.ensemble import queries
from jaxj.statistics.normal import Normal

# A row's particles are doubled from the first number until they are worth the second, or reach the
# third.
FIRST, WORTH, MOST = 32, 24, 1024
_AT_ONCE = 2**17  # particles, which bounds the memory
_POOL = 512  # draws for one row, that share their particles

Table = Float[np.ndarray, "rows columns"]
Index = Int[np.ndarray, " rows"]


class _Particles(NamedTuple):
    """For each row and particle, up to each column.

    Attributes:
        rows: Filled as far as the last observed column.
        log_odds: Of the filled values under the chain, against the mixture that drew them.
        log_likelihoods: Of the observed values, from the first gap on.
    """

    rows: Float[np.ndarray, "rows particles columns"]
    log_odds: Float[np.ndarray, "rows particles columns"]
    log_likelihoods: Float[np.ndarray, "rows particles columns"]

    @property
    def log_weights(self) -> Float[np.ndarray, "rows particles"]:
        return self.log_odds[..., -1] + self.log_likelihoods[..., -1]


def need_particles(rows: Table) -> Bool[np.ndarray, " rows"]:
    is_gap = np.isnan(rows)
    return (is_gap[:, :-1] & ~is_gap[:, 1:]).any(1)


def later_parts(chain: Chain, guide: Normal, dtype: np.dtype, rows: Table) -> Table:
    """Each observed column's log-density given the observed ones before it, past the first gap.

    Every row gets the same uniform numbers, so its score depends on nothing but itself.
    """
    totals = np.full((2, *rows.shape), -np.inf)
    for block in _blocks(len(rows), MOST):
        for active, found in _rounds(chain, guide, dtype, rows[block], None, 1):
            sums = logsumexp([found.log_odds + found.log_likelihoods, found.log_odds], 2)
            totals[:, block[active]] = np.logaddexp(totals[:, block[active]], sums)
    is_seen = ~np.isnan(rows)
    last_seen = np.maximum.accumulate(np.where(is_seen, np.arange(1, rows.shape[1] + 1), 0), 1)
    running = np.take_along_axis(np.pad(totals[0] - totals[1], [(0, 0), (1, 0)]), last_seen, 1)
    return np.diff(running, prepend=0)


def draws(
    chain: Chain, guide: Normal, dtype: np.dtype, rows: Table, each: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "rows each columns"], Float[np.ndarray, " rows"]]:
    """Filled as far as the last observed column, and how many independent draws they are worth."""
    pools = math.ceil(each / _POOL)
    size = math.ceil(each / pools)
    repeated = np.repeat(rows, pools, 0)
    picked, worth = np.empty((len(repeated), size, rows.shape[1])), np.empty(len(repeated))
    for block in _blocks(len(repeated), _sizes(size)[2]):
        gathered: list[list[tuple[Table, np.ndarray]]] = [[] for _ in block]
        for active, found in _rounds(chain, guide, dtype, repeated[block], rng, size):
            for row, filled, logs in zip(active, found.rows, found.log_weights, strict=True):
                gathered[row].append((filled, logs))
        for row, pairs in zip(block, gathered, strict=True):
            filled, logs = map(np.concatenate, zip(*pairs, strict=True))
            weights = np.exp(logs - logsumexp(logs))
            order = rng.permutation(len(weights))
            marks = (rng.random() + rng.permutation(size)) / size
            picked[row] = filled[order[np.searchsorted(np.cumsum(weights[order])[:-1], marks)]]
            worth[row] = 1 / (weights @ weights)
    return picked.reshape(len(rows), -1, rows.shape[1])[:, :each], worth.reshape(-1, pools).sum(1)


def _sizes(draws: int) -> tuple[int, int, int]:
    """With particles that are worth twice the draws, hardly any is drawn twice."""
    return max(FIRST, 4 * draws), max(WORTH, 2 * draws), max(MOST, 64 * draws)


def _blocks(count: int, most: int) -> list[Index]:
    return np.array_split(np.arange(count), math.ceil(count * most / _AT_ONCE))


def _rounds(
    chain: Chain,
    guide: Normal,
    dtype: np.dtype,
    rows: Table,
    rng: np.random.Generator | None,
    draws: int,
) -> Iterator[tuple[Index, _Particles]]:
    """The rows that still need particles, and some more for them."""
    count, enough, most = _sizes(draws)
    active, total = np.arange(len(rows)), 0
    sums = np.full((2, len(rows)), -np.inf)
    source = rng or np.random.default_rng(0)
    while len(active) and total < most:
        shape = (len(active) if rng else 1, 2, count // 2, rows.shape[1], 2)
        # Each half of the particles is a Latin hypercube.
        strata = source.random(shape).argsort(2)
        uniforms = ((strata + source.random(shape)) / (count // 2)).reshape(shape[0], count, -1, 2)
        uniforms = np.broadcast_to(uniforms, (len(active), *uniforms.shape[1:]))
        found = _particles(chain, guide, dtype, rows[active], uniforms)
        yield active, found
        logs = found.log_weights
        sums[:, active] = np.logaddexp(sums[:, active], logsumexp([logs, 2 * logs], 2))
        active = active[2 * sums[0, active] - sums[1, active] < np.log(enough)]
        total += count
        count = total


def _particles(
    chain: Chain,
    guide: Normal,
    dtype: np.dtype,
    rows: Table,
    uniforms: Float[np.ndarray, "rows particles columns 2"],
) -> _Particles:
    count = uniforms.shape[1]
    is_gap = np.isnan(rows)
    is_needed = np.logical_or.accumulate(is_gap, 1)
    is_needed &= np.logical_or.accumulate(~is_gap[:, ::-1], 1)[:, ::-1]
    _, means, factors = guide.gaps_of(copula.coordinates(chain.links, rows))
    filled = np.repeat(rows[:, None], count, 1)
    log_ratios = np.zeros(filled.shape)  # of the copula's density to the chain's
    log_likelihoods = np.zeros(filled.shape)
    noises = np.zeros((len(rows), count, means.shape[1]))
    slots = np.zeros(len(rows), int)
    is_guided = np.arange(count) >= count // 2

    for k, link in enumerate(chain.links):
        ask = functools.partial(_ask, chain, dtype, filled[..., :k])
        if len(seen := np.flatnonzero(is_needed[:, k] & ~is_gap[:, k])):
            log_likelihoods[seen, :, k] = ask(link.log_prob, seen, filled[seen, :, k])
        if not len(missing := np.flatnonzero(is_needed[:, k] & is_gap[:, k])):
            continue
        own = uniforms[missing, :, k]
        if not isinstance(link, NumberLink):
            filled[missing, :, k] = ask(link.draw, missing, own)
            continue
        axis, slot = link.model.axis, slots[missing]
        centres = np.einsum("rps,rs->rp", noises[missing], factors[missing, slot])
        centres += means[missing, slot, None]
        scales = factors[missing, slot, slot, None]
        proposed = np.full(centres.shape, np.nan)
        wanted = (centres + scales * ndtri(own[..., 1]))[:, is_guided]
        proposed[:, is_guided] = copula.at_scores(axis, wanted.ravel()).reshape(wanted.shape)
        answers = ask(functools.partial(_fill, link), missing, own, proposed)
        latent, scores, log_tilts = np.moveaxis(answers, -1, 0)
        noises[missing, :, slot] = noise = (scores - centres) / scales
        log_ratios[missing, :, k] = (scores**2 - noise**2) / 2 - np.log(scales) - log_tilts
        filled[missing, :, k] = link.grain.recorded(latent)
        slots[missing] += 1
    log_odds = -np.logaddexp(0, log_ratios.cumsum(2))
    return _Particles(filled, log_odds, log_likelihoods.cumsum(2))


def _ask(
    chain: Chain,
    dtype: np.dtype,
    earlier: Float[np.ndarray, "rows particles k"],
    question: Callable[..., Any],
    which: Int[np.ndarray, " which"],
    *more: np.ndarray,
) -> Float[np.ndarray, "which particles ..."]:
    """`Chain.ask`, for every particle of some rows."""
    shape = len(which), earlier.shape[1]
    flat = (each.reshape(math.prod(shape), *each.shape[2:]) for each in (earlier[which], *more))
    answers = chain.ask(question, dtype, *flat)
    return answers.reshape(*shape, *answers.shape[1:])


def _fill(
    link: NumberLink,
    inputs: Inputs,
    dtype: np.dtype,
    uniforms: Float[np.ndarray, "rows 2"],
    proposed: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows 3"]:
    """A latent number, drawn where none is proposed. Then its normal score, and the log of its
    density under the link over that under the marginal law."""
    axis, heads = link.model.axis, link.heads(inputs, dtype)
    drawn = queries.sample(axis, heads, uniforms[:, None])[:, 0]
    latent = np.where(np.isnan(proposed), drawn, proposed)
    tilts = queries.log_prob(axis, heads, latent[:, None])[:, 0] - axis.marginal.log_prob(latent)
    return np.column_stack([latent, copula.scores_of(axis, latent), tilts])
