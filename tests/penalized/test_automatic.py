"""The adapted penalty: that its fit is the optimum, can be repeated, and is good."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import corpus
from jaxj import Mesh, fit
from tests.meshes import body, table, tolerance


@pytest.fixture(params=["faithful", "normal", "precip"])
def x(request, rng):
    return rng.normal(size=(500, 2)) if request.param == "normal" else table(request.param)


def test_the_fit_is_stationary_for_its_own_penalty(x64, x, rng):
    x = x + rng.normal(0, 0.01, x.shape)  # for rounded rows, see test_resolution.py
    result = fit(x)
    mesh = result.density.mesh

    def loss(values):
        penalty = result.smoothing * result.penalty(mesh, values)
        return mesh.integrate_exp(values) - mesh.interpolate(values, x).mean() + penalty

    assert abs(jax.jit(jax.grad(loss))(result.density.values)).sum() < 1e-6
    assert_allclose(body(result.density).mean, x.mean(0), atol=1e-8)
    assert (abs(result.density.mean - x.mean(0)) < 0.2 * x.std(0) / len(x) ** 0.5).all()


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        ("faithful", np.float32),
        ("normal", np.float32),
        ("precip", np.float64),
    ],
    indirect=True,
)
@pytest.mark.slow
def test_its_penalty_repeats_it_eagerly_and_under_jit(dtype, x):
    result = fit(x)
    mesh, expected = result.density.mesh, result.density.log_prob(x)
    penalty = dataclasses.replace(result.penalty, solution=None)  # so the solver must find it
    eager = fit(x, mesh, smoothing=result.smoothing, penalty=penalty)
    traced = jax.jit(lambda x, penalty: fit(x, mesh, penalty=penalty))(x, penalty)
    for again in eager, traced:
        assert again.converged and again.steps > 2 and again.smoothing == result.smoothing
        assert_allclose(again.density.log_prob(x), expected, atol=tolerance(dtype, 2e-3, 1e-7))
    with pytest.raises(ValueError, match="another mesh"):
        fit(x, Mesh.grid(x.min(0), x.max(0), 4), penalty=result.penalty)


@pytest.mark.slow
def test_the_repeated_fit_differentiates(x64, rng):
    x = table("precip")
    result = fit(x)

    @jax.jit
    @jax.value_and_grad
    def height(weights):
        again = fit(x, result.density.mesh, weights=weights, penalty=result.penalty)
        return again.density.log_prob(30.0)

    weights, step = np.ones(len(x)), 1e-5 * rng.normal(size=len(x))
    difference = (height(weights + step)[0] - height(weights - step)[0]) / 2
    assert_allclose(height(weights)[1] @ step, difference, rtol=1e-4)


def test_its_smoothing_suits_the_plain_penalty(rng):
    law = stats.gamma(4)
    x, fresh = law.rvs((2, 3000, 2), random_state=rng)
    result = fit(x)

    def error(factor):
        plain = fit(x, result.density.mesh, smoothing=factor * result.smoothing).density
        return np.maximum(1 - plain.prob(fresh) / law.pdf(fresh).prod(1), 0).mean()

    assert error(1) < min(error(1 / 30), error(30), 0.06)


@pytest.mark.parametrize("item", ["motor", "planes", "aluminum_premiums", "yrbss", "therms"])
def test_real_tables_with_awkward_ties_are_no_blunders(item):
    assert not corpus.outcome(item).is_blunder


@pytest.mark.slow
def test_the_margin_over_the_best_peer_on_a_line_and_in_the_plane():
    outcomes = [corpus.outcome(item) for item in corpus.TABLES.index[corpus.TABLES.d <= 2]]
    assert np.mean([each.margin for each in outcomes]) > 0.085
    assert sum(each.is_blunder for each in outcomes) <= 1


def test_a_new_table_compiles_nothing(rng, caplog):
    x = rng.normal(size=(700, 2))
    fit(x[:333]).density.log_prob(x)
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(x)  # shows that a compilation would be seen
        assert "Compiling" in caplog.text
        caplog.clear()
        density = fit(np.exp(x)).density
        assert density.prob(np.exp(x[:9])).shape == (9,) and density.mean.shape == (2,)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("law", "dim", "most"),
    [(stats.beta(2, 2), 1, 0.9), (stats.beta(2, 2), 2, 0.5), (stats.gamma(2), 2, 0.4)],
)
def test_a_law_that_falls_to_zero_beats_a_kernel_estimate(law, dim, most, rng):
    errors = []
    for x, fresh in law.rvs((8 // dim**2, 2, 2000, dim), random_state=rng):
        estimates = np.array([fit(x).density.prob(fresh), stats.gaussian_kde(x.T)(fresh.T)])
        errors.append(np.maximum(1 - estimates / law.pdf(fresh).prod(1), 0).mean(1))
    ours, theirs = np.mean(errors, 0)
    assert ours < most * theirs
