"""Networks and surfaces, against closed forms, flat meshes and rigid motions."""

import jax
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation
from scipy.special import i0

from jaxj import Density, Mesh, Mixture, SmoothedDensity
from tests.marks import ALSO_COMPILED
from tests.meshes import arrays, path, star, torus, uniform_draws

TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()


def folded(points):
    """A strip with a crease along x = 0, turned and moved."""
    x, y = np.asarray(points).T
    return np.column_stack([np.where(x > 0, -0.6 * x, x), y, 0.8 * x.clip(0)]) @ TURN + 5


@ALSO_COMPILED
def test_a_folded_sheet_answers_as_the_flat_one(x64, library, rng):
    flat = Mesh.grid([-1, 0], [1, 1], (7, 4))
    sheet = Mesh(folded(flat.vertices), flat.simplices)
    values = rng.normal(size=(2, 28))
    x = rng.uniform([-1, 0], [1, 1], (50, 1, 2))
    assert_allclose(sheet.volumes, flat.volumes)
    assert_allclose(sheet.roughness(values), flat.roughness(values))
    laws = Density(sheet, values), Density(flat, values)
    assert_allclose(laws[0].log_prob(folded(x[:, 0])[:, None]), laws[1].log_prob(x))
    assert_allclose(laws[0].entropy(), laws[1].entropy())
    assert_allclose(laws[0].hdr_level(0.7), laws[1].hdr_level(0.7))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_zigzag_answers_as_a_line(x64, dim, rng):
    steps = rng.normal(size=(9, dim))
    zigzag = path(np.cumsum(np.vstack([np.zeros(dim), steps]), 0))
    distances = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
    values = rng.normal(size=10)
    assert_allclose(zigzag.integrate_exp(-distances), -np.expm1(-distances[-1]))
    assert_allclose(zigzag.roughness(values), path(distances).roughness(values))
    assert zigzag.roughness(3 * distances) < 1e-20


def test_a_junction_charges_the_net_slope_and_the_differences_between_branches(x64):
    slopes = np.array([0.5, -2, 0.3])
    by_pairs = slopes.sum() ** 2 * 4 / 3 + ((slopes - slopes.mean()) ** 2).sum()
    assert_allclose(star().roughness([0, *slopes]), by_pairs / 8)
    assert_allclose(star().integrate_exp([0, *slopes]), (np.expm1(slopes) / slopes).sum())


def test_three_sheets_may_share_an_edge(x64):
    vertices = [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, 0, 0]]
    book = Mesh(vertices, [[0, 1, 2], [0, 1, 3], [1, 0, 4]])
    assert_allclose(book.integrate_exp(np.zeros(5)), 1.5)
    assert book.roughness([0, 1, 0, 0, 0]) < 1e-20 < book.roughness([0, 0, 0, 1, 0])


def test_vertices_that_coincide_count_as_one(x64):
    vertices, edges = arrays(star())
    soup = Mesh(vertices[edges].reshape(-1, 2), np.arange(6).reshape(3, 2))
    values = np.array([0.0, 1, -1, 2])
    assert_array_equal(soup.pieces, 0)
    assert_allclose(soup.roughness(values[edges].ravel()), star().roughness(values))


def test_errors_fall_as_the_square_of_the_edges(x64):
    def errors(count):
        angles = 2 * np.pi * np.arange(count) / count
        ring = np.column_stack([np.cos(angles), np.sin(angles)])
        circle = Mesh(ring, np.column_stack([np.arange(count), np.roll(np.arange(count), 1)]))
        surface = torus(count, count)
        return (
            circle.integrate_exp(ring[:, 0]) - 2 * np.pi * i0(1),
            circle.roughness(ring[:, 0]) - np.pi / 4,
            surface.integrate_exp(surface.chart.vertices()[:, 2]) - 8 * np.pi**2 * i0(1),
        )

    assert_allclose(np.divide(errors(24), errors(48)), 4, rtol=0.03)


@ALSO_COMPILED
@pytest.mark.parametrize("make", [torus, lambda: star().refine().refine()], ids=["torus", "star"])
def test_locates_the_nearest_point_within_reach(x64, library, make, rng):
    mesh = make()
    vertices, simplices = arrays(mesh)
    x = uniform_draws(mesh, rng, 40)
    x += 0.03 * abs(vertices).max() * rng.normal(size=x.shape).clip(-1.5, 1.5)

    def distance(point, corners):  # a heavy row makes the weights sum to one
        matrix = np.vstack([(corners - point).T, np.full(len(corners), 1e5)])
        return nnls(matrix, np.append(0 * point, 1e5))[1]

    simplex, shares = map(np.asarray, mesh.locate(x))
    feet = np.einsum("nk,nkd->nd", shares, vertices[simplices[simplex]])
    least = [min(distance(point, corners) for corners in vertices[simplices]) for point in x]
    assert_allclose(np.linalg.norm(x - feet, axis=1), least, atol=1e-7)
    law = Density(mesh, 0 * vertices[:, 0])
    away = np.array([[0.5] * mesh.dim, [np.inf] * mesh.dim, [np.nan] * mesh.dim]) * [[0.6]]
    assert_array_equal(law.prob(away), [0, 0, np.nan])


