"""Every identity and expansion in Cule and Dümbgen's paper."""

import itertools
from math import comb, exp, factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import roots_sh_legendre

from jaxj import J, J_derivative

pytestmark = pytest.mark.usefixtures("x64")
U, WEIGHTS = roots_sh_legendre(30)
Y = np.array([0.3, -1.7, 2.2, -0.4])


def J_ab(a, b, r, s):
    return float(J_derivative([r, s], (a, b)))


def test_symmetry():
    assert_allclose(J(list(itertools.permutations(Y))), J(Y), rtol=1e-14)


def test_centring():
    assert_allclose(exp(5.5) * J(Y - 5.5), J(Y), rtol=1e-14)


def test_first_recursion():
    assert_allclose((J(Y[1:]) - J(Y[[0, 2, 3]])) / (Y[1] - Y[0]), J(Y), rtol=1e-13)
    step = np.array([1e-5, 0, 0])
    assert_allclose(J(Y[[1, 1, 2, 3]]), (J(Y[1:] + step) - J(Y[1:] - step)) / 2e-5, rtol=1e-8)


@pytest.mark.parametrize("j", [0, 1, 2])
def test_second_recursion(j):
    left, right = J(np.outer(U, Y[: j + 1])), J(np.outer(1 - U, Y[j + 1 :]))
    assert_allclose(WEIGHTS @ (U**j * (1 - U) ** (2 - j) * left * right), J(Y), rtol=1e-13)


def test_taylor_series_has_a_fourth_order_remainder():
    def remainder(h):
        z = h * (Y - Y.mean())
        series = 1 / 6 + (z**2).sum() / (2 * factorial(5)) + (z**3).sum() / (3 * factorial(6))
        return J(z + 0.7) - exp(0.7) * series

    assert_allclose(remainder(0.02) / remainder(0.01), 16, rtol=0.01)


def test_dirichlet_representation(rng):
    draws = np.exp(rng.dirichlet(np.ones(4), 200_000) @ Y) / 6
    assert abs(draws.mean() - J(Y)) < 4 * draws.std() / len(draws) ** 0.5


@pytest.mark.parametrize("k", [(1, 0, 0), (2, 0, 0), (1, 1, 0), (3, 0, 0), (2, 1, 0), (1, 1, 1)])
def test_dirichlet_moments(k):
    expected = np.prod([factorial(order) for order in k]) / factorial(2 + sum(k))
    assert_allclose(J_derivative(np.zeros(3), k), expected, rtol=1e-14)


@pytest.mark.parametrize(("a", "b"), [(0, 0), (1, 0), (2, 0), (3, 0), (4, 0), (1, 1), (2, 2)])
def test_one_dimension(a, b):
    r, s = 0.4, -2.1
    y, value = s - r, J_ab(a, b, r, s)
    integral = WEIGHTS @ ((1 - U) ** a * U**b * np.exp(r + U * y))
    series = sum(
        factorial(a) * factorial(k + b) / factorial(k) / factorial(k + a + b + 1) * y**k
        for k in range(40)
    )
    binomial = sum(comb(b, i) * (-1) ** i * J_ab(a + i, 0, r, s) for i in range(b + 1))
    forms = [integral, exp(r) * series, binomial, J_ab(b, a, s, r), exp(r) * J_ab(a, b, 0, y)]
    if b == 0:
        tail = exp(y) - sum(y**k / factorial(k) for k in range(a + 1))
        forms.append(exp(r) * factorial(a) * tail / y ** (a + 1))
    if (a, b) == (1, 1):
        forms.append(exp(r) * (exp(y) * (y - 2) + 2 + y) / y**3)
    assert_allclose(forms, value, rtol=1e-12)


@pytest.mark.parametrize(
    ("a", "b", "denominators"),
    [
        (1, 0, [2, 6, 24, 120]),
        (2, 0, [3, 12, 60, 360]),
        (3, 0, [4, 20, 120, 840]),
        (4, 0, [5, 30, 210, 1680]),
        (1, 1, [6, 12, 40, 180]),
    ],
)
def test_one_dimension_near_a_tie(a, b, denominators):
    expected = (1e-3 ** np.arange(4) / denominators).sum()
    assert_allclose(J_ab(a, b, 0, 1e-3), expected, rtol=1e-13)


def test_two_dimensions():
    r, s, t = Y[:3]
    h, rise = s - r, J([s, t]) - J([r, t])
    slope_r, slope_s = J_ab(1, 0, r, t), J_ab(1, 0, s, t)
    formulas = {
        (0, 0, 0): rise / h,
        (1, 0, 0): (rise - slope_r * h) / h**2,
        (2, 0, 0): (2 * (rise - slope_r * h) - h**2 * J_ab(2, 0, r, t)) / h**3,
        (1, 1, 0): ((slope_r + slope_s) * h - 2 * rise) / h**3,
    }
    for orders, expected in formulas.items():
        assert_allclose(J_derivative([r, s, t], orders), expected, rtol=1e-12)
    assert_allclose(J([r, r, r]), exp(r) / 2, rtol=1e-14)


def test_two_dimensions_near_a_tie():
    r, h, t = 0.3, 1e-6, 2.2
    second, third, fourth = (J_ab(a, 0, r, t) for a in (2, 3, 4))
    expansions = {
        (1, 0, 0): second / 2 + third * h / 6,
        (2, 0, 0): third / 3 + fourth * h / 12,
        (1, 1, 0): third / 6 + fourth * h / 12,
    }
    for orders, expected in expansions.items():
        assert_allclose(J_derivative([r, r + h, t], orders), expected, rtol=1e-12)
