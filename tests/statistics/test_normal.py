"""The normal law of rows with gaps, against closed forms."""

import numpy as np
from numpy.testing import assert_allclose

from jaxj.statistics.normal import Normal

MEAN, COVARIANCE = np.array([0.5, -1, 0]), np.array([[1, 0.8, 0.3], [0.8, 1, 0], [0.3, 0, 1]])


def test_em_undoes_a_selection_at_random(rng):
    z = rng.multivariate_normal(MEAN, COVARIANCE, 20_000)
    z[z[:, 1] > -0.5, 0] = z[rng.random(len(z)) < 0.3, 2] = np.nan
    law = Normal.of(z, np.ones(len(z)))
    assert_allclose(law.mean, MEAN, atol=0.03)
    assert_allclose(np.linalg.inv(law.precision), COVARIANCE, atol=0.03)


def test_gaps_have_the_schur_complements_law():
    z = np.array([[np.nan, 2.0, np.nan], [1.0, np.nan, -1.0]])
    columns, means, factors = Normal(MEAN, np.linalg.inv(COVARIANCE)).gaps_of(z)
    assert columns.tolist() == [[0, 2], [1, 3]]
    for row, mean, factor in zip(z, means, factors, strict=True):
        gap, count = np.isnan(row), np.isnan(row).sum()
        slopes = np.linalg.solve(COVARIANCE[~gap][:, ~gap], COVARIANCE[~gap][:, gap])
        assert_allclose(mean[:count], MEAN[gap] + (row - MEAN)[~gap] @ slopes, atol=1e-12)
        rest = COVARIANCE[gap][:, gap] - COVARIANCE[gap][:, ~gap] @ slopes
        assert_allclose((factor @ factor.T)[:count, :count], rest)
