"""The ensemble's parts, each beside a slow and obvious version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.stats import norm, truncnorm

from jaxj.conditional.ensemble import folds, kernel
from jaxj.conditional.ensemble.effort import THOROUGH
from jaxj.conditional.ensemble.warp import Warp
from jaxj.statistics.truncated import truncated_normal


def test_a_truncated_normal():
    low, high = np.array(
        [[-np.inf, -1, 30, -np.inf, -9, 0.3], [np.inf, 2, np.inf, -20, -8, 0.3005]]
    )
    logs, means, variances = truncated_normal(np.stack([low, high]), 0.5, 4.0)
    law = truncnorm((low - 0.5) / 2, (high - 0.5) / 2, 0.5, 2)
    assert_allclose(means, law.mean(), atol=1e-6)
    assert_allclose(variances, law.var(), atol=1e-6)
    assert_allclose(logs, norm.logpdf(means, 0.5, 2) - law.logpdf(means), atol=1e-6)


def test_the_kernel_and_its_folds(rng):
    x, weights, own = rng.normal(size=(60, 3)), rng.uniform(0.5, 2, 60), np.arange(60) % 5
    t, weights, length_of = (
        rng.normal(np.sin(2 * x[:, 0]), 0.2),
        weights / weights.mean(),
        [0, 1, 1],
    )
    rows = kernel._Rows(x, np.stack([t, t]), weights, np.array(length_of))
    sites, start = kernel._Sites(t, 0 * t), rng.normal(-1, 0.3, 6)
    slopes = approx_fprime(start, lambda logs: rows.loss(logs, sites)[0], 1e-6)
    assert_allclose(rows.loss(start, sites)[1], slopes, atol=1e-5)

    logs = kernel._likeliest(rows)
    assert logs[0] > logs[1] + 2
    r = cdist(*2 * [x * np.exp(logs[length_of])])
    prior = (
        np.exp(logs[4]) * (1 + 2 * r) / (1 + r) ** 2 + x * np.exp(2 * logs[2:][length_of]) @ x.T + 1
    )
    noisy = prior + np.diag(np.exp(logs[5]) / weights)
    found = kernel.regress(x, np.array(length_of), np.stack([t, t]), weights, own, THOROUGH)
    centres = found.kernel(x) - found.optimism
    for row, fold in (0, 0), (0, 1), (7, 4):
        kept = (own != fold) & (np.arange(60) != row)
        expected = prior[row, kept] @ np.linalg.solve(noisy[kept][:, kept], t[kept])
        assert_allclose(centres[row, fold], expected, atol=1e-4)


@pytest.mark.parametrize("is_logged", [False, True])
def test_the_warp_straightens_censored_rows(rng, is_logged):
    x = rng.normal(size=(400, 1))
    t = rng.normal(8 + x[:, 0], 0.5)
    ends = np.stack([t.clip(None, 8.5), np.where(t < 8.5, t, np.inf)])
    warp = Warp.best(np.exp(ends) if is_logged else ends, 0.0, x, np.ones(400))
    y = np.exp(t) if is_logged else t
    assert np.corrcoef(warp(y), t)[0, 1] > 0.998
    assert_allclose(warp.inverse(warp(y)), y)


def dealt(y, x, weights=None, part=1):
    count = len(y)
    size = count if weights is None else weights.sum()
    some = np.sort(np.random.default_rng(0).permutation(count)[: count // part])
    deck = folds.deal(lambda k: (y[k, None], x[k, None]), some, range(count), weights, float(size))
    hand = deck.at(np.arange(deck.length))
    return deck, hand, np.column_stack([y[hand.rows], x[hand.rows]])


@pytest.mark.parametrize("part", [1, 4])
def test_repeats_share_a_fold_and_a_common_outcome_does_not(rng, part):
    y, x = np.pad(np.tile(rng.normal(size=(2, 1000)), 3), [(0, 0), (0, 500)])
    deck, hand, content = dealt(y, x, part=part)
    is_zero = content[:, 0] == 0
    assert len(np.unique(np.column_stack([content, hand.folds])[~is_zero], axis=0)) == 1000
    assert np.bincount(hand.folds[is_zero], hand.weights[is_zero]).min() > 70
    assert_allclose(deck.size, 3500**2 / (1000 * 9 + 500), rtol=0.1)


def test_counts_are_dealt_as_their_rows_would_be(rng):
    y, x, counts = np.tile(np.arange(6.0), 2), np.repeat([0.0, 1], 6), rng.integers(20, 99, 12)
    (deck, hand, content), (_, long, same) = (
        dealt(y, x, 1.0 * counts),
        dealt(*np.repeat([y, x], counts, 1)),
    )
    assert deck.size == counts.sum() and len(hand.rows) > 55
    assert_allclose(np.column_stack([content, *hand[2:]]), np.column_stack([same, *long[2:]]))
    shares = counts / counts.sum()
    deck = folds.deal(lambda k: (y[k, None], x[k, None]), np.arange(12), range(12), shares, 700.0)
    assert deck.size == 700 and 700 <= deck.length <= 712


def test_uneven_weights_do_not_make_ties_into_repeats(rng):
    y, x, weights = rng.normal(size=(500, 1)).round(), np.zeros((500, 1)), rng.lognormal(size=500)
    kish = weights.sum() ** 2 / (weights**2).sum()
    deck = folds.deal(lambda k: (y[k], x[k]), np.arange(500), range(500), weights, kish)
    assert deck.size == kish and deck.length > 3 * len(np.unique(y))
