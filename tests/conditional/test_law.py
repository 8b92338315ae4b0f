"""A fit's laws keep the contract. The oracle is the trapezoid rule on their own density."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.stats import kstest

import jaxj
from tests.conditional.fits import on_a_line, rows

KEY = jax.random.key(0)


def assert_is_one_law(law, lower, upper):
    t = np.linspace(lower, upper, 20_001)
    heights = np.asarray(law.prob(t), float)
    below = cumulative_trapezoid(heights, t, initial=0) + float(law.cdf(lower))
    assert_allclose(law.cdf(t[::500]), below[::500], atol=1e-4)
    assert_allclose(law.sf(t[::500]), 1 - below[::500], atol=1e-4)
    p = np.array([1e-6, 0.01, 0.4, 0.6, 0.99])
    assert_allclose(law.cdf(law.icdf(p)), p, rtol=2e-3)
    assert kstest(np.ravel(law.sample(KEY, 4000)), lambda y: np.interp(y, t, below)).pvalue > 1e-3
    mean = trapezoid(t * heights, t)
    assert_allclose(law.mean, [mean], atol=1e-3)
    assert_allclose(law.covariance_matrix, [[trapezoid((t - mean) ** 2 * heights, t)]], rtol=5e-3)
    ends = law.hdr_intervals(0.8)
    is_inside = ((ends[:, :1] <= t) & (t <= ends[:, 1:])).any(0)
    assert_allclose(trapezoid(heights * is_inside, t), 0.8, atol=1e-2)
    assert heights[is_inside].min() > 0.999 * heights[~is_inside].max()


def test_it_is_near_the_truth_and_its_bands_hold_that():
    result, (y, x, truth) = on_a_line(), rows(1, 2000)
    laws = result.given(x)
    assert result.status == jaxj.Status.converged and result.converged
    assert (truth.logpdf(y) - laws.log_prob(y)).mean() < 0.06
    assert 0.87 < (abs(laws.cdf(y) - 0.5) < 0.45).mean() < 0.93
    assert_allclose(result.gain, (laws.log_prob(y) - result.marginal.log_prob(y)).mean(), atol=0.1)
    curves = {"density": truth.pdf(y), "sf": truth.sf(y), "hazard": truth.pdf(y) / truth.sf(y)}
    for kind, curve in (curves | {"quantile": truth.ppf(0.5)}).items():
        lower, upper = result.band(0.5 if kind == "quantile" else y, x, kind=kind)
        assert ((lower < curve) & (curve < upper)).mean() > 0.85, kind
        assert np.median(upper - lower) < 1.2 * np.median(abs(curve)), kind


def test_a_member_is_one_law_with_tails():
    law = on_a_line().given({"dose": 1.5, "group": "b", "idle": 0})
    assert (law.batch_shape, law.event_shape, law.names) == ((), (1,), ("response",))
    assert_is_one_law(law, -40, 40)
    far = np.array([20, 1e3, 1e6])
    for logs in law.log_prob(far), law.log_prob(-far), law.log_sf(far), law.log_cdf(-far):
        assert np.isfinite(logs).all() and (np.diff(logs) < 0).all()
    assert_allclose(law.hazard(far), np.exp(law.log_prob(far) - law.log_sf(far)), rtol=1e-4)
    assert_array_equal(law.icdf([0, 1, 2]), [-np.inf, np.inf, np.nan])
    assert_array_equal(law.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    assert_array_equal(law.log_prob([-np.inf, np.inf, np.nan]), [-np.inf, -np.inf, np.nan])


def test_a_batch_answers_as_its_members_do():
    result = on_a_line()
    laws = result.given({"dose": [0.2, 1, 1.8], "group": np.array([["a"], ["b"]]), "idle": 0.0})
    y = np.linspace(0, 3, 4)
    assert laws.batch_shape == (2, 3) and len(list(laws)) == 2
    assert laws.sample(KEY, (5, 1)).shape == (5, 1, 2, 3, 1)
    assert (laws.mean.shape, laws.covariance_matrix.shape) == ((2, 3, 1), (2, 3, 1, 1))
    member = result.given({"dose": 1.8, "group": "b", "idle": 0.0})
    for name in "log_prob", "cdf", "log_sf", "hazard":
        answers = getattr(laws, name)(y[:, None, None, None])
        assert answers.shape == (4, 2, 3)
        assert_allclose(answers[:, 1, 2], getattr(member, name)(y), rtol=1e-4)
    assert_allclose(laws.icdf([0.1, 0.5, 0.9])[1, 2], laws[1, 2].icdf(0.9), rtol=1e-5)
    assert_allclose(laws[1, 2:].hdr_intervals(0.5), member.hdr_intervals(0.5))
    assert result.given(rows(0, 5)[1][:0]).log_prob(1.0).shape == (0,)
    with pytest.raises(ValueError, match="cannot take a batch"):
        laws.hdr_intervals(0.5)
    y, x, _ = rows(2, 5000)
    assert_allclose(result.given(x).cdf(y)[-3:], result.given(x[-3:]).cdf(y[-3:]), rtol=1e-4)


def test_frames_are_read_by_name():
    result, (_, x, _) = on_a_line(), rows(1, 4)
    expected = result.given(x).log_prob(1.0)
    for given in x[["idle", "group", "dose"]].assign(more=1), x.to_numpy(), x.to_dict("list"):
        assert_array_equal(result.given(given).log_prob(1.0), expected)
    assert_allclose(result.given(x.iloc[2, ::-1]).log_prob(1.0), expected[2], rtol=1e-5)
    assert_array_equal(pickle.loads(pickle.dumps(result)).given(x).log_prob(1.0), expected)
    with pytest.raises(ValueError, match="no column 'dose'"):
        result.given(x.drop(columns="dose"))
    with pytest.warns(UserWarning, match="never saw the level 'z' in x's column 1"):
        typical = result.given(x.assign(group="z")).icdf(0.5)
    with pytest.warns(UserWarning, match="never saw a missing value in x's column 2"):
        assert_allclose(result.given(x.assign(idle=np.nan)).log_prob(1.0), expected, 0.2, 0.2)
    low, high = (result.given(x.assign(group=level)).icdf(0.5) for level in ("a", "$c_1$"))
    assert ((low < typical) & (typical < high)).all()


def at_dose(result, dose):
    return result.given({"dose": dose, "group": "a", "idle": 0.0})


@pytest.mark.parametrize(
    "question",
    [
        pytest.param(lambda law: law.log_prob(1.0), id="log_prob"),
        pytest.param(lambda law: law.hazard(1.0), id="hazard", marks=pytest.mark.slow),
        pytest.param(lambda law: law.icdf(0.8), id="icdf", marks=pytest.mark.slow),
        pytest.param(lambda law: law.mean[..., 0], id="mean", marks=pytest.mark.slow),
    ],
)
def test_it_differentiates_in_the_covariates_under_jit_and_vmap(question):
    result, doses = on_a_line(), np.array([0.7, 1.1], np.float32)
    both = jax.value_and_grad(lambda result, dose: question(at_dose(result, dose)), 1)
    values, slopes = jax.jit(jax.vmap(both, (None, 0)))(result, doses)
    assert_allclose(values, question(at_dose(result, doses)), rtol=1e-3, atol=1e-4)
    after, before = (question(at_dose(result, doses + step)) for step in (2e-3, -2e-3))
    assert_allclose(slopes, (after - before) / 4e-3, rtol=0.03, atol=0.02)


@pytest.mark.slow
def test_compiled_draws_are_the_eager_ones_and_numpyro_takes_the_law():
    laws = at_dose(on_a_line(), [0.5, 1.5])
    assert_allclose(jax.jit(lambda law: law.sample(KEY, 9))(laws), laws.sample(KEY, 9), atol=1e-3)
    wrapped = jaxj.numpyro.to_numpyro(laws)
    assert_allclose(wrapped.log_prob(np.ones(2)), laws.log_prob(1.0), rtol=1e-5)


@pytest.mark.slow
def test_bounds_cut_every_part(rng):
    x = rng.normal(size=300)
    result = jaxj.fit_conditional(rng.beta(np.exp(x / 2) + 1, 1), x, bounds=(0, 1))
    for law in result.given([0, 2, 1e4]):
        assert_is_one_law(law, 0, 1)
        assert_array_equal(law.log_prob([-1e-3, 1.001]), -np.inf)
        assert_allclose(law.icdf([0, 1]), [0, 1], atol=1e-7)


def test_its_pictures():
    result, (y, x, _) = on_a_line(), rows(0, 600)
    ax = jaxj.plot.plot_conditional(result, "dose", at={"group": "b"}, data=(y, x))
    doses, medians = ax.lines[0].get_data()
    assert_allclose(medians, 2 * doses, atol=0.25)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines)) == ("dose", "response", 5)
    assert_allclose(ax.collections[-1].get_offsets(), np.column_stack([x.dose, y]))
    ax = jaxj.plot.plot_conditional(result, "group", at={"dose": 1}, kind="sf")
    texts = ax.get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["$c_1$", "a", "b"]
    assert not any(text.get_parse_math() for text in texts)
    assert_allclose([np.interp(2, *line.get_data()) for line in ax.lines], [1, 0, 0.5], atol=0.15)
    ax = jaxj.plot.plot_conditional(result, "group", at={"dose": 1}, ratio=("b", "a"))
    assert np.interp(1, *ax.lines[0].get_data()) < -1 < 1 < np.interp(2, *ax.lines[0].get_data())
    pyplot.close("all")