def test_draws_and_moments_on_a_network_have_their_closed_forms():
    law = Density(star(), [0, 1, 0, 0])
    total = np.e + 1
    x = np.asarray(law.sample(jax.random.key(0), 4000), float)
    on_first_arm = x[x[:, 0] > 1e-6, 0]
    assert stats.binomtest(len(on_first_arm), 4000, (np.e - 1) / total).pvalue > 1e-3
    assert stats.kstest(on_first_arm, lambda t: np.expm1(t) / np.expm1(1)).pvalue > 1e-3
    assert_allclose(law.mean, np.array([1 - 0.3, 0.4 - 0.5]) / total, rtol=1e-5)
    assert_allclose(law.probability([0.5, -1], [2, 0.1]), (np.e - np.e**0.5) / total, rtol=1e-5)
    assert_allclose(law.probability([0, None], [None, 0]), np.e / total, rtol=1e-5)
    assert_allclose(law.hdr_level((np.e - 2) / total), 2 / total, rtol=1e-5)


@pytest.mark.parametrize("make", [star, lambda: torus(5, 4)], ids=["network", "surface"])
@pytest.mark.slow
def test_derivatives_in_the_vertices_and_the_points(x64, make, rng):
    vertices, simplices = arrays(make())
    values = rng.normal(size=len(vertices))
    x = uniform_draws(make(), rng, 5)
    x += 0.01 * rng.normal(size=x.shape)

    def loss(vertices, x):
        mesh = Mesh(vertices, simplices)
        return (
            mesh.interpolate(values, x).sum() + mesh.integrate_exp(values) + mesh.roughness(values)
        )

    steps = rng.normal(size=vertices.shape), rng.normal(size=x.shape)
    gradients = jax.jit(jax.grad(loss, (0, 1)))(vertices, x)
    ends = [loss(vertices + h * steps[0], x + h * steps[1]) for h in (1e-6, -1e-6)]
    slope = sum(np.vdot(*pair) for pair in zip(gradients, steps, strict=True))
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-6)


QUESTIONS = {
    "marginal": lambda law: law.marginal(0),
    "conditional": lambda law: law.conditional(0, 0.1),
    "cdf": lambda law: law.cdf(0.1),
    "icdf": lambda law: law.icdf(0.1),
    "hazard": lambda law: law.hazard(0.1),
    "rsample": lambda law: law.rsample(jax.random.key(0)),
    "blur": lambda law: SmoothedDensity(law, np.eye(law.mesh.dim)),
    "mixed marginal": lambda law: Mixture([law, law], [1, 1]).marginal(0),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_question_with_no_meaning_says_so(name):
    for kind, mesh in ("network", star()), ("surface", torus(4, 3)), ("sphere", Mesh.sphere(0)):
        with pytest.raises(ValueError, match=f"no meaning on a {kind}"):
            QUESTIONS[name](Density(mesh, np.zeros(len(mesh.vertices))))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mesh([[0, 0], [1, 0]], [[0, 1], [1, 0]]), "repeats itself.*np.unique"),
        (lambda: Mesh([[0, 0], [1, 0], [1, 0]], [[0, 1], [1, 2]]), "flat.*first at index 1"),
        (lambda: Mesh([[0, 0, 0], [1, 1, 1], [2, 2, 2]], [[0, 1, 2]]), "flat"),
        (lambda: Mesh([[0, 0], [1, np.nan]], [[0, 1]]), "NaN"),
        (lambda: Mesh([[0, 0], [1, 1]], [[0, 1]], periodic=True), "cannot be periodic"),
        (lambda: Mesh(np.eye(4)[:, :3], [[0]]), "surface has rows of 3"),
        (lambda: Mesh.from_meshio("lake.vtu"), "meshio.read"),
        (lambda: Mesh.from_meshio(meshio.Mesh(np.eye(4)[:, :3], {"quad": [[0, 1, 2, 3]]})), "quad"),
        (lambda: Mesh.grid([0] * 4, [1] * 4, 2).to_meshio(), "up to three"),
        (
            lambda: Mixture(
                [Density(m, np.zeros(4)) for m in (star(), Mesh.grid([0, 0], [1, 1], 2))], [1, 1]
            ),
            "one kind",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "make", [star, torus, *(lambda d=d: Mesh.grid([1] * d, [2] * d, 3) for d in (1, 2, 3))]
)
def test_goes_through_a_file_of_meshio(x64, make, tmp_path):
    make().to_meshio().write(tmp_path / "mesh.vtu")
    again = Mesh.from_meshio(meshio.read(tmp_path / "mesh.vtu"))
    for found, given in zip(arrays(again), arrays(make()), strict=True):
        assert_array_equal(found, given)


def test_takes_the_cells_of_most_dimensions_from_meshio():
    cells = [("triangle", [[0, 1, 2]]), ("line", [[0, 1]]), ("triangle", [[1, 2, 3]])]
    mesh = Mesh.from_meshio(meshio.Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], cells))
    assert mesh.dim == 2
    assert_allclose(mesh.volumes, [0.5, 0.5], rtol=1e-6)


def test_streets_as_separate_segments_in_both_directions():
    ends = np.array([[[0, 0], [1, 0]], [[1, 0], [0, 0]], [[1, 0], [1, 2]], [[1, 0], [3, 0]]])
    mesh = Mesh(ends.reshape(-1, 2), np.arange(8).reshape(-1, 2))
    assert len(mesh.simplices) == 3 and not np.asarray(mesh.pieces).any()
    assert_allclose(mesh.integrate_exp(np.zeros(8)), 5)


def test_an_unused_point_above_a_flat_mesh_leaves_it_flat():
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 5.0]]
    assert Mesh.from_meshio(meshio.Mesh(points, [("triangle", [[0, 1, 2]])])).dim == 2
