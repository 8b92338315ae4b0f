"""A stated rounding width, against the exact likelihood of the cells."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxj
from jaxj import Density, Mesh, Status, fit, summarize
from tests.meshes import modes, total_variation

MESH = Mesh.grid(-0.2, 16, 82)


@pytest.fixture
def x(rng):
    return rng.gamma(4, size=5000).round().clip(0, 15)


def test_it_maximizes_the_likelihood_of_the_cells(x64, x):
    """The first cell reaches past the mesh."""
    mesh = Mesh.grid(-0.2, 16, 28)
    result = fit(x, mesh, smoothing=1e-3, resolution=1)
    values, counts = np.unique(x, return_counts=True)

    @jax.jit
    @jax.grad
    def gradient(psi):
        law = Density(mesh, psi)
        log_masses = jax.numpy.log(law.cdf(values + 0.5) - law.cdf(values - 0.5))
        return counts @ log_masses / len(x) - result.smoothing * result.penalty(mesh, psi)

    as_points = fit(x, mesh, smoothing=1e-3).density.values
    assert abs(gradient(result.density.values)).sum() < 0.02 * abs(gradient(as_points)).sum()


def test_it_overrides_what_the_ties_say(x):
    assert total_variation(fit(x, resolution=1).density, fit(x).density, x) < 0.005
    assert modes(fit(x, resolution=0).density, 0.5, 8.5) >= 8
    pairs = np.column_stack([x[:2500], x[2500:]])
    mixed = fit(pairs, resolution=[1, 0]).density
    assert mixed.prob([4, 3.5]) < 0.1 * mixed.prob([4, 3]) < 0.2 * mixed.prob([4.5, 3])


@pytest.mark.slow
def test_it_works_under_jit_and_on_a_summary(x):
    eager = fit(x, MESH, resolution=1).density
    traced = jax.jit(lambda x, width: fit(x, MESH, resolution=width))(x, 1.0)
    for result in traced, fit(summarize(x, MESH), resolution=1):
        assert result.status == Status.converged
        assert total_variation(result.density, eager, x) < 0.01


@pytest.mark.slow
def test_it_differentiates(x64, x, rng):
    mesh = Mesh.grid(-1, 16, 12)

    @jax.jit
    @jax.value_and_grad
    def height(weights):
        return fit(x[:50], mesh, weights=weights, smoothing=0.01, resolution=1).density.log_prob(
            3.3
        )

    weights, step = rng.uniform(1, 2, 50), 1e-5 * rng.normal(size=50)
    difference = (height(weights + step)[0] - height(weights - step)[0]) / 2
    assert_allclose(height(weights)[1] @ step, difference, rtol=1e-4)


def test_ties_that_cannot_be_read_give_a_warning_and_no_barcode(x):
    with pytest.warns(RuntimeWarning, match="as resolution"):
        result = fit(summarize(x, MESH))
    assert result.status == Status.unread_ties
    t = np.linspace(0, 16, 1000)
    assert np.trapezoid(abs(result.density.prob(t) - stats.gamma(4).pdf(t)), t) / 2 < 0.06


def test_a_number_for_the_smoothing_takes_the_rows_as_given(x):
    expected = fit(summarize(x, MESH), smoothing=1e-3).density.values
    assert_array_equal(fit(x, MESH, smoothing=1e-3).density.values, expected)


@pytest.mark.parametrize("resolution", [-1, np.nan, [1, 1], [[1]]])
def test_a_bad_width_is_refused(resolution, x):
    with pytest.raises(ValueError, match="resolution must be one finite width"):
        jaxj.fit(x, resolution=resolution)
