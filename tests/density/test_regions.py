"""Regions, slices and transforms, against closed forms and a density's own draws."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxj
from jaxj import Density, Mesh
from tests.marks import ALSO_COMPILED
from tests.meshes import irregular, tilted_box, tolerance, with_hole

RATES = np.array([1.0, 2.0, 7.0, 0.5])


def exponentials(dim):
    return tilted_box(-RATES[:dim], 3), stats.truncexpon(RATES[:dim], 0, 1 / RATES[:dim])


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@ALSO_COMPILED
def test_closed_forms_of_independent_coordinates(dtype, dim, rng, library):
    density, laws = exponentials(dim)
    lower, upper = np.sort(rng.uniform(-0.2, 1.2, (2, 5, dim)), axis=0)
    tol = tolerance(dtype, 1e-5, 1e-12)
    assert_allclose(
        density.probability(lower, upper), (laws.cdf(upper) - laws.cdf(lower)).prod(1), atol=tol
    )
    assert_allclose(density.probability(None, upper), laws.cdf(upper).prod(1), atol=tol)
    p = np.array([0, 1e-9, 0.3, 0.5, 0.99, 1])
    for axis in range(dim):
        marginal = density.marginal(axis)
        assert_allclose(marginal.cdf(upper[:, axis]), laws.cdf(upper)[:, axis], atol=tol)
        assert_allclose(marginal.icdf(p), laws.ppf(p[:, None])[:, axis], atol=tol)
    assert np.isnan(marginal.icdf([-0.1, 1.1, np.nan])).all()
    assert_array_equal(marginal.cdf([-np.inf, 0, 1, np.inf]), [0, 0, 1, 1])
    if dim > 1:
        x = np.vstack([rng.random((5, dim)), np.full(dim, 0.5), np.ones(dim), np.zeros(dim)])
        pair = density.marginal((dim - 1, 0))
        assert_allclose(pair.log_prob(x[:6, [-1, 0]]), laws.logpdf(x)[:6, [-1, 0]].sum(1), atol=tol)
        for value in 0, 0.3, 0.5, 1:
            expected = laws.logpdf(x)[:, 1:].sum(1)
            assert_allclose(density.conditional(0, value).log_prob(x[:, 1:]), expected, atol=tol)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_characteristic_function(dtype, dim, rng):
    density, _ = exponentials(dim)
    t = np.vstack([np.zeros(dim), 30 * rng.normal(size=(4, dim))])
    exponents = 1j * t - RATES[:dim]
    expected = (np.expm1(exponents) / exponents * RATES[:dim] / -np.expm1(-RATES[:dim])).prod(1)
    assert_allclose(
        density.characteristic_function(t), expected, atol=tolerance(dtype, 1e-5, 1e-13)
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@ALSO_COMPILED
def test_highest_density_regions_of_an_exponential_cone(dtype, dim, library):
    """Under exp(−Σ x) on the positive orthant, Σ x has a gamma law."""
    mesh = Mesh.grid(np.zeros(dim), 40, 5)
    density = Density(mesh, -mesh.vertices.sum(1))
    masses = np.array([0, 0.01, 0.5, 0.9, 0.9999])
    depths = -np.log(np.asarray(density.hdr_level(masses), float))
    assert_allclose(stats.gamma(dim).cdf(depths), masses, atol=tolerance(dtype, 1e-5, 1e-12))


@ALSO_COMPILED
def test_a_plateau_is_inside_its_region(library):
    assert_allclose(tilted_box([0.0, 0.0]).hdr_level([0.1, 0.9, 1]), 1, rtol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_irregular_density_agrees_with_its_draws(dim, rng):
    mesh, n = irregular(dim, rng, 30), 100_000
    density = Density(mesh, 2 * rng.normal(size=30))
    x = np.asarray(density.sample(jax.random.key(0), n), float)
    lower, middle, upper = np.quantile(x, [0.1, 0.5, 0.8], axis=0)
    pairs = [
        (density.probability(lower, upper), ((lower < x) & (x < upper)).all(1)),
        (density.marginal(1).cdf(upper[1]), x[:, 1] < upper[1]),
        (0.9, density.prob(x) >= density.hdr_level(0.9)),
    ]
    for exact, hits in pairs:
        assert abs(exact - hits.mean()) < 4.5 * hits.std() / n**0.5
    given = density.conditional(1, middle[1])
    on_slice = np.insert(np.delete(x[:50], 1, 1), 1, middle[1], 1)
    expected = density.log_prob(on_slice) - density.marginal(1).log_prob(middle[1])
    assert_allclose(given.log_prob(np.delete(on_slice, 1, 1)), expected, atol=1e-4)


@pytest.mark.slow
def test_queries_differentiate(x64):
    density, laws = exponentials(2)
    marginal = density.marginal(1)
    height = laws.pdf(0.3)[1]

    def total(t):
        return marginal.cdf(t[0]) + marginal.icdf(t[1]) + density.probability(None, [None, t[2]])

    slopes = jax.jit(jax.jacfwd(total))(np.array([0.3, laws.cdf(0.3)[1], 0.3]))
    assert_allclose(slopes, [height, 1 / height, height])


def test_a_slice_through_a_hole_and_errors():
    mesh = with_hole()
    density = Density(mesh, np.zeros(len(mesh.vertices)))
    assert_allclose(density.conditional(0, 1.3).prob([0.5, 1.5, 2.5]), [0.5, 0, 0.5], rtol=1e-6)
    for call, message in [
        (lambda: density.conditional(0, 3.5), "spans 0 to 3"),
        (lambda: tilted_box([1.0]).conditional(0, 0.5), "two or more"),
        (lambda: density.probability([1, 1], [2, 0]), "at most upper"),
        (lambda: density.hdr_level(90), "from 0 to 1"),
        (lambda: density.marginal((0, 0)), "different axes"),
        (lambda: density.marginal((0, 1)).cdf([0, 0]), "one axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_mixture_answers_as_its_parts_do(dtype):
    near, far = (Density(Mesh.grid([a, 0], [a + 2, 1], 2), np.zeros(4)) for a in (0, 1))
    mixture = jaxj.Mixture([near, far], [0.25, 0.75])
    marginal = mixture.marginal(0)
    assert_allclose(marginal.prob([0.5, 1.5, 2.5]), [1 / 8, 1 / 2, 3 / 8], rtol=1e-6)
    assert_allclose(marginal.cdf([1, 1.5]), [1 / 8, 3 / 8], rtol=1e-6)
    assert_allclose(marginal.icdf([0, 1 / 16, 3 / 8, 1]), [0, 0.5, 1.5, 3], atol=1e-6)
    assert_allclose(mixture.probability([2, None], [None, 0.5]), 3 / 16, rtol=1e-6)
    line = mixture.conditional(1, 0.5)
    assert_allclose([line.cdf(1.5), line.icdf(3 / 8)], [3 / 8, 1.5], rtol=1e-6)
    assert len(mixture.conditional(0, 2.5).components) == 1
    assert_allclose(line.hdr_level([0.3, 0.7, 0.95]), [1 / 2, 3 / 8, 1 / 8], rtol=1e-4)


def normal_on_a_grid(centre, count):
    mesh = Mesh.grid(np.subtract(centre, 3), np.add(centre, 3), count)
    return Density(mesh, -((np.asarray(mesh.vertices) - centre) ** 2).sum(1) / 2)


@pytest.mark.parametrize(("dim", "count", "error"), [(1, 7, 1e-4), (2, 7, 2e-4), (3, 4, 2e-3)])
@pytest.mark.slow
def test_a_mixture_s_regions_hold_their_mass(dim, count, error):
    """Against a quasi-random sum over each component's box, whose own error is in the bound."""
    centres, shares = [np.zeros(dim), np.full(dim, 1.7)], [0.6, 0.4]
    parts = [normal_on_a_grid(centre, count) for centre in centres]
    mixture, masses = jaxj.Mixture(parts, shares), np.array([0.1, 0.5, 0.9, 0.99])
    levels, held = np.asarray(mixture.hdr_level(masses)), 0
    for centre, share, part in zip(centres, shares, parts, strict=True):
        x = centre - 3 + 6 * stats.qmc.Sobol(dim, rng=0).random_base2(19)
        weights = np.asarray(part.prob(x), float)
        held += share * weights @ (np.asarray(mixture.prob(x))[:, None] >= levels) / weights.sum()
    assert_allclose(held, masses, atol=error)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(mixture.hdr_level)(0.5)


