"""J, log J and ∇ log J against arbitrary precision, within (32 + 2n) eps."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxj import J, log_J
from jaxj.special import kernel
from jaxj.special.quadrature.three_nodes import Triangle
from tests.marks import slow
from tests.oracle import exact_J, exact_J_of_two_clusters, exact_mean


@jax.jit
def evaluate(y):
    return J(y), *jax.vmap(jax.value_and_grad(log_J))(y)


def check(rows, exact=exact_J, units=None):
    """Four nodes have a method of their own in a large batch, so they are checked in one too."""
    check_in_a_batch(rows, len(rows), exact, units)
    if rows.shape[1] == 4:
        check_in_a_batch(rows, kernel._MANY_ROWS, exact, units)


def check_in_a_batch(rows, size, exact, units):
    info = np.finfo(rows.dtype)
    bound = (units or 32 + 2 * rows.shape[1]) * float(info.eps)
    batch = np.resize(rows, (size, rows.shape[1]))
    results = (np.asarray(result, float)[: len(rows)] for result in evaluate(batch))
    for y, value, log, mean in zip(rows.tolist(), *results, strict=True):
        truth = exact(y)
        if truth > float(info.max):
            assert value == np.inf, y
        else:
            assert abs(value - truth) <= bound * truth + float(info.tiny), y
        assert abs(log - mp.log(truth)) <= bound * max(1, abs(log), abs(max(y))), y
        np.testing.assert_allclose(mean, exact_mean(y, exact), rtol=bound, atol=info.tiny)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, *slow(6, 8, 9, 21)])
def test_spreads_ties_and_near_ties(n, dtype, rng):
    count = 6 if n < 10 else 1
    scales = np.repeat([0, 1e-9, 1e-3, 0.3, 1, 3, 10, 30, 300, 1e6], count)[:, None]
    spread = scales * rng.normal(size=(len(scales), n))
    clusters = scales * rng.integers(3, size=spread.shape)
    near_ties = clusters + 1e-5 * rng.normal(size=spread.shape)
    graded = -(10 ** rng.uniform(-3, 12, size=spread.shape))
    rows = np.concatenate([spread, clusters, near_ties, graded])
    rows += rng.choice([0, 0, 5, -40, 80], size=(len(rows), 1)) - rows.max(1, keepdims=True)
    check(rows.astype(dtype))


@pytest.mark.parametrize("n", [70, 10_001])
@pytest.mark.slow
def test_many_nodes(n, dtype):
    rows = np.array(
        [
            np.where(np.arange(n) < top, 0, -gap * n)
            for top in (1, 3, n // 2, n - 1)
            for gap in (1e-4, 0.31, 0.97, 1.02, 1.7)
        ]
    )
    # Lift each row to where J is in range, so that J itself is checked too.
    rows -= np.array([[int(mp.log(exact_J_of_two_clusters(row)))] for row in rows])
    check(rows.astype(dtype), exact_J_of_two_clusters)


@pytest.mark.parametrize("n", [2, 3, 6, 9])
@pytest.mark.slow
def test_arbitrary_nodes(n, dtype):
    node = st.floats(-50, 50, width=32, allow_subnormal=False) | st.floats(-(2.0**60), -1, width=32)

    @settings(max_examples=40)
    @given(st.lists(node, min_size=n, max_size=n))
    def accurate(y):
        check(np.array([y], dtype))

    accurate()


def test_hard_inputs(dtype):
    huge = float(np.finfo(dtype).max)
    for rows in (
        [[-800, 0], [0, -1e7], [0, 1e-17], [0, -huge], [0.9 * np.log(huge) + 20, -(huge**0.5)]],
        [[-1, -1, -2], [-1, -1 - 1e-9, -1 - 2e-9], [1000, 1000, 1000], [-1000, -1000, -999]],
        [[0, -1e20, -1e10, -1], [1.9 * np.log(huge), -huge / 4, -(huge**0.5), 0]],
    ):
        check(np.array(rows, dtype))


@pytest.mark.parametrize(("h", "d"), [(0.0011, 6), (0.1, 9), (-3.0, 2), (0.25, 40)])
@pytest.mark.slow
def test_evenly_spaced_nodes(h, d, dtype):
    expected = (mp.expm1(h) / h) ** d / mp.factorial(d)
    y = (h * np.arange(d + 1)).astype(dtype)
    bound = (34 + 2 * d) * np.finfo(dtype).eps
    np.testing.assert_allclose(J(y), dtype(expected), rtol=bound, atol=np.finfo(dtype).tiny)


def test_three_nodes_where_the_series_meets_the_recursion(dtype, rng):
    """Each is at its worst there, and a series that is one term short passes the general bound."""
    spreads = np.repeat([1, 2, 3], 60) + rng.uniform(-0.05, 0.05, 180)
    gaps = np.column_stack([0 * spreads, rng.uniform(-0.3, 1.3, 180).clip(0, 1) * spreads, spreads])
    check(rng.permuted(-gaps, axis=1).astype(dtype), units=7)


def test_four_nodes_where_the_series_meets_the_recursion(dtype, rng):
    gaps = rng.choice([0, 0.01, 0.3, 0.86, 1.72, 1.74, 3.47], (300, 3)) + 0.01 * rng.random(
        (300, 3)
    )
    nodes = -np.pad(gaps.cumsum(1), [(0, 0), (1, 0)])
    check(rng.permuted(nodes, axis=1).astype(dtype), units=12)


def test_four_nodes_that_are_not_finite_give_the_same_in_a_large_batch(dtype):
    rows = np.array([*itertools.product([0, -3, np.inf, -np.inf, np.nan], repeat=4)], dtype)
    many = evaluate(np.resize(rows, (kernel._MANY_ROWS, 4)))
    is_defined = ~np.isnan(evaluate(rows)[1])
    for found, expected in zip(many, evaluate(rows), strict=True):
        kept = is_defined if found.ndim == 2 else slice(None)
        np.testing.assert_allclose(found[: len(rows)][kept], expected[kept], 1e-5, 1e-30)


@pytest.mark.parametrize("toward", [-np.inf, np.inf])
def test_a_node_that_xla_rounds_twice_keeps_its_share(toward, rng):
    y = rng.normal(size=(20, 3)).astype(np.float32)
    triangle = jax.jit(lambda nodes: Triangle.of(nodes, list))(list(y.T))
    shares = triangle.shares(jax.numpy.asarray(np.nextafter(y, toward)))
    np.testing.assert_allclose(shares, [exact_mean(row.tolist()) for row in y], rtol=1e-5)
