import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture

from jaxj.statistics import gaussian_mixture
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.groups import Groups


@pytest.fixture
def x(rng):
    first = rng.normal(size=(1400, 2)) @ [[1, 0.6], [0, 0.5]]
    return np.vstack([first, rng.normal([3, -2], 0.4, (600, 2))])


def test_the_covariance_of_a_thin_cloud(rng):
    z, weights = rng.normal(size=(500, 2)), rng.random(500)
    turn = np.diag([1, 1e-10]) @ [[0.6, 0.8], [-0.8, 0.6]]
    colouring = Ellipsoid.of(z @ turn, weights).colouring @ np.linalg.inv(turn)
    expected = np.cov(z.T, aweights=weights, bias=True)
    assert_allclose(colouring.T @ colouring, expected, atol=1e-4)


def test_a_far_point_does_not_stretch_the_robust_covariance(rng):
    x = np.vstack([rng.normal(size=(1000, 2)), [1e6, 0]])
    assert_allclose(Ellipsoid.robust(Groups(np.ones(1001), x), 1001).deviations, 1, atol=0.06)


def test_the_pilot_finds_the_mixture_that_scikit_learn_does(x):
    ours = gaussian_mixture.pilot(Groups(np.full(2000, 1 / 2000), x), np.float64(2000), 2500)
    theirs = GaussianMixture(2, random_state=0, tol=1e-8).fit(x)
    first, second = np.argsort(ours.shares), np.argsort(theirs.weights_)
    assert_allclose(ours.means[first], theirs.means_[second], atol=0.01)
    assert_allclose(ours.covariances[first], theirs.covariances_[second], atol=0.01)


def test_groups_stand_for_their_points_on_either_array_library(x64, x):
    cell = np.unique(np.floor(2 * x), axis=0, return_inverse=True)[1]
    parts = [x[cell == k] for k in range(cell.max() + 1)]
    means = np.array([part.mean(0) for part in parts])
    covariances = np.array([np.cov(part.T, bias=True) for part in parts])
    groups = Groups(np.bincount(cell) / 2000, means, covariances)
    host = gaussian_mixture.pilot(groups, np.float64(2000), 2500)
    assert_allclose(np.sort(host.shares), [0.3, 0.7], atol=0.01)
    assert_allclose(host.covariances[host.shares.argmin()], np.cov(x[1400:].T), atol=0.01)
    traced = jax.jit(gaussian_mixture.pilot, static_argnums=2)(groups, 2000.0, 2500)
    assert_allclose(traced.covariances[traced.shares > 0], host.covariances, rtol=1e-8)


def test_thinning_keeps_heavy_groups_and_the_mean(rng):
    shares = np.append(rng.random(9999), 5000)
    groups = Groups(shares / shares.sum(), np.sort(rng.normal(size=(10_000, 1)), 0))
    thinned = groups.thinned(500)
    assert len(thinned.shares) <= 500
    assert_allclose(thinned.shares[-1], groups.shares[-1], rtol=0.01)
    assert_allclose(thinned.shares @ thinned.means, groups.shares @ groups.means, atol=0.01)
