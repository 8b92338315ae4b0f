import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer
from sklearn.mixture import GaussianMixture

import jaxj
from jaxj import ConvergenceWarning, Status, fit_log_concave_mixture
from tests.meshes import table


@pytest.fixture
def x(rng):
    return np.append(rng.gamma(2, size=600), 9 + rng.normal(size=200))


def test_recovers_two_groups(x64, x):
    result = fit_log_concave_mixture(x, 2)
    mixture = result.density
    assert result.converged and len(result.history) > 3
    assert ((result.labels == result.labels[-1]) == (np.arange(800) >= 600)).mean() > 0.97
    assert_allclose(np.sort(mixture.proportions), [0.25, 0.75], atol=0.03)
    assert_allclose(mixture.log_prob(x).mean(), result.log_likelihood, atol=1e-10)
    assert_allclose(mixture.responsibilities(x), result.responsibilities, atol=1e-9)
    assert_allclose(mixture.responsibilities(-5.0), mixture.proportions)
    draws = mixture.sample(jax.random.key(0), 20_000)
    assert abs(draws.mean() - x.mean()) < 4.5 * x.std() / 20_000**0.5
    warm = fit_log_concave_mixture(x, 2, init=result)
    assert warm.history[0] >= result.log_likelihood - 1e-7 and len(warm.history) < len(
        result.history
    )


def test_each_round_is_a_step_of_em(x64, x):
    """The next round's likelihood is that of plain weighted fits to this round's shares."""
    with pytest.warns(jaxj.ConvergenceWarning):
        first, second = (fit_log_concave_mixture(x, 2, max_rounds=count) for count in (1, 2))
    shares = np.asarray(first.responsibilities)
    fits = [jaxj.fit_log_concave(x, weights=column * (column > 1e-8)) for column in shares.T]
    by_hand = jaxj.Mixture([each.density for each in fits], shares.mean(0)).log_prob(x).mean()
    assert by_hand > first.log_likelihood + 1e-5
    assert_allclose(second.history, [first.log_likelihood, by_hand], atol=1e-9)


def test_starts_from_labels_and_takes_weights(x):
    counts = np.resize([0, 1, 2], len(x))
    weighted = fit_log_concave_mixture(x, 2, weights=counts, init=x > 6)
    repeated = fit_log_concave_mixture(np.repeat(x, counts), 2, init=np.repeat(x > 6, counts))
    assert_allclose(weighted.log_likelihood, repeated.log_likelihood, atol=1e-5)
    assert weighted.labels[-1] == 1 and np.isfinite(weighted.responsibilities).all()


def test_clusters_the_breast_cancer_data():
    with pytest.warns(jaxj.ConvergenceWarning, match="max_rounds"):
        result = fit_log_concave_mixture(table("wdbc_pc2"), 2, max_rounds=6)

    def agreement(labels):
        share = (labels == load_breast_cancer().target).mean()
        return max(share, 1 - share)

    gaussian = GaussianMixture(2, random_state=0, tol=1e-6).fit_predict(table("wdbc_pc2"))
    assert agreement(result.labels) > agreement(gaussian) + 0.01
    assert not result.converged


def test_errors_name_the_cause(x):
    with pytest.raises(ValueError, match="components must be"):
        fit_log_concave_mixture(x, 0)
    with pytest.raises(ValueError, match="a label from 0 to 1"):
        fit_log_concave_mixture(x, 2, init=np.full(len(x), 2))
    with pytest.raises(ValueError, match="fewer components"):
        fit_log_concave_mixture([0, 1, 50], 3)


def test_has_a_status_as_a_fit_does():
    x = np.append(np.linspace(0, 1, 30) ** 2, np.linspace(0.8, 3, 30))
    assert fit_log_concave_mixture(x, 2).status == Status.converged
    with pytest.warns(ConvergenceWarning):
        result = fit_log_concave_mixture(x, 2, max_rounds=1)
    assert (result.status == Status.max_steps_reached) and result.steps == 1
