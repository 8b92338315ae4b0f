"""Derivatives of every order and mode, transformations, dtypes and bad input."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import J, J_derivative, log_J
from tests.oracle import exact_covariance, exact_derivative, exact_J, exact_mean

MODES = (jax.jacfwd, jax.jacrev)


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, MODES)))
@pytest.mark.slow
def test_hessian_at_a_tie(outer, inner, dtype):
    hessian = jax.jit(outer(inner(J)))(np.zeros(2, dtype))
    assert_allclose(hessian, [[1 / 3, 1 / 6], [1 / 6, 1 / 3]], rtol=40 * np.finfo(dtype).eps)


@pytest.mark.parametrize("modes", [(0, 1, 0), (1, 1, 1)])
@pytest.mark.slow
def test_third_derivatives_with_ties(modes, x64):
    y, function = [0.5, 0.5, -3.0], J
    for mode in modes:
        function = MODES[mode](function)
    expected = [float(exact_derivative(y, index)) for index in np.ndindex(3, 3, 3)]
    assert_allclose(jax.jit(function)(np.array(y)).ravel(), expected, rtol=1e-13)


@pytest.mark.parametrize("n", [4, 12])
def test_hessian_of_log_J(n, dtype, rng):
    y = (3 * rng.normal(size=n)).round().astype(dtype)
    expected = np.array(exact_covariance(y))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert (
        abs(jax.jit(jax.hessian(log_J))(y) - expected) < 100 * np.finfo(dtype).eps * scale
    ).all()


@pytest.mark.slow
def test_higher_derivatives_with_many_nodes(x64, rng):
    y = rng.normal(size=40).round(1)

    def along_first(t):
        return J(jnp.asarray(y).at[0].add(t))

    second = jax.grad(jax.grad(along_first))
    expected = [float(exact_derivative(y, [0] * order)) for order in (2, 3)]
    assert_allclose(jax.jit(jax.value_and_grad(second))(0.0), expected, rtol=1e-11)


def test_curvature_where_exp_is_subnormal():
    assert_allclose(jax.hessian(log_J)(np.float32([0, -95]))[1, 1], 1 / 95**2, rtol=1e-5)


def test_scan_and_nested_vmap(x64, rng):
    y = rng.normal(size=(2, 3, 3))

    def total(y):
        return jax.lax.scan(lambda s, rows: (s + jax.vmap(log_J)(rows).sum(), None), 0.0, y)[0]

    expected = [exact_mean(row) for row in y.reshape(-1, 3)]
    gradient = jax.jit(jax.vmap(jax.grad(total), in_axes=-1))(np.stack([y, y + 9], -1))
    assert_allclose(gradient.reshape(2, -1, 3), [expected] * 2, rtol=1e-13)


@pytest.mark.parametrize("n", [3, 12])
def test_a_large_batch_agrees_with_its_rows(n, rng):
    y = rng.normal(size=(7001, n))
    assert_allclose(J(y)[::1000], J(y[::1000]), rtol=2e-6)


@pytest.mark.parametrize("n", [2, 3, 4, 12])
@pytest.mark.slow
def test_a_batch_whose_last_block_overlaps(n, dtype, rng):
    """In a large batch a conditional keeps XLA's steps apart, even at two nodes, with no blocks."""
    y = rng.normal(size=(17_001, n)).astype(dtype)
    y[0, 0] = np.nan
    program = jax.jit(jax.vmap(jax.value_and_grad(log_J))).lower(y).compile()
    logs, means = map(np.asarray, program(y))
    assert "conditional" in program.as_text()
    assert np.isnan(logs).nonzero()[0].tolist() == [0]
    bound = (32 + 2 * n) * np.finfo(dtype).eps
    for row in 1, 528, 8320, 16_640, 17_000:
        assert_allclose(logs[row], np.log(float(exact_J(y[row]))), rtol=bound, atol=bound)
        assert_allclose(means[row], exact_mean(y[row].tolist()), rtol=bound)


@pytest.mark.parametrize("n", [2, 3, 10])
def test_infinite_nodes_leave_other_rows_alone(n, dtype):
    y = np.zeros((4, n), dtype)
    y[:3, -1] = -np.inf, np.inf, np.nan
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(J)))
    (value, gradient), (clean, clean_gradient) = evaluate(y), evaluate(np.zeros_like(y))
    assert_array_equal(value, [0, np.inf, np.nan, clean[3]])
    assert_array_equal(gradient[3], clean_gradient[3])
    assert_array_equal(log_J(y)[:3], [-np.inf, np.inf, np.nan])


def test_lists_integers_and_empty_batches():
    assert J([0, 0]).dtype == J(np.arange(3)).dtype == np.float32
    assert J(np.zeros((0, 3))).shape == (0,)
    assert_allclose(J([1.5]), np.exp(1.5), rtol=1e-6)


@pytest.mark.parametrize("kind", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_results_follow_the_input_dtype(kind, x64):
    value, gradient = jax.value_and_grad(J)(jnp.array([-1, -1, -2], kind))
    assert value.dtype == gradient.dtype == kind
    assert_allclose(float(value), np.exp(-2), rtol=4 * float(jnp.finfo(kind).eps))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: J(np.zeros((3, 0))), "no nodes"),
        (lambda: log_J(1.0), "no nodes"),
        (lambda: J(["a", 0]), "only numbers"),
        (lambda: J_derivative([0, 1], (1,)), "each of the 2 nodes"),
        (lambda: J_derivative([0, 1], (1, -1)), "non-negative"),
        (lambda: J_derivative([0, 1], (1, 0.5)), "integers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("nodes", [2, 4, 40])
def test_value_and_gradient_lower_for_cuda(nodes):
    program = jax.jit(jax.vmap(jax.value_and_grad(J)))
    exported = jax.export.export(program, platforms=["cuda"])(jnp.zeros((5000, nodes)))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("nodes", [2, 3, 40])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_the_hessian_through_a_scan_is_that_of_the_unrolled_loop(x64, nodes, outer, rng):
    y = rng.normal(size=(2, nodes))
    looped = jax.jit(outer(jax.grad(lambda y: jax.lax.map(log_J, y).sum())))(y)
    assert_allclose(np.einsum("aiaj->aij", looped), jax.vmap(jax.hessian(log_J))(y), atol=1e-14)


@pytest.mark.parametrize("function", [J, log_J])
@pytest.mark.slow
def test_many_hessian_products_on_many_rows(function, rng):
    """jaxlib 0.10.2 miscompiles these sums unless they are `fusion_barrier`."""
    y, directions = rng.normal(size=(6000, 3)), rng.normal(size=(3, 6000, 3))
    gradient = jax.grad(lambda y: function(y).sum())
    products = jax.jit(jax.vmap(lambda y, move: jax.jvp(gradient, (y,), (move,))[1], (None, 0)))
    some = products(y[-50:], directions[:, -50:])
    assert_allclose(products(y, directions)[:, -50:], some, atol=1e-4)
