"""The automatic fit on polygons, the sphere, surfaces and networks."""

import geopandas
import jax
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.transform import Rotation

import jaxj
from benchmarks.geometry import degrees, directions
from jaxj import Density, Mesh, Status
from jaxj.sklearn import PenalizedDensity
from tests.meshes import arrays, path, spiral, star, table, torus, uniform_draws

HORSESHOE = shapely.box(0, -1, 3, 1) - shapely.box(1, -0.01, 3, 0.01)
TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
FISHER = stats.vonmises_fisher([-1, 0, 0], 20)  # on the date line


def inside(polygon, rng, n):
    x = rng.uniform(*np.reshape(polygon.bounds, (2, 2)), (n, 2))
    return x[shapely.contains_xy(polygon, *x.T)]


def thinned(x, logs, rng):
    return x[np.log(rng.random(len(x))) < logs - logs.max()]


def along_horseshoe(x):
    return 1.5 * np.sign(x[:, 1]) * (x[:, 0] - 1).clip(0)


def on_torus(rng, n):
    x = uniform_draws(torus(), rng, n)
    return thinned(x, x[:, 2] + np.sin(x[:, 0]), rng)


CASES = {
    "polygon": lambda rng: (rng.beta(2, 4, (200, 2)) * [3, 0.9] + [0, 0.05], HORSESHOE),
    "sphere": lambda rng: (degrees(FISHER.rvs(200, random_state=rng)), "sphere"),
    "surface": lambda rng: (on_torus(rng, 1000), torus()),
    "network": lambda rng: (uniform_draws(star(), rng, 200) * rng.random((200, 1)), star()),
}


def fit(x, where, **options):
    return jaxj.fit(x, **{"mesh" if isinstance(where, Mesh) else "domain": where}, **options)


@pytest.fixture(scope="module", params=CASES)
def fitted(request):
    x, where = CASES[request.param](np.random.default_rng(0))
    return x, fit(x, where)


@pytest.mark.slow
def test_every_question_agrees_with_the_others(fitted, tmp_path):
    x, result = fitted
    law = result.density
    assert result.status == Status.converged and result.notes == ()
    assert_allclose(law.log_prob(x).mean(), result.log_likelihood, atol=2e-5)
    draws = law.sample(jax.random.key(0), 4000)
    assert_allclose(np.mean(np.asarray(law.prob(draws)) > law.hdr_level(0.8)), 0.8, atol=0.025)
    assert_allclose(-np.mean(law.log_prob(draws)), law.entropy(), atol=0.06)

    lower, upper = np.log(result.band(x[:20]))
    others = np.asarray(result.sample_densities(jax.random.key(1), 200).log_prob(x[:20, None]))
    assert_allclose(((lower[:, None] < others) & (others < upper[:, None])).mean(), 0.95, atol=0.04)

    law.save(tmp_path / "law.npz")
    loaded = Density.load(tmp_path / "law.npz")
    assert repr(loaded) == repr(law)
    assert_array_equal(loaded.log_prob(x), law.log_prob(x))


def test_its_mesh_or_its_penalty_repeats_the_fit(fitted):
    x, result = fitted
    mesh = result.density.mesh
    repeats = [jaxj.fit(x, mesh, penalty=result.penalty), jaxj.fit(jaxj.summarize(x, mesh))]
    for again in *repeats, jaxj.fit(x, mesh):
        assert_allclose(again.density.values, result.density.values, atol=2e-3)


def test_the_fit_is_stationary_for_its_own_penalty(fitted):
    x, result = fitted
    mesh, values = result.density.mesh, result.density.values

    def loss(values):
        penalty = result.smoothing * result.penalty(mesh, values)
        return mesh.integrate_exp(values) - mesh.interpolate(values, x).mean() + penalty

    step = np.asarray(mesh.chart.local()[:, 1] > 0, np.float32) * 0.01
    assert min(loss(values + step), loss(values - step)) > loss(values)


@pytest.mark.slow
def test_jit_gives_the_eager_fit(fitted):
    x, result = fitted
    mesh = result.density.mesh
    compiled = jax.jit(jaxj.fit)(x, mesh)
    assert compiled.status == Status.converged
    assert_allclose(compiled.density.log_prob(x), result.density.log_prob(x), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "network"])
