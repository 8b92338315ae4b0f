"""What models take from a mesh: batches, stored locations, roughness, and integrals over boxes."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Density, Mesh
from jaxj.linalg.range_sums import range_sums
from tests.meshes import irregular, tolerance
from tests.oracle import exact_mass


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.slow
def test_a_batch_of_affine_functions(dim, dtype, library, rng):
    mesh, slopes = Mesh.grid(np.zeros(dim), 2, 4), rng.normal(size=(2, 3, dim))
    values, tol = slopes @ np.asarray(mesh.vertices, float).T, tolerance(dtype, 2e-5, 1e-12)
    whole = (np.expm1(2 * slopes) / slopes).prod(-1)
    assert_allclose(mesh.integrate_exp(values), whole, rtol=tol)
    assert_allclose(mesh.log_integrate_exp(values), np.log(whole), atol=tol)
    assert_allclose(mesh.roughness(values), np.zeros((2, 3)), atol=tol)
    for shape in (2, 1), (5, 1, 1):
        x = 2 * rng.random((*shape, dim))
        assert_allclose(mesh.interpolate(values, x), (slopes * x).sum(-1), atol=tol)
    if dim < 3:
        parts = (np.expm1(x * slopes) / slopes).prod(-1)
        assert_allclose(mesh.integrate_exp(values, upper=x), parts, rtol=tol)


def test_a_location_stands_for_its_points(rng):
    mesh, x = irregular(2, rng, 40), 1.5 * rng.normal(size=(200, 2))
    values, location = rng.normal(size=(3, 1, 40)), mesh.locate(x)
    assert 0 < (location.simplex < 0).sum() < 150
    evaluate = jax.jit(lambda values, location: mesh.interpolate(values, location))
    for result in evaluate(values, location), mesh.interpolate(values, location):
        assert_allclose(result, mesh.interpolate(values, x), atol=1e-5)
    assert "while" not in evaluate.lower(values, location).as_text()
    density = Density(mesh, values[0, 0])
    assert_allclose(density.log_prob(location), density.log_prob(x), atol=1e-5)
    for other in Mesh.grid(0, 1, 500), Mesh.grid([0, 0], [1, 1], 2):
        with pytest.raises(ValueError, match="not on this mesh"):
            other.interpolate(np.zeros(len(other.vertices)), location)


def test_roughness_on_a_line_tends_to_a_quarter_of_the_squared_curvature(x64, library):
    def error(count):
        mesh = Mesh.grid(0, 2 * np.pi, count + 1, periodic=True)
        return mesh.roughness(np.sin(mesh.vertices[:, 0])) - np.pi / 4

    assert_allclose(error(50) / error(100), 4, rtol=0.01)


def test_roughness_of_a_fold_under_a_rigid_motion(x64, library):
    """ψ = |x| has the jump 2 across three edges of length ½, each between triangles of area ¼."""
    mesh = Mesh.grid([-1, 0], [1, 1.5], (3, 4))
    moved = Mesh(np.asarray(mesh.vertices) @ [[0.6, 0.8], [-0.8, 0.6]] + 7, mesh.simplices)
    for each in mesh, moved:
        assert_allclose(each.roughness(abs(mesh.vertices[:, 0])), 3 * (2 * 0.5) ** 2 / 0.5 / 2)


def test_roughness_is_the_penalty_of_a_fit_to_whitened_data(x64, rng):
    x = rng.random((300, 2))
    x = (x - x.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T, bias=True))).T
    mesh = Mesh.grid([-2.5, -2.5], [2.5, 2.5], 6)
    values = rng.normal(size=36)
    penalty = jaxj.fit(x, mesh, smoothing=0.1).penalty
    assert_allclose(mesh.roughness(values), penalty(mesh, values), rtol=1e-9)


@pytest.mark.slow
def test_roughness_and_boxes_differentiate_in_everything(x64, rng):
    mesh = irregular(2, rng, 8)

    @jax.jit
    def roughness(vertices, values):
        return Mesh(vertices, mesh.simplices).roughness(values)

    @jax.jit
    def mass(knots, values, lower, upper):
        line = Mesh(knots, [[0, 1], [1, 2], [2, 3], [3, 4]])
        return line.integrate_exp(values, lower=lower, upper=upper)

    check_grads(roughness, (mesh.vertices, rng.normal(size=8)), 1, ["rev"], eps=1e-6)
    limits = np.array([0.5, 1.2, -1]), np.array([3.5, 1.7, 9])
    check_grads(mass, (np.arange(5.0), rng.normal(size=(3, 5)), *limits), 1, ["rev"], eps=1e-6)


@pytest.mark.slow
def test_a_cumulative_hazard_on_an_uneven_line(dtype, library, rng):
    knots = np.sort(rng.choice(4096, 300, replace=False)) / 64
    values, shuffle = 3 * rng.normal(size=300).astype(np.float32), rng.permutation(300)
    mesh = Mesh.delaunay(knots[shuffle])
    lower, upper = np.sort(rng.integers(-400, 8600, (2, 40)) / 128, axis=0)
    upper[:5], lower[5:10] = lower[:5] + 2**-10, knots[0]
    exact = [
        exact_mass(knots, values.astype(float), *ends) for ends in zip(lower, upper, strict=True)
    ]
    result = mesh.integrate_exp(values[shuffle], lower=lower, upper=upper)
    assert_allclose(result, np.array(exact, float), rtol=tolerance(dtype, 5e-6, 1e-13))
    whole = mesh.integrate_exp(values)
    assert_allclose(mesh.integrate_exp(values, lower=-np.inf), whole, tolerance(dtype, 5e-6, 1e-13))


def test_the_slope_in_a_limit_is_the_integrand_on_vertices_too(x64):
    mesh, values, t = Mesh.grid(0, 4, 5), np.array([0, 1, -1, 2, 0.5]), np.arange(0, 4.1, 0.5)
    integrand = np.exp(mesh.interpolate(values, t))
    for lower in None, 0.0:
        slopes = jax.grad(lambda t, a=lower: mesh.integrate_exp(values, lower=a, upper=t).sum())(t)
        assert_allclose(slopes, integrand)
    slopes = jax.grad(lambda t: mesh.integrate_exp(values, lower=t).sum())(t)
    assert_allclose(slopes, -integrand)


def test_an_interval_goes_round_a_circle(library):
    mesh = Mesh.grid(0, 4, 5, periodic=True)
    masses = mesh.integrate_exp(np.zeros(5), lower=[3.5, -9, 1, 0], upper=[0.25, -8, 1, 100])
    assert_allclose(masses, [0.75, 1, 0, 4], atol=1e-6)
    with pytest.raises(ValueError, match="at most upper"):
        Mesh.grid(0, 4, 5).integrate_exp(np.zeros(5), lower=2, upper=1)


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13])
def test_range_sums_of_every_range(count):
    amounts = 2.0 ** np.arange(count)
    start, stop = np.indices((count + 1, count + 1))
    assert_array_equal(range_sums(amounts, start, stop), (2.0**stop - 2.0**start).clip(0))
