"""`fit` under jit, vmap, grad and export, and on data in pieces."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxj
from jaxj import Mesh, fit, summarize
from jaxj.data import rows


@pytest.fixture
def x(rng):
    return rng.beta([2, 1], [3, 1.5], size=(400, 2))


def square():
    return Mesh.grid([0, 0], [1, 1], 5)


def test_a_batch_compiles_once_and_flags_bad_data(x):
    mesh = square()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit_each(xs, weights):
        return jax.vmap(lambda x, w: fit(x, mesh, weights=w, smoothing=0.01))(xs, weights)

    xs, weights = np.tile(x, (7, 1, 1)), np.ones((7, len(x)))
    assert fit_each(xs, weights).converged.all()
    xs[1, 3], xs[2, 3], xs[3, :, 1], xs[4, :, 1] = np.nan, 2, 0.3, xs[4, :, 0]
    weights[5, 0], weights[6] = -1, 0
    results = fit_each(xs, weights)
    assert results.converged.tolist() == [True] + 6 * [False]
    assert np.isnan(results.density.values[1:]).all()
    assert_allclose(results.density.values[0], fit(x, mesh, smoothing=0.01).density.values, 0, 1e-4)


@pytest.mark.parametrize("penalty", ["curvature", "total_variation"])
@pytest.mark.slow
@pytest.mark.users_flags
def test_a_fully_optimized_program_agrees_with_numpy(penalty, x):
    mesh = square()
    traced = jax.jit(lambda x: fit(x, mesh, smoothing=0.003, penalty=penalty))(x)
    eager = fit(x, mesh, smoothing=0.003, penalty=penalty)
    assert traced.converged
    assert_allclose(traced.density.values, eager.density.values, atol=2e-3)


@pytest.mark.slow
def test_total_variation_chooses_its_smoothing_under_jit(x):
    def run(x):
        return fit(x, square(), penalty="total_variation")

    traced, eager = jax.jit(run)(x), run(x)
    assert traced.converged
    assert_allclose(traced.smoothing, eager.smoothing, rtol=1e-2)


@pytest.mark.parametrize("penalty", ["curvature", "total_variation"])
@pytest.mark.slow
def test_gradients_match_finite_differences(x64, penalty, x, rng):
    mesh = square()

    def score(x, weights, smoothing):
        result = fit(x, mesh, weights=weights, smoothing=smoothing, penalty=penalty)
        return result.density.log_prob(jnp.array([0.3, 0.6]))

    arguments = [x, rng.uniform(0.5, 2, len(x)), np.float64(0.003)]
    evaluate = jax.jit(jax.value_and_grad(score, (0, 1, 2)))
    for index, gradient in enumerate(evaluate(*arguments)[1]):
        step = 1e-6 * arguments[index] * rng.normal(size=gradient.shape)
        ends = [
            evaluate(*arguments[:index], arguments[index] + side, *arguments[index + 1 :])[0]
            for side in (step, -step)
        ]
        assert_allclose((gradient * step).sum(), (ends[0] - ends[1]) / 2, rtol=1e-4)


def test_lowers_for_cuda_with_no_host_call(x):
    mesh = square()
    program = jax.jit(lambda x, smoothing: fit(x, mesh, smoothing=smoothing).density.values)
    exported = jax.export.export(program, platforms=["cuda"])(jnp.asarray(x), 0.01)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_summaries_add_and_fit_as_the_rows_do(x64, x):
    mesh = square()
    summary = sum(summarize(chunk, mesh) for chunk in np.split(x, [0, 1, 150]))
    streamed, whole = fit(summary), fit(x, mesh)
    assert summary.total_weight == len(x)
    assert_allclose(streamed.smoothing, whole.smoothing, rtol=1e-9)
    assert_allclose(streamed.density.values, whole.density.values, atol=1e-10)
    with pytest.raises(ValueError, match="different meshes"):
        summary + summarize(x, Mesh.grid([0, 0], [2, 2], 5))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_sharded_rows_are_never_gathered(kind, rng, monkeypatch):
    x = rng.beta(2, 3, size=(4 * (rows.CHUNK + 100), 1)).astype(np.float32)
    devices = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    sharded = jax.device_put(x, NamedSharding(devices, PartitionSpec("rows")))
    expected = fit(x)
    monkeypatch.delattr(rows, "host_chunks")
    result = fit(sharded)
    assert_allclose(result.density.log_prob(x[:99]), expected.density.log_prob(x[:99]), atol=5e-3)

    mesh = jaxj.Mesh.grid(0, 1, 9)
    program = jax.jit(lambda x: fit(x, mesh, smoothing=0.01)).lower(sharded).compile()
    assert "all-reduce" in program.as_text() and "all-gather" not in program.as_text()
    assert program(sharded).converged