def test_gradients_through_a_fit_match_differences(x64, name, rng):
    x, where = CASES[name](rng)
    mesh = Mesh.sphere(1) if name == "sphere" else where.refine().refine()
    penalty = jaxj.fit(jaxj.summarize(x, mesh)).penalty

    def score(x):
        return jaxj.fit(x, mesh, penalty=penalty).density.log_prob(x[:5]).sum()

    step = rng.normal(size=x.shape)
    difference = (score(x + 1e-6 * step) - score(x - 1e-6 * step)) / 2e-6
    assert_allclose(np.vdot(jax.jit(jax.grad(score))(x), step), difference, rtol=1e-4)


def test_the_chosen_weights_have_the_most_evidence(x64, rng):
    centres = rng.random((12, 2))
    x = (np.repeat(centres, 8, 0) + 0.03 * rng.normal(size=(96, 2))) % 1
    result = jaxj.fit(x, domain=shapely.box(0, 0, 1, 1))

    def evidence(factor):
        options = {"penalty": result.penalty, "smoothing": factor * result.smoothing}
        return jaxj.fit(x, result.density.mesh, **options).log_evidence()

    assert max(evidence(0.75), evidence(1 / 0.75)) < result.log_evidence()


def test_smoothing_does_not_cross_a_wall(rng):
    x = inside(HORSESHOE, rng, 20_000)
    test = x[:4000]
    truth = along_horseshoe(test) - np.log(HORSESHOE.area * np.exp(along_horseshoe(x)).mean())
    law = jaxj.fit(thinned(x, along_horseshoe(x), rng), domain=HORSESHOE).density
    assert abs(law.log_prob(test) - truth).mean() < 0.2
    north, wall, south, beyond = law.prob([[2.8, 0.02], [2.8, 0], [2.8, -0.02], [3.1, 0.5]])
    assert north > 80 * south > 0 == wall == beyond
    assert_allclose(HORSESHOE.area * law.prob(x).mean(), 1, atol=0.03)


def test_a_map_in_the_millions_gives_the_same_fit_and_draws_stay_inside(rng):
    def on_map(x):
        return 200 * x @ [[0.6, 0.8], [-0.8, 0.6]] + [500_000, 5_700_000]

    x, polygon = CASES["polygon"](rng)
    park = shapely.transform(polygon, on_map)
    law = jaxj.fit(on_map(x), domain=park).density
    near = jaxj.fit(x, domain=polygon).density
    assert abs(law.log_prob(on_map(x)) + 2 * np.log(200) - near.log_prob(x)).mean() < 0.08
    draws = np.asarray(law.sample(jax.random.key(0), 20_000), float)
    assert shapely.intersects_xy(park, *draws.T).all()


def test_islands_with_few_rows_or_none(rng):
    islands = [shapely.box(k, 0, k + side, side) for k, side in enumerate([0.9, 0.5, 0.5, 1e-3])]
    x = np.vstack([inside(islands[0], rng, 300), [[1, 0]]])  # and one on a corner of the second
    for smoothing in "auto", 1e-3:
        result = jaxj.fit(x, domain=shapely.MultiPolygon(islands), smoothing=smoothing)
        assert result.status == Status.converged
        rows = 301 * np.array([result.density.probability([k, 0], [k + 0.95, 1]) for k in range(4)])
        assert rows[0] > 298 and 1 < rows[1] < 2 and 0 < rows[2] < 0.5 and 0 < rows[3] < 1e-3
        assert result.density.prob([1, 0]) < 2


@pytest.mark.parametrize("rounding", [0, 0.05])
def test_rocks_off_a_coast_leave_the_fit_as_it_was(rounding, rng):
    land = shapely.box(0, 0, 1, 1)
    rocks = [shapely.Point(2 + k / 10, 0).buffer(10 ** (-2 - k / 10), 2) for k in range(30)]
    x = rng.beta(5, 5, (300, 2))
    alone = jaxj.fit(x, domain=land, resolution=rounding)
    result = jaxj.fit(x, domain=shapely.MultiPolygon([land, *rocks]), resolution=rounding)
    assert result.status == Status.converged
    assert abs(result.density.log_prob(x) - alone.density.log_prob(x)).mean() < 0.05
    assert_allclose(result.band(x), alone.band(x), rtol=0.3)
    assert_allclose(result.density.prob([4.9, 0]), 1 / 300, rtol=0.01)
    assert result.sample_densities(jax.random.key(0), 20).probability(None, [1, 1]).min() > 0.99


