"""The law of a table, against the truth, its own draws, quadrature and closed forms."""

import re

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxj
from tests.chain.fits import (
    COVARIANCE,
    GROUPS,
    customers,
    normal_rows,
    of_customers,
    of_normal_rows,
    true_parts,
)

KEY = jax.random.key(0)
ROW = {"group": "b", "score": 0.3, "visits": 2, "spend": 25.0, "returns": True}


def atom_width():
    return float(re.search(r"'spend'.*in a cell (\S+) wide", repr(of_customers()))[1])


def along(name, values, row=ROW):
    """One column's density, given those before it."""
    parts = of_customers().density.log_prob_by_column(row | {name: values})
    return np.exp(np.asarray(parts, float)[:, [*ROW].index(name)])


def test_each_part_is_near_the_truth_and_they_sum_to_the_score():
    result, new = of_customers(), customers(1, 3000)
    parts = np.array(result.density.log_prob_by_column(new[new.columns[::-1]]))
    assert_allclose(parts.sum(1), result.density.log_prob(new), rtol=1e-5, atol=1e-5)
    parts[new.spend == 0, 3] += np.log(atom_width())
    losses = (true_parts(new) - parts).mean(0)
    assert (losses > -0.005).all() and (losses < [0.01, 0.02, 0.03, 0.08, 0.02]).all()
    assert result.converged and result.gains[0] == 0 and (result.gains[1:] > 0.1).all()
    assert result.density.names == tuple(new) and "Counts: 'visits'." in result.notes


@pytest.mark.parametrize("score", [-2.0, 0.3, 6.0])
def test_each_link_is_normalized(score):
    row = ROW | {"score": score}
    assert_allclose(along("group", [*GROUPS]).sum(), 1, rtol=1e-6)
    assert_allclose(along("returns", [False, True], row).sum(), 1, rtol=1e-6)
    counts = np.arange(-50, 3000)
    assert_allclose(along("visits", counts, row).sum(), 1, rtol=1e-5)
    assert_allclose(along("visits", counts + 0.4, row), along("visits", counts, row), rtol=1e-6)
    edges = atom_width() / 2 * np.geomspace(1, 1e7, 3000)
    edges = np.concatenate([-edges[::30][::-1], edges])
    assert_allclose(
        along("spend", (edges[1:] + edges[:-1]) / 2, row) @ np.diff(edges), 1, rtol=1e-3
    )


def test_draws_have_the_tables_form_and_follow_the_law():
    law, frame = of_customers().density, customers(0, 1000)
    draws = law.sample(KEY, 4000)
    assert (draws.dtypes == frame.dtypes).all() and draws.equals(law.sample(KEY, 4000))
    assert (
        draws.spend.min() == 0 and abs((draws.spend == 0).mean() - (frame.spend == 0).mean()) < 0.03
    )
    for name in "score", "visits", "spend":
        assert stats.ks_2samp(draws[name], frame[name], method="asymp").statistic < 0.04

    given = law.sample(KEY, 4000, given={"group": "b", "score": 0.3})
    assert (given.group == "b").all() and (given.score == 0.3).all()
    expected = 4000 * along("visits", np.arange(8))
    found = np.bincount(given.visits.clip(None, 8))
    assert stats.chisquare(found, np.append(expected, 4000 - expected.sum())).pvalue > 0.01
    assert len(law.sample(KEY, 0)) == 0 and len(law.sample(KEY)) == 1


def test_any_number_has_a_finite_score_and_an_anomaly_is_explained():
    law, frame = of_customers().density, customers(0, 1000)
    usual = np.asarray(law.log_prob_by_column(frame))
    for axis, name in enumerate(["score", "visits", "spend"], 1):
        rows = ROW | {name: np.array([-1e300, -1e9, -50, 1e4, 1e9, 1e300])}
        parts = np.asarray(law.log_prob_by_column(rows))
        assert np.isfinite(parts).all() and parts.sum(1).max() < np.quantile(usual.sum(1), 0.01)
        assert (parts[:, axis] < usual[:, axis].min()).all()
        assert law.log_prob(ROW | {name: np.inf}) == -np.inf
    with pytest.warns(UserWarning, match="never saw the level 'd' in column 0"):
        assert -40 < law.log_prob(ROW | {"group": "d"}) < law.log_prob(ROW) - 10


