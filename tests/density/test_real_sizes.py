"""Closed forms on the meshes that fits really have, in NumPy and compiled.

An affine ψ is exact on any mesh. On a box its coordinates are independent truncated exponentials.
"""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxj
from tests.marks import ALSO_COMPILED
from tests.meshes import tolerance

RATES = np.array([9.0, 2.0, 5.0])


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@ALSO_COMPILED
def test_an_affine_log_density_on_a_default_mesh(dim, dtype, library, rng):
    rates = RATES[:dim]
    laws = stats.truncexpon(rates, 0, 1 / rates)
    mesh = jaxj.default_mesh(rng.beta(3, 9, (5000, dim)), bounds=(0, 1))
    assert len(mesh.vertices) > (70 if dim == 1 else 1500)
    values = -mesh.chart.vertices() @ rates
    density, tol = jaxj.Density(mesh, values), tolerance(dtype, 2e-5, 1e-11)
    corners = list(itertools.product([0, 1], repeat=dim))
    x = np.vstack([rng.random((2000, dim)), np.asarray(mesh.vertices), corners])
    assert_allclose(mesh.integrate_exp(values), (-np.expm1(-rates) / rates).prod(), rtol=tol)
    assert_allclose(density.log_prob(x), laws.logpdf(x).sum(1), atol=tol)
    assert_allclose(density.mean, laws.mean(), rtol=tol)
    assert_allclose(density.covariance_matrix, np.diag(laws.var()), atol=tol / 100)
    assert_allclose(density.entropy(), laws.entropy().sum(), rtol=tol)

    x, marginal = x[:4], density.marginal(0)
    assert_allclose(density.probability(None, x), laws.cdf(x).prod(1), atol=tol)
    assert_allclose(
        density.probability(x / 5, x), (laws.cdf(x) - laws.cdf(x / 5)).prod(1), atol=tol
    )
    assert_allclose(marginal.log_prob(x[:, 0]), laws.logpdf(x)[:, 0], atol=tol)
    assert_allclose(marginal.log_sf(x[:, 0]), laws.logsf(x)[:, 0], atol=2 * tol)
    assert_allclose(marginal.icdf(x[:, 0]), laws.ppf(x)[:, 0], atol=tol)
