import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxj
from tests.marks import ALSO_COMPILED
from tests.meshes import table, tilted_box, tolerance


def blurred_exponential(t, slope, deviation):
    """The log-density of exp(slope · s) on [0, 1] plus a normal, by a Gauss rule in logs."""
    s, weights = np.polynomial.legendre.leggauss(800)
    terms = slope * (1 + s) / 2 + stats.norm.logpdf(t[:, None], (1 + s) / 2, deviation)
    return np.logaddexp.reduce(terms + np.log(weights / 2 * slope / np.expm1(slope)), 1)


@ALSO_COMPILED
def test_closed_form_on_a_line_stays_finite_far_out(dtype, library):
    t = np.array([-30, -1, 0, 0.4, 1.2, 50])
    law = jaxj.SmoothedDensity(tilted_box([3.0]), [[0.01]])
    assert_allclose(law.log_prob(t), blurred_exponential(t, 3, 0.1), tolerance(dtype, 3e-5, 1e-9))


@pytest.mark.parametrize("dim", [2, 3])
def test_cubature_matches_a_product_of_closed_forms(x64, dim, rng):
    slopes, deviations = [3, -5, 1][:dim], np.array([0.08, 0.15, 0.1][:dim])
    law = jaxj.SmoothedDensity(tilted_box(slopes, 3), np.diag(deviations**2))
    x = rng.uniform(-0.2, 1.2, (50, dim))
    assert_allclose(
        law.log_prob(x), sum(map(blurred_exponential, x.T, slopes, deviations)), atol=1e-5
    )
    assert np.isfinite(law.log_prob(np.full(dim, 1e3)))


def test_restores_the_sample_covariance():
    x, n = table("faithful"), 50_000
    fit = jaxj.fit_log_concave(x, tol=1e-3)
    law = jaxj.smooth_log_concave(fit, x)
    assert_allclose(law.covariance_matrix, np.cov(x.T), rtol=1e-4)
    assert_allclose(
        np.cov(law.sample(jax.random.key(0), n).T), np.cov(x.T), rtol=4.5 * (2 / n) ** 0.5
    )
    with pytest.raises(ValueError, match="same x"):
        jaxj.smooth_log_concave(fit, x / 2)


@ALSO_COMPILED
def test_marginals_are_blurred_marginals(x64, library):
    deviations = np.array([0.08, 0.15, 0.1])
    law = jaxj.SmoothedDensity(tilted_box([3, -5, 1], 3), np.diag(deviations**2))
    line = jaxj.SmoothedDensity(tilted_box([-5.0]), [[0.15**2]])
    t = np.array([-0.2, 0.3, 1.1])
    assert_allclose(law.marginal(1).log_prob(t), line.log_prob(t), atol=1e-5)
    assert_allclose(law.marginal(1).cdf(t), line.cdf(t), atol=1e-6)
    assert_allclose(law.marginal(1).icdf([0.01, 0.6]), line.icdf([0.01, 0.6]), atol=1e-5)
    assert_allclose(line.probability(-0.2, None), 1 - line.cdf(-0.2))
    expected = blurred_exponential(t, 1, 0.1) + blurred_exponential(t[::-1], 3, 0.08)
    assert_allclose(
        law.marginal((2, 0)).log_prob(np.column_stack([t, t[::-1]])), expected, atol=1e-5
    )
