"""However `fit` is called, it is the same estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Mesh, Status, fit, summarize
from tests.meshes import body, table, total_variation


def two_scales(rng, shape):
    """A skewed cloud with a tight cluster in it, which no one smoothing suits."""
    x = rng.gamma(3, size=shape)
    x[: len(x) // 4] = rng.normal(5, 0.1, x[: len(x) // 4].shape)
    return rng.permutation(x)


@pytest.mark.parametrize("name", ["faithful", "precip", "quakes"])
def test_the_default_mesh_gives_the_default_fit(name):
    x = table(name)
    assert_array_equal(fit(x, jaxj.default_mesh(x)).density.values, fit(x).density.values)


def test_the_penalty_adapts_on_a_mesh_of_one_s_own(rng):
    x, fresh = two_scales(rng, (8000, 2)).reshape(2, -1, 2)
    mesh = Mesh.grid([0, 0], [18, 18], 70)
    adapted = fit(x[:600], mesh)
    plain = [fit(x[:600], mesh, smoothing=adapted.smoothing * 4.0**k) for k in range(-2, 3)]
    best = max(each.density.log_prob(fresh).mean() for each in plain)
    assert adapted.density.log_prob(fresh).mean() > best + 0.02


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_summary_gives_the_eager_fit(dim, rng):
    x = two_scales(rng, (600, dim))
    eager = fit(x)
    streamed = fit(sum(summarize(chunk, eager.density.mesh) for chunk in np.split(x, 3)))
    assert streamed.status == Status.converged
    assert total_variation(streamed.density, body(eager.density), x) < 1e-4


@pytest.mark.parametrize(
    "dim",
    [pytest.param(1, marks=pytest.mark.users_flags), pytest.param(2, marks=pytest.mark.newest_jax)],
)
@pytest.mark.slow
def test_jit_and_vmap_give_the_eager_fit_in_float32(dim, rng):
    xs = np.stack([two_scales(rng, (600, dim)), rng.normal(5, 1, (600, dim))])
    mesh = jaxj.default_mesh(np.vstack(xs))
    xs = np.concatenate([xs, [np.nan * xs[0], xs[1].round()]])
    results = jax.vmap(jax.jit(lambda x: fit(x, mesh)))(xs)
    each = [jax.tree.map(lambda leaf, k=k: leaf[k], results) for k in range(4)]
    for x, traced in zip(xs[:2], each, strict=False):
        eager = fit(x, mesh)
        assert traced.status == Status.converged and traced.density.values.dtype == np.float32
        assert total_variation(traced.density, eager.density, x) < 0.002
        assert_allclose(traced.smoothing, eager.smoothing, rtol=0.02)
    assert each[2].status == Status.invalid_data and not each[2].converged
    assert each[3].status == Status.unread_ties and each[3].converged


@pytest.mark.slow
def test_selection_lowers_for_cuda_with_no_host_call(rng):
    mesh = Mesh.grid([0, 0], [1, 1], 5)
    program = jax.jit(lambda x: fit(x, mesh, resolution=0.1).density.values)
    exported = jax.export.export(program, platforms=["cuda"])(jnp.zeros((50, 2)))
    assert "callback" not in exported.mlir_module() and "lapack" not in exported.mlir_module()


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_lbfgs_converges_on_the_default_mesh_with_a_spike(dim, rng):
    x = np.vstack([rng.normal(size=(2000, dim)), rng.normal(0.5, 0.002, (500, dim))])
    newton, optimizer = fit(x), optax.lbfgs()
    assert fit(x, optimizer=optimizer).converged
    result = fit(x, optimizer=optimizer, tol=1e-6)
    assert result.converged and total_variation(result.density, newton.density, x) < 1e-4
    with pytest.warns(jaxj.ConvergenceWarning, match="max_steps"):  # so the optimizer did the work
        assert not fit(x, optimizer=optimizer, tol=1e-9, max_steps=1).converged


def test_a_diverging_optimizer_is_named(rng):
    with pytest.warns(jaxj.ConvergenceWarning, match="overflowed.*learning rate"):
        result = fit(
            rng.random(50), Mesh.grid(0, 1, 5), smoothing=0, optimizer=optax.sgd(1e3), tol=1e-9
        )
    assert result.status == Status.not_finite


def test_a_search_that_is_cut_short_says_so(rng, monkeypatch):
    monkeypatch.setattr("jaxj.penalized.selection.search.MAX_ROUNDS", 2)
    with pytest.warns(jaxj.ConvergenceWarning, match="did not settle"):
        result = fit(two_scales(rng, 600))
    assert result.status == Status.smoothing_unsettled and "did not settle" in str(result)


def test_a_fit_that_strays_from_the_data_says_so(rng, monkeypatch):
    monkeypatch.setattr(
        "jaxj.penalized.selection.adaptation.WIDEST_BEND", 1e-5
    )  # which allows no bend but the prior's
    with pytest.warns(RuntimeWarning, match="strays from the data"):
        assert fit(two_scales(rng, 2000), bounds=(0, 30), periodic=True).status == Status.misfit


def test_a_fit_made_by_hand_has_a_status():
    density = jaxj.Density(Mesh.grid(0, 1, 2), [0, 0])
    assert jaxj.Fit(density, True, 1, 0.0, 0.0).status == Status.converged
    assert jaxj.fit_log_concave([0, 1, 3]).status == Status.converged
    assert jaxj.Fit(density, False, 1, 0.0, 0.0).status == Status.max_steps_reached


def test_the_default_mesh_follows_the_effective_size(rng):
    x = rng.normal(size=3000)
    own = fit(x, effective_size=100).density.mesh.vertices
    assert np.array_equal(jaxj.default_mesh(x, effective_size=100).vertices, own)
    assert len(jaxj.default_mesh(x).vertices) > len(own)
