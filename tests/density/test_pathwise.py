"""Gradients through draws, against the derivatives of closed-form moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import ContinuousCategorical, Density, Mesh
from tests.meshes import tilted_box

KEY = jax.random.key(0)


def assert_unbiased(estimates, expected):
    estimates = np.asarray(estimates, float)
    errors = estimates.std(0) / len(estimates) ** 0.5
    assert (abs(estimates.mean(0) - expected) <= 4.5 * errors + 1e-6).all()
    assert errors.max() < 0.03 * abs(expected).max()


@pytest.mark.parametrize("logits", [[1.0, -2.0], [30.0, -5.0, 30.0, 0.0], np.linspace(-20, 20, 10)])
@pytest.mark.slow
def test_categorical_moments(dtype, logits):
    logits = jnp.asarray(logits, dtype)

    def moments(logits):
        law = ContinuousCategorical(logits)
        return law.mean, law.covariance_matrix[0] + law.mean[0] * law.mean

    def draws(logits):
        x = ContinuousCategorical(logits).rsample(KEY, 10_000)
        return x, x[:, :1] * x

    pairs = zip(jax.jit(jax.jacfwd(draws))(logits), jax.jacfwd(moments)(logits), strict=True)
    for estimates, expected in pairs:
        assert_unbiased(estimates, expected)


def test_reverse_mode_agrees_and_sample_passes_nothing(x64):
    logits = jnp.array([[1.0, -2.0, 0.5], [0.0, 4.0, 0.0]])

    def mean(logits, method="rsample"):
        return getattr(ContinuousCategorical(logits), method)(KEY, 50).mean(0)

    assert_allclose(*(jax.jit(mode(mean))(logits) for mode in (jax.jacrev, jax.jacfwd)), atol=1e-14)
    assert_array_equal(mean(logits), mean(logits, "sample"))
    assert not jax.jacrev(mean)(logits, "sample").any()


@pytest.mark.slow
def test_a_line_s_moments_in_its_values_and_its_vertices(dtype):
    def law(parameters):
        return Density(Mesh(parameters[:4], [[0, 1], [1, 2], [2, 3]]), parameters[4:])

    parameters = jnp.array([0, 1, 1.5, 4, -1, 0, 0, -3], dtype)
    estimates = jax.jit(jax.jacfwd(lambda p: law(p).rsample(KEY, 20_000)[:, 0]))(parameters)
    assert_unbiased(estimates, jax.jit(jax.grad(lambda p: law(p).mean[0]))(parameters))
    reverse = jax.jit(jax.grad(lambda p: law(p).rsample(KEY, 20_000).mean()))(parameters)
    assert_allclose(reverse, estimates.mean(0), atol=1e-4)


def test_a_plane_has_none():
    with pytest.raises(ValueError, match="score-function"):
        tilted_box([1.0, 1.0]).rsample(KEY)
