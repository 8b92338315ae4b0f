import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from scipy.spatial import ConvexHull

import jaxj
from jaxj import fit_log_concave
from jaxj.log_concave.solver import rounds
from tests import convex
from tests.meshes import table, tolerance


def lattice(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def assert_log_concave_on_the_hull(density, x):
    """In NumPy alone, so that no new mesh costs a compilation."""
    vertices, simplices = density.mesh.chart.vertices(), np.asarray(density.mesh.simplices)
    values, centre = np.asarray(density.values, float), x.mean(0)
    lifted = np.column_stack([(vertices - centre) / x.std(0), np.ones(len(vertices))])
    sizes = abs(np.linalg.det(lifted[simplices]))
    hull = ConvexHull((x - centre) / x.std(0))
    assert_allclose(sizes.sum(), hull.volume * np.prod(np.arange(x.shape[1]) + 1), rtol=1e-6)
    # Every simplex's plane is above every vertex, but for the rounding that it magnifies.
    shares = lifted @ np.linalg.inv(lifted[simplices])
    planes = (shares * values[simplices][:, None]).sum(2)
    rounding = 1e-8 + 2 * np.finfo(density.values.dtype).eps * (1 + abs(values).max())
    assert (planes - values > -rounding * abs(shares).sum(2)).all()


@pytest.mark.parametrize(
    ("x", "volume"),
    [
        ([0, 1], 1),
        (lattice(3, 3), 4),
        (0.1 * lattice(3, 3, 3) + 1e3, 0.008),
        (np.vstack([np.eye(3), np.zeros(3)]), 1 / 6),
        (np.vstack([np.eye(5), np.zeros(5)]), 1 / 120),
    ],
)
def test_lattices_and_corners_give_a_uniform_law(dtype, x, volume):
    result = fit_log_concave(x)
    assert result.converged and result.density.values.dtype == dtype
    assert_allclose(result.density.values, -np.log(volume), atol=2e-6)


def test_one_dimension_meets_its_characterization(x64, rng):
    """∫ F ≤ ∫ F_n up to any point, with equality at the knots (Dümbgen and Rufibach 2009)."""
    x, weights = np.sort(np.round(rng.gamma(3, size=300), 2)), rng.random(300)
    density = fit_log_concave(x, weights=weights).density
    knots, values = np.asarray(density.mesh.vertices[:, 0]), np.asarray(density.values)

    def excess(t):
        def integrand(s):
            return (t - s) * np.exp(np.interp(s, knots, values))

        fitted = integrate.quad(integrand, x[0], t, points=knots[knots < t], epsabs=1e-13)[0]
        return fitted - np.average(np.maximum(t - x, 0), weights=weights)

    assert len(knots) > 3 and (np.diff(np.diff(values) / np.diff(knots)) < 0).all()
    assert max(map(excess, x[1:])) < 1e-11
    assert_allclose([excess(t) for t in knots[1:]], 0, atol=1e-11)


def test_matches_a_convex_solver_over_every_triangulation(x64):
    x = np.array([[0, 0], [3, 0.2], [2.6, 2.9], [-0.3, 2.2], [1, 1.2], [1.9, 1.3]])
    weights = np.array([1, 2, 1, 1, 4, 3]) / 12
    triangles = np.array(list(itertools.combinations(range(6), 3)))
    probes = np.vstack([x, np.random.default_rng(0).dirichlet(np.full(4, 0.5), 3000) @ x[:4]])
    inside = np.array([(convex.barycentric(x[t], probes) > 1e-9).all(1) for t in triangles])
    # The tent is the greatest interpolant, so its integral is the greatest of theirs.
    psi, integrals = cp.Variable(6), []
    pieces = [convex.integral(x, triangle[None], psi) for triangle in triangles]
    for count in (2, 4, 6):
        for chosen in itertools.combinations(range(len(triangles)), count):
            if (inside[chosen, 6:].sum(0) == 1).all():
                integrals.append(sum(pieces[k] for k in chosen))
    best = 1 + convex.maximize(weights @ psi - cp.max(cp.hstack(integrals)))
    assert len(integrals) > 10
    assert_allclose(fit_log_concave(x, weights=weights, tol=1e-8).log_likelihood, best, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "best_known"),
    [
        ("faithful", -4.3145351),
        ("trees", -6.9640064),
        ("quakes", -5.5487570),
        ("wdbc_pc2", -4.6362202),
    ],
)
def test_reaches_the_best_known_likelihood(name, best_known):
    x = table(name)
    result = fit_log_concave(x)
    assert result.converged and result.log_likelihood > best_known - 1e-5
    assert_log_concave_on_the_hull(result.density, x)


@pytest.mark.users_flags
def test_fully_optimized_kernels_reach_it_too():
    assert fit_log_concave(table("faithful")).log_likelihood > -4.3145351 - 1e-5
    assert_allclose(fit_log_concave(table("precip")).log_likelihood, -3.9204618, atol=1e-6)


@pytest.mark.parametrize("law", ["normal", "gamma", "uniform", "clusters"])
@pytest.mark.slow
def test_a_loose_tolerance_is_met_in_three_dimensions(x64, law, rng):
    shape = 500, 3
    x = {
        "normal": rng.normal(size=shape),
        "gamma": rng.gamma(1.5, size=shape),
        "uniform": rng.random(shape),
        "clusters": rng.normal(size=shape) + 5 * rng.integers(0, 2, (500, 1)),
    }[law]
    loose = fit_log_concave(x, tol=1e-3)
    assert loose.converged and fit_log_concave(x).log_likelihood - loose.log_likelihood < 1e-3
    assert_log_concave_on_the_hull(loose.density, x)
    assert_allclose(loose.density.mean, x.mean(0), atol=1e-8)