@pytest.mark.parametrize("variance", [1e-6, 0.1, 50])
def test_a_smoothed_line_s_regions_hold_their_mass(x64, variance):
    law, masses = jaxj.SmoothedDensity(normal_on_a_grid([0], 7), [[variance]]), [0.05, 0.5, 0.99]
    for mass, level in zip(masses, law.hdr_level(masses), strict=True):
        edge = optimize.brentq(lambda t, level=level: float(law.prob(t) - level), 0, 50)
        assert_allclose(law.probability(-edge, edge), mass, atol=1e-4)


def test_conditionals_at_many_values_and_on_several_axes(rng):
    mesh = Mesh.grid([0, 0, 0], [1, 1, 1], 3)
    density = Density(mesh, rng.normal(size=27))
    x = rng.random((2, 3, 3))
    for axes in (2, 0), (1,):
        rest = [axis for axis in range(3) if axis not in axes]
        laws = density.conditional(axes, x[..., axes])
        expected = density.log_prob(x) - density.marginal(axes).log_prob(x[..., axes])
        assert (laws.batch_shape, laws.event_shape) == ((2, 3), (len(rest),))
        assert_allclose(laws.log_prob(x[..., rest]), expected, atol=1e-4)
        assert laws.log_prob(rng.random((5, 1, 1, len(rest)))).shape == (5, 2, 3)
    assert_allclose(density.conditional(1, x[..., 1]).mean, laws.mean)
    laws = density.conditional([2, 0], x[..., [2, 0]])
    one = density.conditional(2, x[1, 2, 2]).conditional(0, x[1, 2, 0])
    assert_allclose(laws.icdf([0.1, 0.5, 0.9])[1, 2], one.icdf(0.9), rtol=1e-5)
    assert_allclose(laws[1][2].hdr_intervals(0.5), one.hdr_intervals(0.5))
    assert_allclose(laws.cdf(laws.icdf(0.3)), 0.3, rtol=1e-5)
    assert_allclose(laws.sample(jax.random.key(0), 2000).mean(0), laws.mean, atol=0.03)
    for axes in (0, 0), (0, 1, 2):
        with pytest.raises(ValueError, match="from 1 to 2 different columns"):
            density.conditional(axes, np.full(len(axes), 0.5))
