"""A real GPU's answers against the CPU's, with nothing patched."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Censored, Mesh
from tests.oracle import exact_J, exact_mean

pytestmark = [pytest.mark.gpu, pytest.mark.users_flags]


@pytest.fixture
def gpu():
    if jax.default_backend() != "gpu":
        pytest.skip("JAX has no GPU.")
    return jax.devices()[0]


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 20])
def test_J_and_its_gradient(gpu, n, dtype, rng):
    y = (np.repeat([1e-3, 1, 10], 2000)[:, None] * rng.normal(size=(6000, n))).astype(dtype)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(jaxj.J)))(jax.device_put(y, gpu))
    assert values.devices() == {gpu}
    some, bound = y[::300].tolist(), (32 + 2 * n) * np.finfo(dtype).eps
    assert_allclose(values[::300], [float(exact_J(row)) for row in some], rtol=bound)
    means = (gradients / values[:, None])[::300]
    assert_allclose(means, [exact_mean(row) for row in some], rtol=bound)


def test_many_rows_give_the_hosts_fit_and_the_same_mesh_each_time(gpu, rng):
    x = rng.gamma(3, size=(1_200_000, 2)).astype(np.float32)
    here = jaxj.fit(x).density
    first, second = (jaxj.fit(jax.device_put(x, gpu)).density for _ in range(2))
    assert_array_equal(first.mesh.vertices, second.mesh.vertices)
    assert_allclose(first.prob(x[:1000]), here.prob(x[:1000]), atol=2e-4)


def test_a_large_mesh_is_solved_there_with_its_band(gpu, rng):
    x, mesh = rng.beta(3, 5, (20_000, 2)).astype(np.float32), Mesh.grid([0, 0], 1, 260)
    here, there = jaxj.fit(x, mesh), jaxj.fit(jax.device_put(x, gpu), mesh)
    assert there.converged and there.density.values.devices() == {gpu}
    assert_allclose(there.band(x[:100]), here.band(x[:100]), rtol=2e-3)


def test_censored_rows_are_solved_there(gpu, rng):
    x, limits = (rng.gamma(3, size=(2, 40_000, 2)) * [[[1]], [[2]]]).astype(np.float32)
    rows = np.minimum(x, limits), x < limits
    here, there = (jaxj.fit(Censored.right(*each)) for each in (rows, jax.device_put(rows, gpu)))
    assert there.converged and there.density.values.devices() == {gpu}
    assert_allclose(there.density.prob(x[:100]), here.density.prob(x[:100]), atol=2e-4)


def test_many_fits_at_once(gpu, rng):
    samples, mesh = rng.beta(3, 5, (64, 500, 2)).astype(np.float32), Mesh.grid([0, 0], 1, 21)
    fits = jax.jit(jax.vmap(lambda x: jaxj.fit(x, mesh)))(jax.device_put(samples, gpu))
    assert fits.converged.all() and fits.smoothing.devices() == {gpu}
    expected = [jaxj.fit(x, mesh).log_likelihood for x in samples]
    assert_allclose(fits.log_likelihood, expected, atol=1e-3)


def test_a_conditional_fit_and_its_compiled_laws(gpu, rng):
    x = rng.normal(size=(3000, 3)).astype(np.float32)
    y = rng.normal(x[:, 0], np.exp(x[:, 1] / 3)).astype(np.float32)
    here, there = (jaxj.fit_conditional(*each) for each in ((y, x), jax.device_put((y, x), gpu)))
    assert there.converged and abs(there.gain - here.gain) < 0.02
    logs = jax.jit(lambda y, x: there.given(x).log_prob(y))(*jax.device_put((y, x), gpu))
    assert logs.devices() == {gpu}
    assert_allclose(logs, there.given(x).log_prob(y), atol=1e-3)