@pytest.mark.parametrize(("shape", "tol"), [((600, 2), 1e-5), ((400, 3), 1e-3)])
@pytest.mark.slow
def test_a_nearly_affine_fit_does_not_stall(x64, shape, tol):
    """There the triangulation is all but arbitrary, and a round can gain nothing by chance."""
    x = np.random.default_rng(5).exponential(size=shape)
    result = fit_log_concave(x, tol=tol)
    closer = fit_log_concave(x, tol=tol / 30, init=result)
    assert result.converged and closer.log_likelihood - result.log_likelihood < tol


def test_moments_and_support(dtype, rng):
    x = np.round(rng.gamma(3, size=(700, 2)), 1)
    result = fit_log_concave(x, tol=1e-2)
    density, tol = result.density, tolerance(dtype, 1e-5, 1e-8)
    assert_allclose(density.mesh.integrate_exp(density.values), 1, tol)
    assert_allclose(density.log_prob(x).mean(), result.log_likelihood, tol)
    assert_allclose(density.mean, x.mean(0), tol)
    assert np.linalg.eigvalsh(np.cov(x.T, bias=True) - density.covariance_matrix)[0] > 0


def test_rounded_float32_data_keep_their_likelihood(rng):
    x = (1 + 0.1 * np.round(1.5 * rng.normal(size=(400, 3)))).astype(np.float32)
    result = fit_log_concave(x, tol=1e-3)
    assert_allclose(result.density.log_prob(x).mean(), result.log_likelihood, atol=1e-5)


@pytest.mark.parametrize(
    "kind", ["outlier", "outlier in space", "near ties", "thin", "circle", "five dimensions"]
)
def test_awkward_clouds(x64, kind, rng):
    x, angles = rng.normal(size=(100, 2)), np.arange(60) * np.pi / 30
    x = {
        "outlier": np.vstack([x, [1e4, 1e4]]),
        "outlier in space": np.vstack([x[:99].reshape(-1, 3), np.full(3, 1e4)]),
        "near ties": np.round(x, 1) + np.round(0.3 * x[::-1], 1),
        "thin": x * [1, 1e-4] @ [[0.6, 0.8], [-0.8, 0.6]],
        "circle": np.column_stack([np.cos(angles), np.sin(angles)]),
        "five dimensions": x.reshape(-1, 5)[:20],
    }[kind]
    result = fit_log_concave(x)
    assert result.converged
    assert_log_concave_on_the_hull(result.density, x)


def test_is_deterministic_and_affine_equivariant(x64, rng):
    x, matrix = rng.normal(size=(400, 2)), np.array([[1e3, 2e-3], [-4e3, 1e-3]])
    result, moved = fit_log_concave(x), fit_log_concave(x[::-1] @ matrix + [1e7, 0])
    assert_array_equal(fit_log_concave(x).density.values, result.density.values)
    assert_allclose(
        moved.log_likelihood + np.log(np.linalg.det(matrix)), result.log_likelihood, atol=1e-7
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_weights_and_warm_starts(x64, dim, rng):
    x, counts = rng.normal(size=(150, dim)), rng.integers(0, 3, 150)
    cold = fit_log_concave(x, weights=counts)
    assert_allclose(
        fit_log_concave(np.repeat(x, counts, 0)).log_likelihood, cold.log_likelihood, atol=1e-5
    )
    warm = fit_log_concave(x, weights=counts, init=cold)
    assert warm.steps < cold.steps and warm.log_likelihood > cold.log_likelihood - 1e-8
    elsewhere = fit_log_concave(x, weights=counts, init=fit_log_concave(x[:40] / 2 + 1))
    assert_allclose(elsewhere.log_likelihood, cold.log_likelihood, atol=1e-5)


def test_quantiles_scale_with_the_data(dtype):
    x, medians = np.array([0, 1, 2, 4, 10]), []
    for scale in (0.01, 1, 100):
        density = fit_log_concave(scale * x).density
        assert_allclose(density.cdf(density.icdf(0.5)), 0.5, atol=1e-6)
        medians.append(density.icdf(0.5) / scale)
    assert_allclose(medians, medians[0], rtol=1e-5)


def test_an_early_stop_is_reported_and_still_log_concave(monkeypatch, capsys):
    monkeypatch.setattr(rounds, "MAX_ROUNDS", 1)
    with pytest.warns(jaxj.ConvergenceWarning, match="init"):
        result = fit_log_concave(table("quakes"), progress=True)
    assert not result.converged and "likelihood" in capsys.readouterr().err
    assert_log_concave_on_the_hull(result.density, table("quakes"))


def test_errors_name_the_cause(rng):
    x = rng.normal(size=(30, 2))
    for call, error, message in [
        (lambda: fit_log_concave(x[:, :1] * [1, 2]), ValueError, "collinear"),
        (lambda: fit_log_concave(x.T), ValueError, "transpose"),
        (lambda: fit_log_concave([1, np.nan, 2]), ValueError, "first at row 1"),
        (lambda: fit_log_concave(rng.normal(size=(99, 12))), ValueError, "Reduce the dimension"),
        (lambda: fit_log_concave(x, tol=-1), ValueError, "tol must be"),
        (lambda: fit_log_concave(x, init=fit_log_concave([0, 1])), ValueError, "2 dimensions"),
        (lambda: jax.jit(fit_log_concave)(x), TypeError, "cannot run under jit"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_hull_with_too_many_facets_is_refused(rng):
    with pytest.raises(ValueError, match=r"8 dimensions.*Reduce the dimension"):
        fit_log_concave(rng.normal(size=(500, 8)))
