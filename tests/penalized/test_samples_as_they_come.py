"""`fit` with no options, on chains, repeats, counts, heaps, atoms, heavy tails and two scales."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxj
from jaxj import fit
from tests.meshes import body, modes


def loss(density, fresh, true_logs):
    logs = np.asarray(density.log_prob(fresh), float)
    assert np.isinf(logs).mean() < 0.003
    return (true_logs - logs)[np.isfinite(logs)].mean()


@pytest.mark.parametrize("dim", [1, 2])
def test_a_metropolis_chain(dim, rng):
    chain = [np.zeros(dim)]
    for step, threshold in zip(3 * rng.normal(size=(2999, dim)), rng.random(2999), strict=True):
        here, there = chain[-1], chain[-1] + step
        chain.append(there if np.log(threshold) < (here @ here - there @ there) / 2 else here)
    result, fresh = fit(np.array(chain)), rng.normal(size=(5000, dim))
    assert loss(result.density, fresh, stats.norm.logpdf(fresh).sum(1)) < 0.05
    assert result.effective_size < 1000 and "3000 count as" in str(result)


def test_repeated_rows_give_the_fit_of_the_distinct_ones(rng):
    x = rng.normal(size=200)
    repeated = fit(np.repeat(x, 20))
    assert repeated.effective_size == 200
    assert_allclose(repeated.density.log_prob(x), fit(x).density.log_prob(x), atol=1e-4)


@pytest.mark.parametrize("dtype", [int, np.float32])
def test_survey_weights(dtype, rng):
    weights = rng.uniform(100, 5000, 200) * (1 if dtype is int else 4e4)
    result = fit(rng.normal(size=200), weights=weights.astype(dtype))
    assert modes(result.density, -3, 3) == 1
    assert_allclose(result.effective_size, weights.sum() ** 2 / (weights**2).sum(), rtol=0.01)


def test_the_effective_size_can_be_given(rng):
    x = rng.normal(size=3000) * 0.5 + rng.choice([-0.8, 0.8], 3000)
    assert modes(fit(x).density, -2, 2) == 2
    few = fit(x, effective_size=8)
    assert modes(few.density, -2, 2) == 1 and "effective_size=8" in str(few)
    with pytest.raises(ValueError, match="effective_size must be above 1"):
        fit(x, effective_size=0.5)


@pytest.mark.parametrize("n", [5000, 1_000_000])
def test_the_counts_of_a_histogram_are_real(n, rng):
    x = rng.normal(size=n) * 0.5 + rng.choice([-1.2, 1.2], n)
    counts, edges = np.histogram(x, 30)
    t = np.linspace(-4, 4, 2000)
    truth = (stats.norm.pdf(t, -1.2, 0.5) + stats.norm.pdf(t, 1.2, 0.5)) / 2
    binned = fit((edges[1:] + edges[:-1]) / 2, weights=counts)
    errors = [np.trapezoid(abs(each.density.prob(t) - truth), t) for each in (binned, fit(x))]
    assert binned.effective_size == n and errors[0] < 1.3 * errors[1]


def test_a_coarse_column_does_not_blur_another(rng):
    x = np.column_stack([rng.normal(rng.choice([-2, 2], 2000), 0.5), rng.integers(0, 2, 2000)])
    result = fit(x)
    assert_allclose(result.density.marginal(0).prob([-2, 0, 2]), [0.4, 0, 0.4], atol=0.04)
    assert "Column 1 has ties from rounding to about 1" in str(result)


@pytest.mark.parametrize("law", [stats.lognorm(3), stats.lognorm(5), stats.pareto(0.5), stats.t(1)])
def test_heavy_tails(dtype, law):
    for seed in range(4):  # how far the largest draw lies varies a thousandfold
        x = np.sort(law.rvs(2000, random_state=np.random.default_rng(seed)))
        assert abs(fit(x).density.cdf(x) - np.arange(2000) / 2000).max() < 0.03


@pytest.mark.parametrize("law", [stats.lognorm(3), stats.gamma(0.3)])
def test_columns_that_pile_up_against_zero(law, rng):
    x, p = law.rvs((2000, 2), random_state=rng), np.linspace(0.01, 0.99, 50)
    assert_allclose(fit(x).density.marginal(1).cdf(np.quantile(x[:, 1], p)), p, atol=0.04)


@pytest.mark.parametrize(("dim", "distance"), [(1, 1e9), (2, 1e9), (3, 1e4)])
def test_a_stray_point_leaves_the_bulk_resolved(dim, distance, rng):
    x, fresh = rng.normal(size=(2, 1000, dim))
    result = fit(np.vstack([x, np.full(dim, distance)]))
    assert abs(loss(result.density, fresh, stats.norm.logpdf(fresh).sum(1))) < 0.025 * dim


def test_clusters_too_far_apart_for_float32_get_a_warning(rng):
    noise = rng.normal(size=(2, 2000))
    x, fresh = noise + 1e8 * rng.integers(0, 2, (2, 2000))
    with pytest.warns(RuntimeWarning, match="cannot be trusted.*jax_enable_x64"):
        assert "float32 blurs" in str(fit(x))
    with jax.enable_x64(True):
        assert abs(loss(fit(x).density, fresh, stats.norm.logpdf(noise[1]) - np.log(2))) < 0.05


@pytest.mark.parametrize("dim", [1, 2])
def test_far_clusters(dim, rng):
    noise = rng.normal(size=(2, 2000, dim))
    x, fresh = noise + 1e4 * rng.integers(0, 2, (2, 2000, 1))
    assert loss(fit(x).density, fresh, stats.norm.logpdf(noise[1]).sum(1) - np.log(2)) < 0.05


def test_a_spike_over_a_background(rng):
    density = fit(np.append(rng.normal(size=4000), rng.normal(0.5, 0.002, 1000))).density
    t = np.linspace(-2, 2, 801)
    t = t[abs(t - 0.5) > 0.03]
    assert_allclose(density.prob(0.5), 0.2 * stats.norm.pdf(0, 0, 0.002), rtol=0.1)
    assert_allclose(density.prob(t), 0.8 * stats.norm.pdf(t), rtol=0.08)


@pytest.mark.parametrize("whole", [False, True])
def test_heaped_ages(whole, rng):
    x = rng.gamma(9, 5, 20_000)
    result = fit(np.where(rng.random(20_000) < 0.4, 5 * np.round(x / 5), x.round() if whole else x))
    assert modes(result.density, 10, 110) == 1 and "heaped on multiples of 5" in str(result)


def test_an_atom_is_named_and_the_rest_keeps_its_quantiles(rng):
    x = np.where(rng.random(10_000) < 0.985, 2.5, rng.exponential(1000, 10_000))
    with pytest.warns(jaxj.AtomWarning, match=r"column 0 \('claim'\).*value 2.5"):
        density = fit(pd.Series(x, name="claim")).density
    quartiles = np.quantile(x[x != 2.5], [0.25, 0.5, 0.75])
    assert_allclose(1 - density.cdf(quartiles), (x[:, None] > quartiles).mean(0), rtol=0.15)


def test_seven_draws_reach_far(rng):
    assert np.isinf(fit(rng.normal(size=7)).density.log_prob(rng.normal(size=9999))).mean() < 0.01


@pytest.mark.parametrize("shape", [(2, 1), (3, 2), (4, 3)])
def test_the_fewest_rows_that_span(shape, rng):
    x = rng.normal(size=shape)
    assert_allclose(body(fit(x).density).mean, x.mean(0), atol=1e-4)


@pytest.mark.parametrize(
    ("x", "weights", "message"),
    [
        (np.arange(9.0), [1] + [1e-30] * 8, "effective sample size of 1,"),
        (pd.DataFrame({"a": pd.array([1, None, 3, 4], "Int64"), "b": 1.5}), None, "row 1.*Drop"),
        (pd.Series([1.0, pd.NA, 3.0], dtype=object), None, "first at row 1"),
        (np.zeros((4, 500, 2)), None, r"chains.*reshape\(-1, 2\)"),
    ],
)
def test_errors_give_the_cause_and_the_remedy(x, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(x, weights=weights)