def test_a_gap_is_summed_or_integrated_out():
    law, rows = of_customers().density, customers(2, 8)
    grids = {
        "group": ([*GROUPS], 1),
        "score": (np.linspace(-8, 9, 341), 0.05),
        "visits": (np.arange(60), 1),
    }
    for name, (values, step) in grids.items():
        columns = {each: rows[each].to_numpy()[:, None] for each in rows} | {name: values}
        totals = np.log(step * np.exp(np.asarray(law.log_prob(columns), float)).sum(1))
        parts = np.asarray(law.log_prob_by_column(rows.assign(**{name: None})))
        assert_allclose(parts.sum(1), totals, atol=0.15)
        assert not parts[:, [*ROW].index(name)].any()
    assert law.log_prob(dict.fromkeys(ROW)) == 0
    with_gaps = rows.assign(score=np.nan)
    assert_allclose(law.log_prob(with_gaps.iloc[3]), law.log_prob(with_gaps)[3], rtol=1e-5)


def test_values_that_are_missing_at_random_leave_no_bias():
    result, new = of_normal_rows(), normal_rows(1, 2000)
    assert result.density.order == (2, 1, 0) and "column 0 (3" in repr(result)
    truth = stats.multivariate_normal(cov=COVARIANCE)
    assert (truth.logpdf(new) - result.density.log_prob(new)).mean() < 0.06
    draws = result.density.sample(KEY, 4000)
    assert_allclose(draws.mean(0), 0, atol=0.08)  # the first column's own values have −0.25
    assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.12)


@pytest.mark.parametrize("seen", [[0], [0, 2], [0, 1]])
def test_scores_and_draws_given_some_columns_are_the_normal_laws(seen):
    law, new = of_normal_rows().density, normal_rows(1, 300)
    is_seen = np.isin(np.arange(3), seen)
    some, own = np.where(is_seen, new, np.nan), COVARIANCE[np.ix_(seen, seen)]
    errors = law.log_prob(some) - stats.multivariate_normal(cov=own).logpdf(new[:, seen])
    assert abs(errors.mean()) < 0.05 and np.median(abs(errors)) < 0.12

    slopes = np.linalg.solve(own, COVARIANCE[seen])
    deviations = np.sqrt((COVARIANCE - COVARIANCE[:, seen] @ slopes).diagonal()[~is_seen])
    draws = law.sample(KEY, 600, given=dict.fromkeys(seen, 0.5))
    filled = law.impute(KEY, some)
    assert_array_equal(filled[:, seen], new[:, seen])
    assert (draws[:, seen] == 0.5).all() and len(np.unique(draws[:, ~is_seen][:, -1])) > 550
    for rows in draws, filled:
        residuals = (rows - rows[:, seen] @ slopes)[:, ~is_seen] / deviations
        assert_allclose(residuals.mean(0), 0, atol=0.2)
        assert_allclose(stats.iqr(residuals, 0, scale="normal"), 1, atol=0.2)


