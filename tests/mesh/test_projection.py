import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from jaxj.mesh.projection import corrections, simplex_means
from tests.meshes import centroids


def parabola(x):
    return -(x**2).sum(-1)[None]


def lifted(mesh):
    at_vertices = parabola(np.asarray(mesh.vertices))
    sags = parabola(centroids(mesh)) - simplex_means(mesh.chart, at_vertices)
    return (at_vertices + corrections(mesh.chart, sags, mesh.chart.log_volumes()))[0]


def test_on_an_even_line_a_parabola_is_lifted_by_its_mean_sag(x64):
    mesh = Mesh.grid(0, 4, 9)
    assert_allclose(lifted(mesh), parabola(np.asarray(mesh.vertices))[0] + 0.5**2 / 6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_on_a_graded_mesh_it_is_nearly_the_least_squares_fit(dim, x64, rng):
    even = Mesh.grid([0] * dim, 1, 5)
    mesh = Mesh(np.asarray(even.vertices) ** 2, even.simplices)
    x = rng.random((40_000, dim))
    basis = np.asarray(mesh.interpolate(np.eye(5**dim)[:, None], x)).T
    best = np.linalg.lstsq(basis, parabola(x)[0])[0]
    ours, least = (np.mean((basis @ each - parabola(x)) ** 2) for each in (lifted(mesh), best))
    assert ours < 1.1 * least