def test_takes_a_series_of_points_and_points_on_the_boundary(rng):
    x = np.vstack([CASES["polygon"](rng)[0], shapely.get_coordinates(HORSESHOE)[1:]])
    points = geopandas.GeoSeries(shapely.points(x), crs=32630, name="where")
    expected = jaxj.fit(x, domain=HORSESHOE).density.log_prob(x)
    frame = geopandas.GeoDataFrame({"depth": x[:, 0]}, geometry=points)
    law = jaxj.fit(frame, domain=geopandas.GeoSeries([HORSESHOE], crs=32630)).density
    for query in points, list(points), shapely.MultiPoint(x), frame:
        assert_array_equal(law.log_prob(query), expected)
    assert np.isfinite(expected).all() and law.log_prob(points[0]) == expected[0]


def test_the_sphere_recovers_a_law_and_turns_with_the_data(x64, rng):
    points, test = (FISHER.rvs(n, random_state=rng) for n in (1000, 4000))
    law = jaxj.fit(degrees(points), domain="sphere").density
    logs = np.asarray(law.log_prob(degrees(test)))
    assert (FISHER.logpdf(test) - logs).mean() < 0.02
    assert_allclose(4 * np.pi * law.prob(spiral(20_000)).mean(), 1, rtol=2e-3)
    to_pole = Rotation.from_rotvec([0, np.pi / 2, 0]).as_matrix().T
    turned = jaxj.fit(degrees(points @ to_pole), domain="sphere").density
    assert_allclose(turned.log_prob(degrees(test @ to_pole)), logs, atol=1e-5)


def test_the_sphere_resolves_a_city(rng):
    city = stats.vonmises_fisher(directions([2.35, 48.85]), 1e6)
    x, test = (city.rvs(n, random_state=rng) for n in (500, 2000))
    law = jaxj.fit(degrees(x), domain="sphere").density
    assert (city.logpdf(test) - law.log_prob(degrees(test))).mean() < 0.05


def test_real_earthquakes_score_above_a_kernel_of_any_width():
    x = table("quakes")
    cosines = directions(x[1::2]) @ directions(x[::2]).T
    kernels = [k / 2 / np.pi * np.exp(k * (cosines - 1)).mean(1) for k in np.geomspace(1e3, 1e5, 9)]
    law = jaxj.fit(x[::2], domain="sphere").density
    assert law.log_prob(x[1::2]).mean() > np.log(kernels).mean(1).max()


def test_a_surface_moves_rigidly_with_its_data(x64, rng):
    x = on_torus(rng, 1500)
    vertices, triangles = arrays(torus())
    law = jaxj.fit(x, torus()).density
    moved = jaxj.fit(x @ TURN + 100, Mesh(vertices @ TURN + 100, triangles)).density
    assert len(law.values) > len(vertices)
    assert_allclose(moved.log_prob(x @ TURN + 100), law.log_prob(x), atol=1e-5)
    assert np.std(law.log_prob(x) - x[:, 2] - np.sin(x[:, 0])) < 0.3


def test_a_hairpin_is_fitted_as_the_straight_road(x64, rng):
    """Its two long edges are cut, and though they all but touch, neither sees the other."""
    t = np.append(rng.normal(0.3, 0.05, 400), rng.uniform(0, 2, 100))
    bend = np.array([[0, 0], [1, 0], [1 - np.cos(0.01), np.sin(0.01)]])
    x = np.column_stack([np.interp(t, [0, 1, 2], column) for column in bend.T])
    hairpin = jaxj.fit(x, path(bend)).density
    road = jaxj.fit(np.column_stack([t, 0 * t]), path([[0, 0], [1, 0], [2, 0]])).density
    assert_allclose(hairpin.log_prob(x), road.log_prob(np.column_stack([t, 0 * t])), atol=1e-6)
    assert_allclose(road.prob([[0.3, 0], [1.7, 0]]), [6.48, 0.1], rtol=0.35)


def test_a_given_smoothing_converges_as_the_edges_are_halved(x64, rng):
    x, mesh = CASES["network"](rng)
    meshes = [mesh.refine().refine()]
    for _ in range(4):
        meshes.append(meshes[-1].refine())
    laws = [jaxj.fit(x, each, smoothing=1e-3).density for each in meshes]
    assert laws[0].mesh is meshes[0]
    changes = abs(np.diff([law.log_prob(x) for law in laws], axis=0)).mean(1)
    assert (changes[1:] < 0.62 * changes[:-1]).all()


