"""The log-concave fit to censored rows, against closed forms and a general optimizer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

from benchmarks.censored_laws import STUDIES, chances
from jaxj import Censored, fit_log_concave

INF = np.inf
UNTRUNCATED = [name for name, study in STUDIES.items() if np.isinf(study.rows(5, 0)[:, 2:]).all()]


def mean_log_chance(result, rows):
    cured = float(result.cure_fraction or 0)
    own = (1 - cured) * chances(rows, result.density.cdf, result.density.prob)
    return np.log(own + cured * (rows[:, 1] == INF)).mean()


def best_on_a_grid(rows, cure):
    """By L-BFGS-B over ψ's first slope and its bends, with knots at the ends and between them."""
    low, high = rows.T[:2]
    ends = np.unique(rows[np.isfinite(rows)])
    beyond = np.ptp(ends) * np.array([0.1, 1, 10])
    t = np.unique([*ends, *(ends[1:] + ends[:-1]) / 2])
    t = np.unique([*t, *(t[0] - beyond[low.min() == -INF].ravel()), *(t[-1] + beyond)])
    ramps = np.maximum(t[:, None] - t[None, 1:-1], 0)
    holds = (low[:, None] <= t[:-1]) & (t[1:] <= high[:, None])

    def loss(parameters):
        cured, slope, *bends = parameters
        values = slope * t - ramps @ bends
        values -= values.max()
        tops = np.maximum(values[1:], values[:-1])
        masses = np.diff(t) * np.exp(tops) * special.exprel(-abs(np.diff(values)))
        own = np.where(low == high, np.exp(np.interp(low, t, values)), holds @ masses)
        return -np.log((1 - cured) * own / masses.sum() + cured * (high == INF) + 1e-300).mean()

    limits = [(0, 0.99 * cure), (None, None)] + [(0, None)] * (len(t) - 2)
    start = [0.1 * cure, 0.5] + [2 / len(t)] * (len(t) - 2)
    options = {"ftol": 1e-12, "maxfun": 30_000}
    return -optimize.minimize(loss, start, bounds=limits, options=options).fun


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("Weibull, right-censored", False),
        ("40% cured", False),
        ("40% cured", True),
        ("normal, detection limits", False),
        ("gamma, four visits", False),
        ("log-logistic, current status", True),
        ("incomes, in brackets", False),
    ],
)
@pytest.mark.slow
def test_no_general_optimizer_does_better(x64, name, cure):
    rows = STUDIES[name].rows(20, 1)
    result = fit_log_concave(Censored(*rows.T[:2]), cure=cure)
    best = best_on_a_grid(rows, cure)
    assert best - 1e-6 < mean_log_chance(result, rows) < best + 0.1


@pytest.mark.parametrize("name", UNTRUNCATED)
@pytest.mark.parametrize("cure", [False, True])
def test_the_estimate_is_concave_and_has_the_likelihood_that_it_reports(x64, name, cure):
    rows = STUDIES[name].rows(200, 0)
    result = fit_log_concave(Censored(*rows.T[:2]), cure=cure)
    t, values = np.asarray(result.density.mesh.vertices)[:, 0], np.asarray(result.density.values)
    slopes = np.diff(values) / np.diff(t)
    assert result.converged
    assert (np.diff(slopes) <= 1e-8 * abs(slopes[1:]) + 1e-8).all()
    assert_allclose(result.log_likelihood, mean_log_chance(result, rows), atol=1e-9)


def test_brackets_that_a_log_concave_law_can_match_get_their_shares(x64):
    edges, counts = np.array([-INF, 0, 1, 2, 3, INF]), np.array([10, 25, 35, 20, 10])
    result = fit_log_concave(Censored(edges[:-1], edges[1:]), weights=counts)
    assert_allclose(result.density.cdf(edges[1:-1]), counts.cumsum()[:-1] / 100, atol=1e-4)
    assert_allclose(result.tails.masses, [[0.1], [0.1]], atol=1e-4)
    repeated = fit_log_concave(Censored(edges[:-1].repeat(counts), edges[1:].repeat(counts)))
    assert_allclose(repeated.log_likelihood, result.log_likelihood, atol=1e-9)


def test_rows_that_outlast_every_event_are_the_cure_fraction(x64, rng):
    events = rng.gamma(3, size=70)
    data = Censored.right(np.append(events, [1e3] * 30), np.arange(100) < 70)
    result, of_events = fit_log_concave(data, cure=True), fit_log_concave(events)
    assert_allclose(result.cure_fraction, 0.3, atol=1e-5)
    assert_allclose(result.density.cdf(events), of_events.density.cdf(events), atol=1e-4)
    assert "30.0% of the mass lies past 1000" in result.notes[0]
    assert fit_log_concave(data).cure_fraction is None


def test_rare_events_leave_most_of_the_mass_unseen(rng):
    life = rng.gamma(2, size=5000)
    result = fit_log_concave(Censored.right(np.minimum(life, 0.2), life < 0.2))
    assert result.converged
    assert_allclose(result.density.sf(0.2), np.mean(life >= 0.2), atol=5e-4)
    assert "not identified" in result.notes[0]


def test_exact_rows_give_the_ordinary_fit(rng):
    x = rng.normal(size=50)
    result = fit_log_concave(Censored(x, x), cure=True)
    assert_array_equal(result.density.values, fit_log_concave(x).density.values)
    assert result.cure_fraction == 0


ROWS = Censored([1, 2, 3], [1.5, 2, INF])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_log_concave(Censored([1, 2], [1, 2], window=(0, None))), "Use jaxj.fit"),
        (lambda: fit_log_concave(Censored(np.eye(2), np.eye(2) + 0.5)), "have 2 columns"),
        (lambda: fit_log_concave(Censored([1, 2], [INF, INF])), "too little information"),
        (lambda: fit_log_concave([1, 2, 3], cure=True), "as a jaxj.Censored"),
        (lambda: fit_log_concave(ROWS, init=fit_log_concave([1, 2])), "drop it"),
        (lambda: fit_log_concave(ROWS).band(2.0), "no limit law"),
    ],
)
def test_refusals_name_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="jit"):
        jax.jit(fit_log_concave)(ROWS)
