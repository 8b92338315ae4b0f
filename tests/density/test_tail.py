"""A default fit and its tail are one law. The oracle is `log_prob`, summed on a fine grid."""

import functools
import pickle

import jax
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Density, fit

KEY = jax.random.key(0)


@functools.cache
def fitted(dim, bounded=False):
    """So few and such wild rows that the tail holds a few percent."""
    x = np.random.default_rng(dim).standard_t(3, (40, dim)) @ np.triu(np.ones((dim, dim)))
    if bounded:
        x[:, 0] = abs(x[:, 0])
    return fit(x, bounds=[(0, None)] + [None] * (dim - 1) if bounded else None), x


def rule(count, lower=-np.inf):
    """Midpoints and weights, evenly spaced in arcsinh, out to a million."""
    edges = np.sinh(np.linspace(max(np.arcsinh(lower), -14), 14, count + 1))
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


@functools.cache
def on_a_grid(dim, bounded=False):
    """The points of a product rule, their log-densities, and their masses."""
    count = 200_000 if dim == 1 else 900
    rules = [rule(count, 0 if bounded and axis == 0 else -np.inf) for axis in range(dim)]
    points = np.stack(np.meshgrid(*(t for t, _ in rules), indexing="ij"), -1).reshape(-1, dim)
    sizes = functools.reduce(np.multiply.outer, [w for _, w in rules]).ravel()
    logs = np.asarray(fitted(dim, bounded)[0].density.log_prob(points), float)
    return points, logs, sizes * np.exp(logs)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_it_is_finite_and_falls_outward(dim, rng):
    result, x = fitted(dim)
    radii = 10 * abs(x).max() * 10.0 ** np.array([0, 0.3, 1, 3, 10, 30])
    logs = np.asarray(result.density.log_prob(radii[:, None, None] * rng.normal(size=(1, 30, dim))))
    assert np.isfinite(logs).all() and (np.diff(logs[1:], axis=0) < 0).all()
    assert np.isfinite(result.density.log_prob(np.full(dim, 1e300)))
    assert result.density.log_prob(np.full(dim, np.inf)) == -np.inf
    assert np.isnan(result.density.log_prob(np.full(dim, np.nan)))
    assert_allclose(result.log_likelihood, result.density.log_prob(x).mean(), rtol=1e-5)


@pytest.mark.parametrize("dim", [1, 2])
def test_far_out_it_has_the_gradient_of_a_power(dim):
    law = fitted(dim)[0].density
    far = np.array([[1e9, -1e9], [-3e38, 1e20]], np.float32)[:, :dim]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(law.log_prob)))(far)
    assert_allclose(values, law.log_prob(far), rtol=1e-5)
    assert_allclose(slopes[0] * far[0], -4, rtol=1e-3)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(("dim", "bounded"), [(1, False), (1, True), (2, False), (2, True)])
def test_masses_moments_and_regions_are_those_of_log_prob(dim, bounded):
    law = fitted(dim, bounded)[0].density
    points, logs, masses = on_a_grid(dim, bounded)
    tol = 2e-5 if dim == 1 else 1e-3
    assert law.tail_weight > 0.01
    assert_allclose([masses.sum(), law.probability()], 1, atol=tol)
    assert_allclose(law.mean, masses @ points, atol=5 * tol)
    spread = np.cov(points.T, aweights=masses, ddof=0).reshape(dim, dim)
    assert_allclose(law.covariance_matrix, spread, rtol=0.01)
    assert_allclose(law.entropy(), -masses @ logs, atol=0.02)
    assert law.log_prob(law.mode) >= logs.max() - 1e-5
    t = np.array([0.7, -0.2][:dim])
    assert_allclose(law.characteristic_function(t), masses @ np.exp(1j * points @ t), atol=2e-3)
    for mass in 0.5, 0.99, 0.9999:
        outside = masses[logs < np.log(law.hdr_level(mass))].sum()
        assert_allclose(outside, 1 - mass, rtol=0.05)
    for end in 0.5, 10, 300:
        beyond = masses[(points > end).all(1)].sum()
        assert_allclose(law.probability(np.full(dim, end), None), beyond, rtol=0.1 * (dim - 0.99))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_marginal_and_its_quantiles(dim):
    marginal = fitted(dim)[0].density.marginal(dim - 1)
    p = np.array([1e-12, 1e-4, 0.02, 0.5])
    lower, upper = np.asarray(marginal.icdf(p), float), np.asarray(marginal.icdf(1 - p), float)
    assert_allclose([marginal.cdf(lower), marginal.sf(upper)], [p, p], rtol=1e-3)
    assert_allclose([marginal.log_cdf(lower), marginal.log_sf(upper)], [np.log(p)] * 2, atol=1e-3)
    step = 1e-3 * abs(upper[:3])
    slopes = (marginal.sf(upper[:3] - step) - marginal.sf(upper[:3] + step)) / (2 * step)
    assert_allclose(marginal.prob(upper[:3]), slopes, rtol=0.01)
    assert_array_equal(marginal.icdf([0, 1, 2]), [-np.inf, np.inf, np.nan])
    assert np.isfinite(marginal.log_sf(1e30))


def test_the_curves_of_a_line():
    law = fitted(1)[0].density
    points, _, masses = on_a_grid(1)
    t = np.array([-200, -8, 0.3, 8, 200])
    assert_allclose(law.cdf(t), np.interp(t, points[:, 0], masses.cumsum()), rtol=1e-3)
    assert_allclose(law.integrated_cdf(t), masses @ (t[None] - points).clip(0), rtol=1e-3)
    assert_allclose(law.hazard(t), law.prob(t) / law.sf(t), rtol=1e-5)
    for mass in 0.9, 0.99999:
        ends = law.hdr_intervals(mass)
        assert_allclose(1 - law.probability(*ends.T[..., None]).sum(), 1 - mass, rtol=0.03)
    assert_allclose(law.prob(ends.ravel()[[0, -1]]), law.hdr_level(mass), rtol=0.03)


