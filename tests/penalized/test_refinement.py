"""The default mesh: that it grows where the data have detail, and only there, within its bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks.laws import clusters, loss, normals
from jaxj import AtomWarning, Mesh, Status, default_mesh, fit
from jaxj.penalized.domain.box import VERTICES
from jaxj.sklearn import PenalizedDensity
from tests.meshes import body

FORTY = clusters(40)
COMB = normals("comb", *((1, k, 0.1) for k in range(80)))


def vertices(result):
    return len(result.density.values)


def unrefined(x, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr("jaxj.penalized.default_mesh.LEAST_GAIN", np.inf)
        return fit(x, **options)


@pytest.fixture(scope="module")
def detailed():
    x = FORTY.draw(np.random.default_rng(0), 20_000)
    return x, fit(x)


def test_250_clusters_are_resolved(rng):
    law = clusters()
    result = fit(law.draw(rng, 60_000))
    assert result.status == Status.converged and not result.notes
    assert loss(law, result.density, law.draw(rng, 10_000)) < 0.06


@pytest.mark.parametrize(
    ("law", "n"), [(COMB, 20_000), pytest.param(clusters(12, 3), 5000, marks=pytest.mark.slow)]
)
def test_refinement_gains_on_new_points(law, n, rng, monkeypatch):
    x, new = law.draw(rng, n), law.draw(rng, 20_000)
    first, last = unrefined(x, monkeypatch), fit(x)
    assert last.log_evidence() > first.log_evidence()
    assert loss(law, last.density, new) < 0.6 * loss(law, first.density, new)


@pytest.mark.slow
def test_more_rows_get_more_vertices(detailed, rng):
    assert vertices(fit(FORTY.draw(rng, 400_000))) > 1.5 * vertices(detailed[1])


@pytest.mark.parametrize(("dim", "n"), [(1, 2000), (1, 300_000), (2, 2000), (2, 50_000), (3, 2000)])
@pytest.mark.slow
def test_simple_data_keep_the_first_mesh(dim, n, rng, monkeypatch):
    x = rng.normal(size=(n, dim))
    result = fit(x)
    assert result.status == Status.converged
    assert vertices(result) == vertices(unrefined(x, monkeypatch))


def test_a_refined_mesh_is_the_default_mesh_and_gives_the_same_fit(detailed):
    x, result = detailed
    mesh = default_mesh(x)
    assert len(mesh.vertices) > 2 * VERTICES[0] - 200
    assert_array_equal(mesh.simplices, result.density.mesh.simplices)
    assert_allclose(fit(x, mesh).density.log_prob(x), body(result.density).log_prob(x), atol=1e-4)


def test_a_refined_mesh_conforms(detailed):
    """A hanging node would leave a facet inside the box with a simplex on one side only."""
    mesh = detailed[1].density.mesh
    corners = np.asarray(mesh.vertices, float)[np.asarray(mesh.simplices)]
    simplex, apex = np.nonzero(np.asarray(mesh.chart.topology.neighbours) < 0)
    middles = (corners[simplex].sum(1) - corners[simplex, apex]) / 2
    beyond = middles + 0.01 * (middles - corners[simplex, apex])
    assert (np.asarray(mesh.locate(beyond).simplex) < 0).all()


def test_a_periodic_mesh_is_refined_across_its_seam(rng, monkeypatch):
    options = {"bounds": (0, 1), "periodic": True}
    x = (FORTY.draw(rng, 20_000) - FORTY.draw(rng, 1)) % 1  # one cluster lies on the corner
    result = fit(x, **options)
    assert vertices(result) > vertices(unrefined(x, monkeypatch, **options))
    t, zeros = np.linspace(0, 1, 200), np.zeros(200)
    ends = [result.density.log_prob(np.column_stack([t, zeros + y])) for y in (1e-9, 1 - 1e-9)]
    assert_allclose(*ends, atol=1e-2)


def test_an_atom_is_not_chased(rng, monkeypatch):
    """The evidence would gain without end from a narrower peak."""
    x = np.where(rng.random((20_000, 1)) < 0.3, 0.5, rng.normal(size=(20_000, 2)))
    with pytest.warns(AtomWarning):
        first, last = unrefined(x, monkeypatch), fit(x)
    assert last.density.prob([0.5, 0.5]) < 2 * first.density.prob([0.5, 0.5])


@pytest.mark.slow
def test_the_mesh_is_not_refined_within_the_cells_of_rounded_rows(rng, monkeypatch):
    """There a needle on a node of the cell's quadrature would gain."""
    x = rng.normal(rng.integers(8, size=20_000), 0.25).round(1) * 10
    x = np.column_stack([x, rng.poisson(2, 20_000)]).round()
    first, last = unrefined(x, monkeypatch), fit(x)
    assert last.density.values.max() < first.density.values.max() + 0.2


@pytest.mark.parametrize("limit", [4, 30, 900, 2500])
def test_max_vertices_bounds_the_mesh_and_says_so(limit, detailed):
    x, whole = detailed
    result = fit(x, max_vertices=limit, smoothing=0.01 if limit < 100 else "auto")
    assert 0.8 * limit <= vertices(result) <= limit < vertices(whole)
    assert result.converged and result.status == Status.max_vertices_reached
    assert f"max_vertices={limit}" in str(result)


@pytest.mark.parametrize(("dim", "limit"), [(1, 2), (1, 20), (3, 100), (4, 16), (4, 300)])
def test_max_vertices_in_other_dimensions(dim, limit, rng):
    assert len(default_mesh(rng.normal(size=(500, dim)), max_vertices=limit).vertices) <= limit


def test_a_bound_that_is_not_reached_changes_nothing(detailed):
    x, whole = detailed
    result = fit(x, max_vertices=2 * vertices(whole))
    assert result.status == Status.converged and not result.notes
    assert_array_equal(result.density.values, whole.density.values)


def test_scikit_learn_passes_the_bound_on(rng):
    model = PenalizedDensity(max_vertices=200).fit(rng.normal(size=(300, 2)))
    assert vertices(model.result_) <= 200


@pytest.mark.parametrize("limit", [0, -5, 3, 100.5, "many", True, np.nan])
def test_a_bad_bound_is_named(limit, rng):
    with pytest.raises((TypeError, ValueError), match="max_vertices"):
        fit(rng.normal(size=(50, 2)), max_vertices=limit)


def test_a_bound_cannot_go_with_a_mesh(rng):
    with pytest.raises(ValueError, match="max_vertices shapes the default mesh"):
        fit(rng.random(50), Mesh.grid(0, 1, 9), max_vertices=100)


@pytest.mark.parametrize(
    ("others", "bounds"),
    [
        (stats.norm, (None, None)),
        pytest.param(stats.expon, (0, None), marks=pytest.mark.slow),
        pytest.param(stats.uniform, (0, 1), marks=pytest.mark.slow),
    ],
)
def test_a_uniform_column_among_four_has_a_flat_marginal(others, bounds, rng):
    """But for the tilt that gives it the sample's mean."""
    x = np.column_stack([rng.random(1000), others.rvs(size=(1000, 3), random_state=rng)])
    density = fit(x, bounds=[(0, 1), *[bounds] * 3]).density
    t = np.linspace(0, 1, 21)
    tilt = 12 * (x[:, 0].mean() - 0.5) * (t - 0.5)
    assert_allclose(density.marginal(0).prob(t) - tilt, 1, atol=0.05)
