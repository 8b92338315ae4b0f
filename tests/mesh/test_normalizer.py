"""The derivatives of `log_integrate_exp` in a compiled program, against arbitrary precision."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import Mesh
from tests.meshes import irregular
from tests.oracle import exact_derivative


def exact_derivatives(mesh, values, order):
    """Of ∫ exp ψ in the values."""
    vertices = np.asarray(mesh.vertices, float)
    result = np.zeros((len(values),) * order)
    for simplex in np.asarray(mesh.simplices):
        determinant = abs(np.linalg.det(vertices[simplex[1:]] - vertices[simplex[0]]))
        for corners in itertools.product(range(len(simplex)), repeat=order):
            term = float(exact_derivative(values[simplex].tolist(), corners))
            result[tuple(simplex[list(corners)])] += determinant * term
    return result


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_values_and_gradients_of_a_batch(dim, dtype, rng):
    mesh = irregular(dim, rng, 7)
    spreads = np.array([0, 1e-4, 0.5, 3, 30])
    batch = (spreads[:, None] * rng.normal(size=(5, 7))).astype(dtype)
    batch[2, :3] = batch[2, 0]
    logs, gradients = jax.jit(jax.vmap(jax.value_and_grad(mesh.log_integrate_exp)))(batch)
    tolerance = 500 * np.finfo(dtype).eps
    for values, log, gradient in zip(batch, logs, gradients, strict=True):
        integral = exact_derivatives(mesh, values, 0)
        assert_allclose(log, np.log(integral), atol=tolerance)
        expected = exact_derivatives(mesh, values, 1) / integral
        assert_allclose(gradient, expected, rtol=tolerance, atol=1e-30)
    of_the_sum = jax.jit(jax.grad(lambda batch: mesh.log_integrate_exp(batch).sum()))(batch)
    assert_allclose(of_the_sum, gradients, rtol=tolerance, atol=1e-30)


@pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_the_hessian_at_ties(outer, x64, rng):
    mesh, values = irregular(2, rng, 6), np.array([0, 0, 0, 1, 1, -2.5])
    integral, first, second = (exact_derivatives(mesh, values, order) for order in range(3))
    expected = second / integral - np.outer(first, first) / integral**2
    assert_allclose(jax.jit(outer(jax.grad(mesh.log_integrate_exp)))(values), expected, atol=1e-13)


def test_a_bad_member_leaves_the_others_alone(rng):
    mesh = Mesh.grid([0, 0], 1, 6)
    clean = rng.normal(size=(4, 36)).astype(np.float32)
    batch = clean.copy()
    batch[0, 7], batch[1], batch[2, 0] = np.nan, -np.inf, -np.inf
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(mesh.log_integrate_exp)))
    (logs, gradients), (clean_logs, clean_gradients) = evaluate(batch), evaluate(clean)
    assert_array_equal(np.asarray(logs)[[0, 1, 3]], [np.nan, -np.inf, clean_logs[3]])
    assert_array_equal(gradients[3], clean_gradients[3])
    rest = mesh.submesh((np.asarray(mesh.simplices) != 0).all(1))
    assert_allclose(logs[2], rest.log_integrate_exp(clean[2, 1:]), atol=1e-5)
    assert_allclose(gradients[2].sum(), 1, rtol=1e-5)
