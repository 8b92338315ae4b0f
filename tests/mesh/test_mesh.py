import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import Mesh
from tests.marks import ALSO_COMPILED


def lattice(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def boundary_facets(mesh):
    return int((np.asarray(mesh.chart.topology.neighbours) < 0).sum())


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@ALSO_COMPILED
def test_affine_functions_on_a_box(dim, dtype, rng, library):
    mesh, slope = Mesh.grid(np.zeros(dim), np.full(dim, 2), 3), rng.normal(size=dim)
    values, x = np.asarray(mesh.vertices) @ slope, 2 * rng.random((5, 7, dim))
    expected, tolerance = np.prod(np.expm1(2 * slope) / slope), 50 * np.finfo(dtype).eps
    assert_allclose(mesh.integrate_exp(values), expected, rtol=tolerance)
    assert_allclose(mesh.log_integrate_exp(values + 900), np.log(expected) + 900, rtol=tolerance)
    assert_allclose(jax.jit(Mesh.interpolate)(mesh, values, x), x @ slope, atol=tolerance)


def test_orientation_does_not_matter(rng):
    mesh, values = Mesh.delaunay(rng.random((20, 2))), rng.normal(size=20)
    flipped = Mesh(mesh.vertices, np.asarray(mesh.simplices)[:, ::-1])
    assert_allclose(flipped.integrate_exp(values), mesh.integrate_exp(values), rtol=1e-5)


@pytest.mark.slow
def test_derivatives_in_values_and_vertices(x64, rng):
    mesh, values = Mesh.grid([0, 0], [1, 1], 3), rng.normal(size=9)

    @jax.jit
    def measure(vertices, values):
        moved = Mesh(vertices, mesh.simplices)
        return moved.log_integrate_exp(values) + moved.interpolate(values, [0.3, 0.12])

    gradient, arguments = jax.jit(jax.grad(measure, (0, 1))), (mesh.vertices, values)
    for function in measure, gradient:
        check_grads(function, arguments, 1, ["fwd"], atol=1e-5, rtol=1e-5, eps=1e-5)
    by_tree = jax.grad(Mesh.integrate_exp, allow_int=True)(mesh, values).vertices
    direct = jax.grad(lambda v: Mesh(v, mesh.simplices).integrate_exp(values))(mesh.vertices)
    assert_allclose(by_tree, direct, atol=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
@ALSO_COMPILED
def test_location_agrees_with_testing_every_simplex(dim, dtype, rng, library):
    mesh = Mesh.delaunay(rng.normal(size=(150, dim)))
    mesh = mesh.submesh(rng.random(len(mesh.simplices)) < 0.7)
    x = rng.normal(size=(2500, dim))
    corners = mesh.chart.vertices()[np.asarray(mesh.simplices)]
    inverse = np.linalg.inv(np.insert(corners, 0, 1, axis=2))
    barycentric = np.einsum("pi,sij->psj", np.insert(x, 0, 1, axis=1), inverse)
    depth = barycentric.min(2)
    clear = abs(depth.max(1)) > 1e-4
    simplex, found = mesh.locate(x)
    assert_array_equal(simplex[clear], np.where(depth.max(1) > 0, depth.argmax(1), -1)[clear])
    inside = np.asarray(simplex >= 0)
    assert_allclose(found[inside], barycentric[inside, simplex[inside]], atol=1e-3)


@ALSO_COMPILED
def test_points_far_from_the_origin(dtype, rng, library):
    points = rng.random((50, 2))
    near, far = Mesh.delaunay(points), Mesh.delaunay(points + 1e7)
    assert len(np.unique(far.simplices)) == 50
    assert_allclose(far.volumes.sum(), near.volumes.sum(), rtol=1e-6)
    assert_allclose(far.interpolate(points[:, 0], points + 1e7), points[:, 0], atol=1e-5)


@pytest.mark.parametrize("shape", [(3, 3, 3), (6, 5), (3, 3, 3, 3)])
@pytest.mark.parametrize("rotate", [False, True])
def test_lattices_give_conforming_meshes(shape, rotate, x64, rng):
    dim = len(shape)
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rotate else np.eye(dim)
    mesh = Mesh.delaunay(lattice(*shape) @ rotation)
    sides = np.subtract(shape, 1)
    assert mesh.volumes.min() > 0.99 / math.factorial(dim)
    assert_allclose(mesh.volumes.sum(), sides.prod())
    # ψ is continuous exactly if every unmatched facet lies on a face of the box.
    corners = (np.asarray(mesh.vertices) @ rotation.T).round()[np.asarray(mesh.simplices)]
    for simplex, corner in np.argwhere(np.asarray(mesh.chart.topology.neighbours) < 0):
        facet = np.delete(corners[simplex], corner, axis=0)
        assert ((facet == 0).all(0) | (facet == sides).all(0)).any()


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@ALSO_COMPILED
def test_a_thin_rotated_cloud_holds_its_own_points(convert, dtype, rng, library):
    points = rng.normal(size=(300, 2)) * [1, 1e-4] @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert (Mesh.delaunay(points).locate(convert(points)).simplex >= 0).all()


def test_one_dimension_takes_flat_arrays():
    mesh = Mesh.delaunay([3, 0, 1, 1])
    values = mesh.interpolate([9, 0, 1], [0.5, 2, 3, -1e-30, np.inf, np.nan])
    assert_allclose(values, [0.5, 5, 9, np.nan, np.nan, np.nan], rtol=1e-6)
    assert mesh.locate(np.zeros((0, 1))).simplex.shape == (0,)
    assert repr(mesh) == "Mesh(dim=1, vertices=3, simplices=2)"


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_refinement_is_conforming_and_keeps_functions(dim, x64, rng):
    mesh = Mesh.delaunay(rng.random((9, dim)))
    fine, values = mesh.refine(), rng.normal(size=9)
    assert len(fine.simplices) == 2**dim * len(mesh.simplices)
    assert boundary_facets(fine) == 2 ** (dim - 1) * boundary_facets(mesh)
    integral = fine.integrate_exp(mesh.interpolate(values, fine.vertices))
    assert_allclose(integral, mesh.integrate_exp(values), rtol=1e-11)


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1], [2, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mesh(SQUARE, [[0, 1, 2, 3]]), "3 vertex indices"),
        (lambda: Mesh(SQUARE, [[0, 1, 5]]), "out of range"),
        (lambda: Mesh(SQUARE, [[0.0, 1, 2]]), "integers"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [0, 3, 4]]), "flat.*first at index 1"),
        (lambda: Mesh(SQUARE, [[0, 1, 1]]), "flat"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [0, 1, 3]]), "overlap"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [2, 1, 0]]), "overlap"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [1, 2, 3], [1, 2, 4]]), "More than two"),
        (lambda: Mesh([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]]), "NaN or inf"),
        (lambda: Mesh.delaunay([[0, 0], [1, 1], [2, 2]]), "collinear"),
        (lambda: Mesh.grid([0, 0], [1, 0], 3), "below upper"),
        (lambda: Mesh.grid([0, 0], [1, 1], (3, 1)), "2 or more"),
        (lambda: Mesh.grid([0, 0], [1, 1, 1], 3), "one entry per axis"),
        (lambda: Mesh.grid(0, 1, 3).submesh([False, False]), "at least one"),
        (lambda: Mesh.grid(0, 1, 3).integrate_exp([0, 0]), "one entry per vertex"),
        (lambda: Mesh.grid(0, 1, (3, 3)).locate(np.zeros((2, 9))), "transpose"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_delaunay_keeps_every_point_or_says_so(width, rng):
    points = np.vstack([rng.normal(size=(100, 2)), width * rng.normal(size=(100, 2))])
    if width < 1e-5:
        with pytest.raises(ValueError, match="out of the triangulation"):
            Mesh.delaunay(points)
    else:
        assert len(np.unique(Mesh.delaunay(points).simplices)) == 200


def test_points_are_located_among_slivers_along_an_axis(rng):
    grid = Mesh.grid([0, 0], [1, 1], [40, 3])
    vertices = np.asarray(grid.vertices, float)
    vertices[:, 0] = np.where(vertices[:, 0] > 0.9, 1e8 * vertices[:, 0], vertices[:, 0])
    x = rng.uniform(0, 0.85, (500, 2))
    assert_allclose(
        Mesh(vertices, grid.simplices).interpolate(vertices[:, 0], x), x[:, 0], atol=1e-5
    )
