import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxj import ContinuousCategorical
from tests import oracle


def test_two_classes_are_the_continuous_bernoulli(x64):
    law, exact = ContinuousCategorical([-3.0, 0.0]), stats.truncexpon(3, scale=1 / 3)
    assert_allclose(law.log_prob([0.2, 0.8]), exact.logpdf(0.2))
    assert_allclose([law.mean[0], law.entropy()], [exact.mean(), exact.entropy()])
    assert_allclose(law.covariance_matrix, exact.var() * np.array([[1, -1], [-1, 1]]))
    assert stats.kstest(law.sample(jax.random.key(0), 20_000)[:, 0], exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize("classes", [2, 10, 100])
def test_tied_logits_are_the_flat_dirichlet_in_float32(classes):
    law, exact = ContinuousCategorical(np.full(classes, 500)), stats.dirichlet(np.ones(classes))
    assert_allclose(law.mean, exact.mean(), rtol=1e-5)
    assert_allclose(law.covariance_matrix, exact.cov(), rtol=1e-3)
    assert_allclose(law.entropy(), exact.entropy(), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("classes", [3, 30])
@pytest.mark.parametrize("distance", [1e-2, 1, 300])
def test_float32_matches_arbitrary_precision(classes, distance, rng):
    p = rng.choice([-500, 0, 499, 500], classes).astype(np.float32)
    q = (p + distance * rng.normal(size=classes)).astype(np.float32)
    with mpmath.workdps(60):
        normalizer = oracle.exact_J(p)
        mean = [oracle.exact_J([*p, node]) / normalizer for node in p]
        step = [mpmath.mpf(float(b)) - float(a) for a, b in zip(p, q, strict=True)]
        kl = mpmath.log(oracle.exact_J(q) / normalizer) - mpmath.fdot(step, mean)
        entropy = mpmath.log(normalizer) - mpmath.fdot(p.tolist(), mean)
    law = ContinuousCategorical(p)
    assert_allclose(law.mean, np.array(mean, float), rtol=1e-5)
    assert_allclose(law.entropy(), float(entropy), rtol=1e-5)
    assert_allclose(law.kl_divergence(ContinuousCategorical(q)), float(kl), rtol=1e-3, atol=1e-8)


def test_kl_keeps_its_digits_as_the_laws_meet(x64, rng):
    """It tends to half the variance of the step's score, far below the rounding of log J."""
    p = rng.normal(size=(20, 30)) * np.geomspace(1e-3, 200, 20)[:, None]
    step = 1e-8 * rng.normal(size=p.shape)
    law = ContinuousCategorical(p)
    expected = np.einsum("ni,nij,nj->n", step, law.covariance_matrix, step) / 2
    assert_allclose(law.kl_divergence(ContinuousCategorical(p + step + 3)), expected, rtol=1e-3)


def test_batched_samples_have_the_exact_mean(rng):
    law, n = ContinuousCategorical(rng.normal(size=(3, 100)) * [[0], [10], [200]]), 4000
    x = law.sample(jax.random.key(0), n)
    assert x.shape == (n, 3, 100)
    assert np.isfinite(law.log_prob(x)).all()
    variances = np.diagonal(law.covariance_matrix, axis1=1, axis2=2)
    assert (abs(x.mean(0) - law.mean) < 5 * np.sqrt(variances / n)).all()


def test_points_off_the_simplex_and_bad_logits():
    law = ContinuousCategorical([1, 2, 3])
    assert (law.log_prob([[0.5, 0.6, -0.1], [0.5, 0.5, 0.5]]) == -np.inf).all()
    with pytest.raises(ValueError, match="all 3 classes"):
        law.log_prob([0.5, 0.5])
    with pytest.raises(ValueError, match="two or more classes"):
        ContinuousCategorical([1.0])
    with pytest.raises(ValueError, match="finite"):
        ContinuousCategorical([1.0, -np.inf])
