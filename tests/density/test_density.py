import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from jaxj import Density, Mesh
from tests.marks import ALSO_COMPILED
from tests.meshes import irregular, tilted_box, tolerance, with_hole


@pytest.mark.parametrize("rates", [[3.0], [0.5, 40.0], [1.0, 2.0, 7.0]])
@ALSO_COMPILED
def test_matches_independent_truncated_exponentials(dtype, rates, rng, library):
    density, laws = (
        tilted_box(np.negative(rates)),
        stats.truncexpon(rates, 0, 1 / np.array(rates)),
    )
    x, tol = rng.random((5, 4, len(rates))), tolerance(dtype, 2e-5, 1e-12)
    assert density.log_prob(x).dtype == dtype
    assert_allclose(density.log_prob(x), laws.logpdf(x).sum(-1), rtol=tol, atol=tol)
    assert_allclose(density.mean, laws.mean(), atol=tol)
    assert_allclose(density.covariance_matrix, np.diag(laws.var()), atol=tol / 10)
    assert_allclose(density.entropy(), laws.entropy().sum(), atol=tol)
    assert_array_equal(density.mode, np.zeros(len(rates)))
    for axis in range(len(rates)):
        expected = laws.logpdf(x)[..., axis]
        assert_allclose(density.marginal(axis).log_prob(x[..., axis]), expected, tol, tol)


@ALSO_COMPILED
def test_is_zero_outside_and_in_a_hole(dtype, library):
    mesh = with_hole()
    density = Density(mesh, np.full(len(mesh.vertices), 1000))
    x = [[0.5, 0.5], [1.5, 1.5], [4, 1], [np.inf, 0], [np.nan, 0]]
    assert_allclose(density.prob(x), [1 / 8, 0, 0, 0, np.nan], rtol=1e-6)
    assert np.isfinite(density.log_prob(density.sample(jax.random.key(0), 5000))).all()
    levels = [-1, 0, 0.5, 1.5, 2.5, 3, 3.1]
    assert_allclose(8 * density.marginal(1).prob(levels), [0, 3, 3, 2, 3, 3, 0], rtol=1e-5)


def test_shapes_in_one_dimension():
    density = tilted_box([1.0])
    assert density.log_prob(0.5).shape == ()
    assert density.log_prob(np.ones(7)).shape == density.log_prob(np.ones((7, 1))).shape == (7,)
    assert density.log_prob(np.ones(0)).shape == (0,)
    assert density.sample(jax.random.key(0)).shape == (1,)
    assert density.sample(jax.random.key(0), (2, 3)).shape == (2, 3, 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_samples_have_the_exact_moments(dim, rng):
    mesh, n = irregular(dim, rng), 100_000
    density = Density(mesh, 4 * rng.normal(size=len(mesh.vertices)))
    x = np.asarray(density.sample(jax.random.key(1), n), float)
    centred = x - np.asarray(density.mean)
    products = centred[:, None] * centred[..., None] - np.asarray(density.covariance_matrix)
    surprise = np.asarray(density.log_prob(x), float) + float(density.entropy())
    for errors in (centred, products, surprise):
        assert (abs(errors.mean(0)) < 4.5 * errors.std(0) / n**0.5).all()


def test_samples_follow_a_steep_law(dtype):
    x = tilted_box([-300.0, -2.0], shape=2).sample(jax.random.key(2), 20_000)
    for column, rate in zip(np.asarray(x).T, [300, 2], strict=True):
        assert stats.kstest(column, stats.truncexpon(rate, scale=1 / rate).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dim", [2, 4])
@ALSO_COMPILED
def test_marginals_have_the_exact_moments(x64, dim, rng, library):
    mesh = irregular(dim, rng, 9)
    density = Density(mesh, rng.normal(size=9))
    knots, (nodes, weights) = np.sort(mesh.vertices[:, 1]), np.polynomial.legendre.leggauss(24)
    half = np.diff(knots)[:, None] / 2
    t = knots[:-1, None] + half * (1 + nodes)
    masses, mean = half * weights * np.asarray(density.marginal(1).prob(t)), density.mean[1]
    moments = [(masses * (t - float(mean)) ** power).sum() for power in range(3)]
    assert_allclose(moments, [1, 0, density.covariance_matrix[1, 1]], atol=1e-11)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@ALSO_COMPILED
def test_cdf_and_icdf_at_any_scale(dtype, scale, library):
    knots, values = np.array([0, 1, 2, 4, 10.0]), [-60, 0, 0, 1e-7, -9]
    density = Density(Mesh.delaunay(scale * knots[::-1]), values[::-1])

    def mass(t):
        curve = lambda s: np.exp(np.interp(s, knots, values))  # noqa: E731
        return integrate.quad(curve, 0, t, points=knots[knots < t], epsabs=0, epsrel=1e-13)[0]

    t, tol = np.array([0.3, 0.99, 1.5, 3, 4.5, 6]), tolerance(dtype, 3e-5, 1e-11)
    p = np.array([mass(end) for end in t]) / mass(10)
    assert_allclose(density.cdf(scale * t), p, rtol=tol)
    assert_allclose(density.icdf(p), scale * t, rtol=tol)
    assert_array_equal(density.cdf([-np.inf, -scale, 11 * scale, np.inf]), [0, 0, 1, 1])
    assert_allclose(density.icdf([0, 1, -0.1, 1.1]) / scale, [0, 10, np.nan, np.nan], 0, tol)


def test_differentiates_and_batches_as_a_pytree(x64):
    mesh, slopes = Mesh.grid(0, 1, 4), jnp.array([0.0, -2.0])

    def tilted(slope):
        return Density(mesh, slope * mesh.vertices[:, 0])

    variances = jax.vmap(lambda density: density.covariance_matrix[0, 0])(jax.vmap(tilted)(slopes))
    assert_allclose(jax.jit(jax.vmap(jax.grad(lambda s: tilted(s).mean[0])))(slopes), variances)
    assert_allclose(jax.grad(tilted(-2.0).log_prob)(0.4), -2)
    assert_allclose(jax.grad(tilted(-2.0).cdf)(0.4), tilted(-2.0).prob(0.4))


def test_errors_name_the_cause():
    plane = tilted_box([1.0, 1.0], shape=2)
    for call, message in [
        (lambda: Density(plane.mesh, [0, 0]), "one entry per vertex"),
        (lambda: Density(plane.mesh, [0, 0, np.nan, 0]), "first at index 2"),
        (lambda: plane.log_prob(np.zeros((2, 9))), "transpose"),
        (lambda: plane.cdf(0.5), "needs one dimension"),
        (lambda: plane.marginal(2), "axis must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert repr(plane) == "Density(dim=2, vertices=4, simplices=2)"
