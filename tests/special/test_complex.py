"""J at complex nodes, within 64 eps × (|J| + Σ |y_i ∂J/∂y_i|) up to eight of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import J, J_derivative, log_J
from tests.oracle import complex_error, exact_complex_J, hard_complex_nodes


@pytest.mark.parametrize("n", [1, 2, 3, 5, 8])
@pytest.mark.slow
def test_accuracy(n, dtype, rng):
    rows = hard_complex_nodes(n, 1, rng).astype(np.result_type(dtype, np.complex64))
    assert max(map(complex_error, rows, np.asarray(J(rows)))) < 64


@pytest.mark.slow
def test_hard_inputs(dtype):
    eps = np.finfo(dtype).eps
    assert abs(J([0, 2j * np.pi])) < 4 * eps
    assert_allclose(J([700j] * 3), np.exp(700j) / 2, rtol=4 * eps)
    real = np.array([[0, -1e7, 3], [-1, -1, -2], [0, -np.inf, 1], [1e3, 1e3, 1e3]], dtype)
    assert_allclose(J(real + 0j).real, J(real), rtol=64 * eps)
    assert not J(real + 0j).imag.any() and np.isnan(J([0j, np.nan]))


@pytest.mark.slow
def test_derivatives_repeat_nodes(x64):
    y = np.array([1 + 2j, 1 + 2j, -3j])
    gradient = [complex(exact_complex_J([*y, node])) for node in y]
    assert_allclose(jax.grad(J, holomorphic=True)(y), gradient, rtol=1e-14)
    assert_allclose(jax.jacfwd(J, holomorphic=True)(y), gradient, rtol=1e-14)
    assert_allclose(jax.grad(lambda t: J(t * y).real)(1.0), np.dot(gradient, y).real, rtol=1e-13)
    second = 2 * complex(exact_complex_J([*y, y[2], y[2]]))
    assert_allclose(J_derivative(y, (0, 0, 2)), second, rtol=1e-14)
    assert_allclose(jax.hessian(J, holomorphic=True)(y)[2, 2], second, rtol=1e-14)


def test_the_logarithm_is_refused():
    with pytest.raises(TypeError, match="needs real nodes"):
        log_J([1j, 0])
