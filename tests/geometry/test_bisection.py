import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from jaxj.geometry.bisection import Bisection
from jaxj.geometry.splitting import Maubach


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("wraps", [False, True])
def test_stays_conforming_and_keeps_track_of_its_points(x64, dim, wraps, rng):
    points = rng.beta(1, 6, (300, dim))
    knots = [np.array([0, 0.2, 0.5, 0.7, 1])] + [np.array([0, 0.4, 1])] * (dim - 1)
    periodic = [wraps] + [False] * (dim - 1)
    grid = Maubach(knots, periodic, points, np.ones(300))
    assert grid.refine(Bisection.moments_of_inertia, 1e-9, 400, np.inf)
    mesh = Mesh(grid.vertices, grid.simplices, periodic=periodic)
    assert 380 < len(grid.vertices) < 650
    assert_allclose(mesh.volumes.sum(), 1)
    corners = grid.vertices[grid.simplices]
    assert_allclose(np.einsum("ni,nij->nj", grid.barycentric, corners[grid.homes]), points)
    assert grid.barycentric.min() >= 0
    # With no hanging node, every facet that is not a hinge lies on a face that does not wrap.
    unmatched = np.setdiff1d(np.arange(grid.simplices.size), mesh.chart.topology.hinges)
    for simplex, corner in zip(*np.divmod(unmatched, dim + 1), strict=True):
        facet = np.delete(corners[simplex], corner, axis=0)[:, int(wraps) :]
        assert ((facet == 0).all(0) | (facet == 1).all(0)).any()
    volumes = np.asarray(mesh.volumes)
    assert np.median(volumes[grid.homes]) < volumes.max() / 4
    edges = corners[:, 1:] - corners[:, :1]
    assert_allclose(grid.squared_sizes, (edges**2).sum((1, 2)) / dim)
    first = Maubach(knots, periodic, points, np.ones(300))
    assert (grid.ancestors[grid.homes] == first.homes).all()


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_comes_near_a_limit_and_never_passes_it(dim, rng):
    for limit in 120, 177, 500:
        grid = Maubach(
            [np.linspace(0, 1, 3)] * dim, [False] * dim, rng.random((300, dim)), np.ones(300)
        )
        assert not grid.refine(Bisection.moments_of_inertia, 1e-9, np.inf, limit)
        assert 0.9 * limit < len(grid.vertices) <= limit
        assert_allclose(Mesh(grid.vertices, grid.simplices).volumes.sum(), 1, rtol=1e-5)
