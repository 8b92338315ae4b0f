"""Fits under `vmap`, and meshes of any size or origin under `jit`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxj
from jaxj import Mesh, Status


@pytest.mark.slow
def test_groups_of_any_size_get_their_own_fits_and_bands_and_a_bad_one_spoils_no_other(rng):
    """Most of the simplices are empty, which only a compiled fit keeps."""
    sizes, mesh = [300, 120, 45, 0], Mesh.grid([0, 0], [15, 15], 24)
    weights = (np.arange(300) < np.c_[sizes]).astype(np.float32)
    samples = np.where(weights[..., None], rng.gamma(3, 0.8, (4, 300, 2)), np.nan).astype("f")
    points = np.array([[2.0, 2.0], [1.0, 4.0]])

    def one(x, weights):
        result = jaxj.fit(x, mesh, weights=weights)
        return result, result.band(points)

    fits, bands = jax.jit(jax.vmap(one))(samples, weights)
    assert list(fits.status == Status.converged) == [True, True, True, False]
    assert (fits.status == Status.invalid_data)[3]
    for group, size in enumerate(sizes[:3]):
        alone, band = one(samples[group, :size], None)
        assert_allclose(
            fits.density.prob(points[:, None])[:, group], alone.density.prob(points), 1e-3
        )
        assert_allclose(np.array(bands)[:, group], band, 2e-3)
        tails = (each.penalty.penalty.reference.tails for each in (fits, alone))
        assert_allclose(next(tails)[group], next(tails), 1e-3)


@pytest.mark.slow
def test_a_compiled_fit_on_a_large_mesh_adapts_its_penalty_and_has_bands():
    mesh = Mesh.grid([0, 0], [1, 1], 260)

    def run(x):
        result = jaxj.fit(x, mesh)
        return result.penalty.penalty.prior_mean, result.band(x)

    prior_mean, (lower, _) = jax.eval_shape(run, np.zeros((100, 2), np.float32))
    assert prior_mean.shape == (len(mesh.chart.topology.hinges),) and lower.shape == (100,)


def test_a_mesh_s_structure_depends_on_its_simplices_and_not_on_its_vertices():
    square = [[0, 0], [1, 0], [0, 1], [1, 1]]
    first, moved, flipped = (
        jax.tree.structure(Mesh(vertices, simplices))
        for vertices, simplices in [
            (square, [[0, 1, 2], [1, 2, 3]]),
            (np.multiply(square, [2, 5]), [[0, 1, 2], [1, 2, 3]]),
            (square, [[0, 1, 3], [0, 2, 3]]),
        ]
    )
    assert first == moved != flipped


@pytest.mark.slow
def test_censored_rows_on_many_traced_vertices_give_the_eager_fit(x64, rng):
    """Such a mesh has no coordinates to order its factor by, and no tree to pick landmarks from."""
    grid = Mesh.grid(0, 1, 600)
    time, limit = rng.beta(2, 4, 80), rng.uniform(0.2, 1, 80)
    data = jaxj.Censored.right(np.minimum(time, limit), time < limit)

    def values(vertices):
        mesh = Mesh(vertices, np.asarray(grid.simplices))
        return jaxj.fit(data, mesh, smoothing=0.01).density.values

    assert_allclose(jax.jit(values)(grid.vertices), values(grid.vertices), atol=1e-6)