def test_impute_keeps_all_that_a_frame_had():
    law, frame = of_customers().density, customers(3, 40).set_axis([7] * 40)
    frame = frame.assign(note="kept").astype({"visits": "Int64"})
    gaps = np.random.default_rng(0).random(frame.shape) < [0.3, 0.3, 0.3, 0.3, 0, 0]
    some = frame.mask(gaps).drop(columns="returns")
    filled = law.impute(KEY, some)
    assert filled.index.equals(frame.index) and not filled.isna().any(axis=None)
    assert filled.returns.dtype == bool and some.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled[some.columns].mask(some.isna()), some)


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda law: law.sample(KEY, 2, given={"scor": 1}), "one of.*'score'"),
        (lambda law: law.sample(KEY, 2, given=customers(0, 3)), "one row, but has 3.*impute"),
        (lambda law: law.sample(KEY, 2, given={"score": np.inf}), "'score'.*infinite"),
        (lambda law: law.sample(KEY, 2.5), "whole number"),
        (lambda law: law.log_prob({"score": 1}), "no column 'group'"),
        (lambda law: law.log_prob(ROW | {"spend": "n/a"}), "held numbers.*'n/a'"),
        (lambda law: jax.jit(lambda key: law.sample(key, 2))(KEY), "'group'.*is a category"),
        (lambda law: jax.jit(lambda x: law.impute(KEY, {"score": x}))(1.0), "cannot be traced"),
        (lambda law: jaxj.numpyro.to_numpyro(law), "NumPyro needs a table of numbers"),
    ],
)
def test_a_question_that_has_no_answer_says_why(ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(of_customers().density)


def test_a_corner_plot_holds_the_masses_and_names_the_levels():
    frame = customers(1, 1500)
    frame.loc[:9, "score"] = np.nan
    axes = jaxj.plot.plot_corner(
        of_customers(), data=frame, columns=["group", "score", 2], masses=[0.9]
    )
    axes[0, 0].figure.canvas.draw()
    assert [tick.get_text() for tick in axes[2, 0].get_xticklabels()] == [r"\$c_1\$", "a", "b"]
    assert axes[2, 1].get_xlabel() == "score" and axes[2, 0].get_ylabel() == "visits"
    bands, points = axes[1, 0].collections
    assert len(points.get_offsets()) == 1490
    assert 0.86 < bands.get_paths()[0].contains_points(points.get_offsets()).mean() < 0.95
    assert_allclose(np.trapezoid(*axes[0, 0].lines[0].get_data()[::-1]), 1, atol=0.01)
    pyplot.close("all")


@pytest.mark.slow
def test_traced_rows_get_the_eager_scores_and_their_slopes():
    law, rows = of_customers().density, customers(1, 30)
    numbers = rows[["score", "visits", "spend", "returns"]].to_numpy(float)

    def score(x):
        return law.log_prob(dict(zip(rows.columns[1:], x.T, strict=True), group=rows.group))

    numbers[0, 2] = np.nan
    traced, pull = jax.jit(lambda x: jax.vjp(score, x))(numbers)
    assert np.isnan(traced[0])
    assert_allclose(traced[1:], score(numbers)[1:], atol=2e-3)
    (slopes,) = pull(np.ones(30, np.float32))
    step = np.array([[1e-3, 0, 0, 0]])
    differences = (score(numbers + step) - score(numbers - step)) / 2e-3
    assert np.isfinite(slopes).all() and np.median(abs(slopes[:, 0] - differences)) < 0.01
    step = np.array([[0, 1, 0, 0]])
    is_inner = rows.visits > 1
    across = (score(numbers + step) - score(numbers - step)) / 2
    assert np.corrcoef(slopes[is_inner.to_numpy(), 1], across[is_inner.to_numpy()])[0, 1] > 0.9


@pytest.mark.slow
def test_as_a_prior_in_numpyro_and_with_a_traced_key():
    x = normal_rows(0, 500)[:, ::2]
    law = jaxj.fit_table(np.column_stack([x[:, 0], np.exp(x[:, 1])])).density
    prior = jaxj.numpyro.to_numpyro(law)

    def model():
        x = numpyro.sample("x", prior)
        numpyro.sample("y", numpyro.distributions.Normal(x[0], 1), obs=2.0)

    kernel = numpyro.infer.NUTS(model, max_tree_depth=4)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=150, num_samples=500, progress_bar=False)
    sampler.run(KEY)
    first, second = np.asarray(sampler.get_samples()["x"]).T
    assert_allclose([first.mean(), np.log(second).mean()], [1, 0.5], atol=0.25)

    traced = jax.jit(lambda key: prior.sample(key, (10, 5)))(KEY)
    assert_allclose(traced, law.sample(KEY, (10, 5)), rtol=1e-3, atol=1e-4)
