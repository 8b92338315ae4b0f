"""A Gaussian copula of the columns. It is rough, but any of them can be conditioned on the rest.

Its coordinates are the normal score of each column of numbers, and then indicators of the
categories' commonest levels, which are conditioned on and never drawn. Only the links'
marginal laws matter to it.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxj.chain.links import CategoryLink, Link, NumberLink
from jaxj.conditional.ensemble.axis import Axis
from jaxj.statistics.normal import Normal, blocks_with_gaps

ROWS = 4096  # that it is fitted to. It only proposes, so it need not be exact

_LEVELS = 6  # of each category
_LEAST_RANK = 1e-15

Table = Float[np.ndarray, "rows columns"]
Row = Float[np.ndarray, "..."]


def fitted(links: Sequence[Link], rows: Table, weights: Float[np.ndarray, " rows"]) -> Normal:
    """Tied rows are spread over their ranks, so that each score is normal."""
    spread = np.random.default_rng(0).random(rows.shape)
    return Normal.of(coordinates(links, rows, spread), weights)


def filled(links: Sequence[Link], copula: Normal, rows: Table) -> Table:
    """With each missing number drawn given the rest of its row."""
    rng, result = np.random.default_rng(0), rows.copy()
    numbers = {k: link for k, link in enumerate(links) if isinstance(link, NumberLink)}
    with_gaps = np.flatnonzero(np.isnan(rows[:, [*numbers]]).any(1))
    for part in np.array_split(with_gaps, 1 + len(with_gaps) // ROWS):
        z = np.pad(coordinates(links, rows[part]), [(0, 0), (0, 1)])
        for block in blocks_with_gaps(z):
            columns, means, factors = copula.gaps_of(z[block, :-1])
            noise = np.einsum("rij,rj->ri", factors, rng.normal(size=means.shape))
            z[block[:, None], columns] = means + noise
        for (k, link), scores in zip(numbers.items(), z.T, strict=False):
            if (is_gap := np.isnan(rows[part, k])).any():
                latent = at_scores(link.model.axis, scores[is_gap])
                result[part[is_gap], k] = link.grain.recorded(latent)
    return result


def coordinates(
    links: Sequence[Link], rows: Table, spread: Table | None = None
) -> Float[np.ndarray, "rows coordinates"]:
    """`spread` is each value's place among the ranks of its cell, by default the middle."""
    spread = np.broadcast_to(0.5 if spread is None else spread, rows.shape)
    scores, indicators = [], []
    for link, x, along in zip(links, rows.T, spread.T, strict=True):
        is_gap = np.isnan(x)
        if isinstance(link, NumberLink):
            latent, widths, _ = link.grain.image(np.where(is_gap, link.grain.origin, x))
            low, high = (link.model.axis.ranks(latent + k * widths / 2) for k in (-1, 1))
            ranks = (low + along * (high - low)).clip(_LEAST_RANK, 1 - _LEAST_RANK)
            scores.append(np.where(is_gap, np.nan, ndtri(ranks)))
        elif isinstance(link, CategoryLink):
            levels = np.argsort(-link.model.log_marginal, kind="stable")[:-1][:_LEVELS]
            indicators += [np.where(is_gap, np.nan, 2.0 * (x == level)) for level in levels]
    return np.reshape(scores + indicators, (len(scores + indicators), len(rows))).T


def scores_of(axis: Axis, latent: Row) -> Row:
    return ndtri(axis.ranks(latent).clip(_LEAST_RANK, 1 - _LEAST_RANK))


def at_scores(axis: Axis, scores: Row) -> Row:
    return axis.at_ranks(ndtr(-abs(scores)).clip(_LEAST_RANK), scores > 0)