def test_rows_near_a_network_are_moved_onto_it(rng):
    road = path([[0, 5], [10, 5]])
    t, offsets = rng.beta(2, 3, 300) * 10, rng.uniform(-0.2, 0.2, 300)
    offsets[:100] = 0
    result = jaxj.fit(np.column_stack([t, 5 + offsets]), road)
    (note,) = result.notes
    assert note.startswith("200 of 300 rows")
    assert f"{abs(offsets[100:]).mean():.3g} on average" in note
    assert f"{abs(offsets).max():.3g} at most" in note
    on_it = jaxj.fit(np.column_stack([t, 5 + 0 * t]), road)
    assert_allclose(result.density.values, on_it.density.values, atol=1e-5)


def test_rows_past_a_dead_end_make_no_needle(rng):
    x = uniform_draws(star(), rng, 10_000) + 0.02 * rng.normal(size=(10_000, 2))
    assert jaxj.fit(x, star()).density.prob([[1, 0], [0, -1]]).max() < 0.5


def test_ties_on_a_network_make_no_needles(rng):
    t = np.round(rng.beta(3, 3, 2000), 1)
    x, road = np.column_stack([t, 0 * t]), path([[0, 0], [1, 0]])
    grid = np.linspace([0.2, 0], [0.8, 0], 100)
    as_repeats, as_rounded = jaxj.fit(x, road), jaxj.fit(x, road, resolution=0.1)
    assert "Rows repeat" in as_repeats.notes[0] and as_repeats.density.prob(grid).max() < 2.5
    assert_allclose(as_rounded.density.prob(grid), stats.beta(3, 3).pdf(grid[:, 0]), rtol=0.15)


def test_an_atom_on_a_network_is_named(rng):
    x = np.vstack([CASES["network"](rng)[0], np.tile([0.5, 0], (50, 1))])
    with pytest.warns(jaxj.AtomWarning, match=r"20.0% of the rows are \(0.5, 0\)"):
        assert jaxj.fit(x, star()).effective_size == 250


@pytest.mark.parametrize("name", CASES)
def test_max_vertices_stops_the_cuts(name, rng):
    limit = 140 if name == "surface" else 50
    result = fit(*CASES[name](rng), max_vertices=limit)
    assert len(result.density.values) <= limit and result.status == Status.max_vertices_reached


def test_default_mesh_and_scikit_learn_take_a_domain(rng):
    x, where = CASES["sphere"](rng)
    estimator = PenalizedDensity(domain=where).fit(x)
    assert_array_equal(
        jaxj.default_mesh(x, domain=where).vertices, estimator.density_.mesh.vertices
    )
    assert (directions(estimator.sample(4000, 0)) @ FISHER.mu).mean() > 0.9


def test_a_network_in_pieces_needs_data_on_each(rng):
    mesh = Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1], [2, 3]])
    x = np.column_stack([rng.random(100), np.zeros(100)])
    with pytest.raises(ValueError, match=r"pieces.*no data.*1 of 2 simplices.*submesh"):
        jaxj.fit(x, mesh)
    held = mesh.pieces[mesh.locate(x).simplex]
    assert jaxj.fit(x, mesh.submesh(np.isin(mesh.pieces, held))).converged
    x[:30, 1] = 1
    assert_allclose(jaxj.fit(x, mesh).density.probability([None, 0.5]), 0.3, rtol=1e-4)


X = np.array([[0.5, 0.5], [0.2, 0.3], [2, 0], [0.1, -0.8], [95, 130]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(X, HORSESHOE), r"outside the polygon in 2 of 5 rows, first at row 2.*buffer"),
        (lambda: fit(X, "sphere"), r"latitude beyond 90° in 1 of 5 rows, first at row 4.*swap"),
        (lambda: fit(X, Mesh.sphere(0)), "swap"),
        (lambda: fit(X, star()), r"too far from the mesh in 4 of 5 rows, first at row 0"),
        (lambda: fit(X, "globe"), '"sphere" or a polygon'),
        (lambda: fit(directions(X), "sphere"), "longitude and latitude"),
        (lambda: fit(X, "sphere", bounds=(0, 1)), "bounds"),
        (lambda: jaxj.fit(X, star(), domain="sphere"), "cannot go with a mesh"),
        (lambda: jaxj.fit(X, domain=star()), "as mesh"),
        (lambda: jaxj.fit(X, HORSESHOE), "domain="),
        (lambda: fit(np.zeros((9, 2)), star()), "one distinct point"),
        (lambda: fit([*shapely.points(X[:3]), None], HORSESHOE), "NaN.*row 3"),
        (lambda: fit([HORSESHOE] * 4, HORSESHOE), "must hold points"),
        (
            lambda: fit(
                geopandas.GeoSeries(shapely.points(X), crs=4326),
                geopandas.GeoSeries([HORSESHOE], crs=32630),
            ),
            "to_crs",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
