"""Finding the step to which a column was recorded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj.recording.lattice import Lattice

RNG = np.random.default_rng(0)
X, K = RNG.normal(size=200), RNG.integers(-40, 40, 200)


@pytest.mark.parametrize(
    "x, step",
    [
        (K, 1),
        (25 * K + 10, 25),
        (K / 100, 0.01),
        (np.float32(K / 10), 0.1),
        ((K / 10 + 5.3) - 5.2, 0.1),
        (K / 12, 1 / 12),
        (1.7e9 + 86400 * K, 86400),
        (np.array([0, 100]), 1),
        (X, None),
        (np.float32(X), None),
        (1e9 + X, None),
        (np.where(X > 0, 1e-9 * X, 5), None),
    ],
)
def test_the_coarsest_step_is_found_and_holds_every_value(x, step):
    x = x.astype(float)
    lattice = Lattice.through(np.unique(x))
    if step is None:
        assert lattice is None
    else:
        assert_allclose(lattice.step, step)
        assert_allclose(lattice.nearest(x + 0.4 * step), x, rtol=1e-7, atol=1e-9)


def test_decimals_are_the_floats_that_their_digits_stand_for():
    lattice = Lattice.through(np.unique(K / 100))
    assert lattice.nearest(np.array([0.0712, 12.288])).tolist() == [0.07, 12.29]
