import jax
import numpy as np
from numpy.testing import assert_array_equal

from jaxj.statistics.uniformity import is_independent, is_uniform

SHARES = np.full(1000, 1e-3)


def test_uniform_columns_nearly_always_pass(rng):
    assert is_uniform(rng.uniform(-1, 1, (400, 1000)), SHARES, 1000).mean() > 0.97


def test_humps_gaps_and_combs_do_not(x64, rng):
    comb = (rng.integers(4, size=1000) + rng.beta(4, 4, 1000)) / 4
    columns = [rng.random(1000), rng.beta(1.5, 1.5, 1000), 0.9 * rng.random(1000), comb]
    for test in is_uniform, jax.jit(is_uniform):
        assert_array_equal(test(2 * np.array(columns) - 1, SHARES, 1000.0), [1, 0, 0, 0])


def test_dependence_is_seen_without_correlation(rng):
    u, noise = rng.uniform(-1, 1, 1000), rng.normal(size=(2, 1000))
    assert is_independent(np.vstack([u, noise]), SHARES, 1000, 0)
    for other in np.cos(6 * u) + 2 * noise[0], noise[0] * np.exp(u**2):
        assert not is_independent(np.vstack([u, noise[1], other]), SHARES, 1000, 0)
