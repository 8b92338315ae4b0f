"""J for NumPy arrays, which goes through one program in blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

from jaxj.special import integrals


@pytest.mark.parametrize("rows", [0, 1, 257, 4096, 9000])
def test_any_number_of_rows_meets_the_closed_form(rows):
    steps = np.linspace(-3, 2, rows)
    logs, means = integrals.log_J_and_mean(steps[:, None] * np.arange(3))
    assert_allclose(logs, np.log(special.exprel(steps) ** 2 / 2), atol=1e-14)
    assert_allclose(means.sum(1), np.ones(rows))


@pytest.mark.parametrize(("spread", "error"), [(0, 1e-12), (1, 0.2), (5, 0.2), (100, 0.2)])
def test_the_rough_hessian_is_close_in_every_direction(spread, error, rng):
    y = -spread * rng.exponential(size=(200, 3))
    first = integrals.first_derivatives(y)
    rough = integrals.rough_second_derivatives(first)
    ratios = list(map(linalg.eigvalsh, integrals.second_derivatives(y), rough))
    assert_allclose(ratios, 1, atol=error)
    assert_allclose(rough.sum(2), first, rtol=1e-12)
