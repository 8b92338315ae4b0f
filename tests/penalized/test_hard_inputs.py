"""Awkward data for `fit`. Samples share their sizes, so that they share compiled fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxj
from jaxj import Mesh, fit
from tests.meshes import table, tolerance, with_hole

N = 500


@pytest.fixture
def line(rng):
    return rng.normal(size=N)


@pytest.fixture
def plane(rng):
    return rng.normal(size=(N, 2)) @ [[1, 0.5], [0, 1]]


def total_variation(density, law, t):
    return np.trapezoid(abs(density.prob(t) - law.pdf(t)), t) / 2


@pytest.mark.parametrize(
    ("scale", "shift"), [([1, 1], 1e7), ([1e6, 1e-3], 0), ([10, 10], 1.7e9), ([1e-25, 1e25], 0)]
)
def test_units_and_offsets_change_nothing(dtype, scale, shift, plane):
    moved = plane * scale + shift
    expected = fit(plane).density.log_prob(plane) - np.log(scale).sum()
    assert_allclose(fit(moved).density.log_prob(moved), expected, atol=tolerance(dtype, 5e-3, 1e-5))


def test_time_stamps(dtype, line):
    stamps = 1.7e9 + 10 * line
    expected = fit(10 * line).density.log_prob(10 * line)
    assert_allclose(fit(stamps).density.log_prob(stamps), expected, atol=5e-3)


def test_a_thin_rotated_cloud(dtype, plane):
    thin = plane * [1, 1e-4] @ [[0.6, 0.8], [-0.8, 0.6]]
    result = fit(thin)
    assert np.isfinite(result.density.log_prob(thin)).all()
    assert_allclose(result.log_likelihood, fit(plane).log_likelihood + np.log(1e4), atol=0.01)


def test_no_mass_leaks_from_an_even_sample(dtype):
    x = np.linspace(0, 1, N)
    for result in (fit(x, Mesh.grid(0, 1, 21)), fit(x, bounds=(0, 1))):
        assert_allclose(result.density.prob([0, 0.5, 1]), 1, atol=0.03)
        assert_array_equal(result.density.prob([-1e-6, 1 + 1e-6]), 0)


def test_one_sided_bounds(dtype, plane):
    x = np.column_stack([plane[:, 0], abs(plane[:, 1])])
    density = fit(x, bounds=[None, (0, None)]).density
    assert density.mesh.vertices[:, 1].min() == 0
    assert density.prob([0, 0]) > 0.1 and density.prob([0, -1e-9]) == 0
    assert density.prob([0, x[:, 1].max() + 0.1]) > 0


def test_ties_do_not_become_spikes(dtype, line):
    density = fit(np.repeat([0, 1], 50)).density
    assert density.prob(0.0) < 3 * density.prob(0.5)
    rounded = fit(np.round(2 * line) / 2).density
    assert total_variation(rounded, stats.norm, np.linspace(-6, 6, 2000)) < 0.06


def test_a_far_outlier_leaves_the_bulk_resolved(dtype, line, plane):
    line[0], plane[0] = 1e4, [1e4, -1e4]
    density = fit(line).density
    assert total_variation(density, stats.norm, np.linspace(-6, 6, 2000)) < 0.08
    assert np.isfinite(density.log_prob(1e4))
    exact = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1.25]]).logpdf(plane[1:])
    assert abs(fit(plane).density.log_prob(plane[1:]) - exact).mean() < 0.25


def test_zero_weights_drop_rows_and_whole_weights_repeat_them(dtype, line, rng):
    counts = rng.permutation(np.resize([0, 1, 2, 1], N))
    expected, spoilt = fit(np.repeat(line, counts)), np.where(counts > 0, line, 1e9)
    result, tol = fit(spoilt, weights=counts), tolerance(dtype, 5e-3, 1e-7)
    assert_allclose(result.smoothing, expected.smoothing, rtol=10 * tol)
    assert_allclose(result.density.values, expected.density.values, rtol=tol, atol=tol)


def test_the_scale_of_weights_that_are_not_counts_changes_nothing(line, rng):
    weights = rng.random(N)
    small, large = (fit(line, weights=scale * weights).smoothing for scale in (1e-30, 1e30))
    assert_allclose(small, large, rtol=1e-2)


def test_any_container_gives_the_same_fit(line):
    whole = np.round(1000 * line).astype(int)
    expected = fit(whole.astype(float)[:, None]).density.values
    for x in (whole, whole.tolist(), pd.Series(whole), pd.DataFrame({"a": whole})):
        assert_array_equal(fit(x).density.values, expected)


def test_a_domain_with_a_hole(rng):
    x = rng.uniform(0, 3, (2000, 2))
    density = fit(x[abs(x - 1.5).max(1) > 0.5], with_hole().refine()).density
    assert_allclose(8 * density.prob([[0.5, 1.5], [1.5, 2.01], [1.5, 1.5]]), [1, 1, 0], rtol=0.2)


def held_out(x, result, factor):
    smoothing = factor * result.smoothing
    half = fit(x[::2], result.density.mesh, penalty=result.penalty, smoothing=smoothing)
    return half.density.log_prob(x[1::2]).mean()


@pytest.mark.parametrize("penalty", ["curvature", "total_variation"])
def test_old_faithful_has_two_modes(penalty):
    x = table("faithful")
    result = fit(x, penalty=penalty)
    short, gap, long = result.density.prob([[2, 54], [3.1, 67], [4.4, 80]])
    assert min(short, long) > 5 * gap
    assert result.smoothing == result.path.smoothing[-1]
    for factor in 1 / 100, 100:  # each leaves a fit that predicts its other half worse
        assert held_out(x, result, factor) < held_out(x, result, 1) - 0.01
    assert repr(result).startswith("Fit(Density(dim=2, ")


@pytest.mark.parametrize("dim", [3, 4])
def test_three_and_four_dimensions(dim, rng):
    x, fresh = rng.normal(size=(2, N, dim))
    truth = stats.norm.logpdf(fresh).sum(1)
    error = np.median(abs(fit(x).density.log_prob(fresh) - truth))
    knowing_it_is_normal = stats.multivariate_normal(x.mean(0), np.cov(x.T)).logpdf(fresh)
    assert error < 1.75 * np.median(abs(knowing_it_is_normal - truth))


def test_progress_is_shown(line, capsys):
    fit(line, progress=True)
    assert "Choosing the smoothing" in capsys.readouterr().err


def spoil(x, rows, value):
    x = x.copy()
    x[rows] = value
    return x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fit(x * [1, 0] + 3), "constant in column 1"),
        (lambda x: fit(x[:, :1] * [1, 0.3] + 5), "collinear.*column 1"),
        (lambda x: fit(x[:, :1] * [1, 0.3], Mesh.grid([-9, -9], 9, 3)), "collinear"),
        (lambda x: fit(np.tile(x[:2], (9, 1))), "3 distinct points"),
        (lambda x: fit(x.T), "transpose"),
        (lambda x: fit(x.T, Mesh.grid([-9, -9], 9, 3)), "transpose"),
        (lambda x: fit(x[:0]), "distinct points"),
        (lambda x: fit(spoil(x, [7, 9], np.nan)), "2 of 500 rows, first at row 7"),
        (lambda x: fit(spoil(x, 4, np.inf)), "1 of 500 rows, first at row 4"),
        (lambda x: fit(x, weights=spoil(np.ones(N), 3, -1)), "negative.*1 of 500.*row 3"),
        (lambda x: fit(x, weights=np.zeros(N)), "Every weight is zero"),
        (lambda x: fit(x, weights=np.full(N, 1e-200)), "Divide them"),
        (lambda x: fit(np.ma.masked_equal(x, x[6, 0])), "first at row 6"),
        (lambda x: fit(x, weights=[1, 2]), "one entry per row"),
        (lambda x: fit(spoil(x, 5, 10), Mesh.grid([-9, -9], 9, 3)), "outside the mesh.*row 5"),
        (lambda x: fit(spoil(x, 5, 10), bounds=(-9, 9)), "outside bounds.*row 5"),
        (lambda x: fit(x, bounds=(1, 0)), "must increase"),
        (lambda x: fit(x, Mesh.grid([-9, -9], 29, 5), smoothing=0), "smoothing=0.*no maximum"),
        (lambda x: fit(x.reshape(-1, 5)), "up to 4 dimensions.*fit_log_concave"),
        (lambda x: fit(x, smoothing=-1), "smoothing must be"),
        (lambda x: fit(x, penalty="ridge"), "penalty must be"),
    ],
)
def test_errors_name_the_cause(dtype, call, message, plane):
    with pytest.raises(ValueError, match=message):
        call(plane)


def test_default_mesh_reaches_past_the_sample_and_grows_with_it(rng):
    x = rng.normal(size=(20_000, 2))
    small, large = jaxj.default_mesh(x[:200]), jaxj.default_mesh(x)
    assert len(small.vertices) < len(large.vertices)
    assert (small.locate(1.2 * x[:200]).simplex >= 0).all()