@pytest.mark.parametrize("value", [0.2, 6.0, 1e4])
def test_a_conditional_is_the_joint_over_the_marginal(value):
    law = fitted(2)[0].density
    t = np.array([-1e5, -30, 0, 1, 30])
    joint = law.log_prob(np.column_stack([np.full(5, value), t]))
    conditional = law.conditional(0, value)
    assert_allclose(conditional.log_prob(t), joint - law.marginal(0).log_prob(value), atol=1e-4)
    assert_allclose(conditional.cdf(conditional.icdf([0.1, 0.9])), [0.1, 0.9], rtol=1e-5)


@pytest.mark.parametrize("mass", [0.9, 0.9999])
def test_polygons_hold_their_mass(mass):
    points, _, masses = on_a_grid(2)
    region = fitted(2)[0].density.hdr_polygons(mass)
    assert_allclose(masses[~shapely.contains_xy(region, *points.T)].sum(), 1 - mass, rtol=0.06)


def test_draws_reach_the_tail_and_keep_a_bound():
    law = fitted(2, True)[0].density
    draws = np.asarray(law.sample(KEY, 200_000))
    assert draws[:, 0].min() >= 0
    for axis in range(2):
        beyond = (draws[:, axis] > law.marginal(axis).icdf(0.999)).sum()
        assert abs(beyond - 200) < 4 * 200**0.5
    assert (law.mesh.locate(draws[:20_000]).simplex < 0).any()


def test_stated_limits_stay_exact(rng):
    law = fitted(2, True)[0].density
    assert_array_equal(np.isfinite(law.log_prob([[0, 1e9], [-1e-30, 1], [1e9, 0]])), [1, 0, 1])
    assert law.marginal(0).cdf(0.0) == 0 and law.marginal(0).icdf(0.0) == 0
    with pytest.raises(ValueError, match="no mass"):
        law.conditional(0, -1.0)
    x = rng.random(50)
    for result in fit(x, bounds=(0, 1)), fit(x, jaxj.default_mesh(x)), jaxj.fit_log_concave(x):
        assert result.density.tail_weight == 0 and result.density.prob(9.0) == 0


def test_a_period_beside_an_open_axis(rng):
    x = np.column_stack([rng.normal(23, 2, 60) % 24, rng.normal(size=60)])
    law = fit(x, bounds=[(0, 24), None], periodic=[True, False]).density
    assert_allclose(law.log_prob([[-1, 99], [47, 99]]), law.log_prob([23, 99]))
    assert_allclose(law.probability([22, 99], [4, None]), law.marginal(1).sf(99.0) / 4, rtol=1e-4)


def test_bands_hold_the_density_everywhere():
    result, _ = fitted(1)
    t = np.array([-1e4, -20, 0, 3, 20, 1e4])
    for kind, name in ("density", "prob"), ("sf", "sf"), ("cdf", "cdf"), ("hazard", "hazard"):
        lower, upper = result.band(t, kind=kind)
        curve = getattr(result.density, name)(t)
        assert (lower <= curve).all() and (curve <= upper).all() and (upper > 0).all()
        assert np.isfinite(upper).all()
    draws = result.sample_densities(KEY, 3)
    assert_allclose(draws.log_prob(1e4), np.full(3, result.density.log_prob(1e4)))


def test_every_copy_and_every_use_keeps_the_tail(tmp_path):
    result, x = fitted(2)
    law, far = result.density, np.array([[0.0, 0.0], [500, -40]])
    law.save(tmp_path / "law.npz")
    assert_array_equal(Density.load(tmp_path / "law.npz").log_prob(far), law.log_prob(far))
    copies = [
        pickle.loads(pickle.dumps(law)),
        jax.tree.map(lambda leaf: leaf + 1, law),
        jaxj.Mixture([law, law], [1, 2]),
        law.marginal((0, 1)),
        fit(x, law.mesh, penalty=result.penalty).density,
    ]
    for copy in copies:
        assert_allclose(copy.log_prob(far), law.log_prob(far), rtol=1e-4)
    assert_allclose(law.log_prob(law.mesh.locate(far)), law.log_prob(far), rtol=1e-6)
    assert Density(law.mesh, law.values).log_prob(far[1]) == -np.inf
    assert len(jax.tree.leaves(law)) == 1


def test_a_mixture_s_regions_reach_its_tails():
    law = fitted(1)[0].density
    mixture = jaxj.Mixture([law, law], [1, 1])
    assert_allclose(mixture.hdr_level(0.9999), law.hdr_level(0.9999), rtol=0.01)
    assert_allclose(mixture.hdr_intervals(0.9999), law.hdr_intervals(0.9999), rtol=1e-5)


def test_a_censored_fit_has_one_too(rng):
    times, entry = 1 + rng.weibull(2, 60), rng.random(60)
    is_event = rng.random(60) < 0.7
    for window in None, (entry, None):
        result = fit(jaxj.Censored.right(times, is_event, window=window))
        law = result.density
        logs = np.where(is_event, law.log_prob(times), law.log_sf(times))
        logs -= 0 if window is None else law.log_sf(entry)
        assert_allclose(result.log_likelihood, logs.mean(), rtol=1e-5)
        assert np.isfinite(law.log_sf(1e9)) and np.isfinite(law.log_prob(-1e9)) == (window is None)
