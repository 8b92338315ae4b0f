"""Bands and posterior draws, against coverage and against the sample mean's standard error."""

import gc
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxj import Mesh, fit
from jaxj.penalized.solver import layout


@pytest.mark.parametrize(("dim", "repeats"), [(1, 30), (2, 6)])
@pytest.mark.slow
def test_bands_cover_and_are_not_wide(dim, repeats, rng):
    law, covered, widths, errors, all_covered = stats.gamma(5), [], [], [], []
    for _ in range(repeats):
        x, points = law.rvs((2, 800, dim), random_state=rng)
        result, truth = fit(x), law.pdf(points).prod(1)
        lower, upper = np.asarray(result.band(points))
        covered.append((lower <= truth) & (truth <= upper))
        widths.append(upper - lower)
        errors.append(abs(result.density.prob(points) - truth))
        least, most = np.asarray(result.band(points, simultaneous=True))
        assert (least <= lower).all() and (most >= upper).all()
        all_covered.append(((least <= truth) & (truth <= most))[most > 0].all())
    assert np.mean(covered) > 0.9 and np.median(widths) < 10 * np.median(errors)
    assert np.mean(all_covered) >= 0.8


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_draws_give_the_mean_its_standard_error_and_agree_with_the_band(dim, rng):
    x = rng.gamma(5, size=(1000, dim))
    result = fit(x)
    draws = result.sample_densities(jax.random.key(0), 400)
    point = np.full(dim, 4.0)

    def measure(density):
        return density.mean, density.prob(point), density.mesh.integrate_exp(density.values)

    means, heights, totals = jax.jit(jax.vmap(measure))(draws)
    assert_allclose(totals, 1, rtol=1e-4)
    assert_allclose(means.std(0), x.std(0) / 1000**0.5, rtol=0.2)
    assert_allclose(np.quantile(heights, [0.1, 0.9]), result.band(point, 0.8), rtol=0.05)


def test_a_band_follows_the_effective_size_and_crosses_jit(rng):
    x, mesh, t = rng.normal(size=2000), Mesh.grid(-5, 5, 30), np.array([-1, 0.5, 9])
    many, few = (fit(x, mesh, smoothing=0.003, effective_size=n) for n in (8000, 2000))
    ratios = [np.log(upper[:2] / lower[:2]) for lower, upper in (many.band(t), few.band(t))]
    assert_allclose(ratios[1] / ratios[0], 2, rtol=0.02)
    assert_array_equal(np.asarray(few.band(t))[:, 2], 0)
    assert_allclose(jax.jit(lambda result: result.band(t))(few), few.band(t), rtol=1e-3)


def test_a_fit_without_a_posterior_says_why(rng):
    x, mesh = rng.normal(size=200), Mesh.grid(-5, 5, 9)
    with pytest.raises(ValueError, match=r"total variation.*curvature"):
        fit(x, mesh, penalty="total_variation").band(0.0)
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match="did not converge"):
        fit(x, mesh, smoothing=1, max_steps=1).sample_densities(jax.random.key(0), 3)
    with pytest.raises(ValueError, match="level must be"):
        fit(x, mesh).band(0.0, 95)


@pytest.mark.parametrize(
    ("law", "n", "options", "least"),
    [
        (stats.gumbel_r(), 500, {}, 0.92),
        (stats.vonmises(0.5), 25, {"bounds": (-np.pi, np.pi), "periodic": True}, 0.9),
    ],
    ids=["gumbel", "von Mises"],
)
@pytest.mark.slow
def test_bands_cover_where_the_fit_is_near_its_prior_mean(law, n, options, least, rng):
    covered = []
    for x, points in law.rvs((50, 2, n), random_state=rng):
        lower, upper = np.asarray(fit(x, **options).band(points))
        covered.append((lower <= law.pdf(points)) & (law.pdf(points) <= upper))
    assert np.mean(covered) >= least


def stiff_fits(rng):
    return {
        "line": (rng.normal(size=(1000, 1)), Mesh.grid(-5, 5, 1000)),
        "plane": (rng.normal(size=(1000, 2)), None),
    }


@pytest.mark.parametrize("name", ["line", "plane"])
@pytest.mark.slow
def test_a_compiled_posterior_in_float32_is_the_eager_one(name, rng):
    x, mesh = stiff_fits(rng)[name]
    result, key = fit(x, mesh), jax.random.key(0)

    def posterior(result, x):
        lower, upper = result.band(x)
        return upper - lower, result.sample_densities(key, 3).mean, result.log_evidence()

    expected = posterior(result, x[:20])
    assert_allclose(jax.jit(lambda x: posterior(result, x)[0])(x[:20]), expected[0], rtol=1e-4)
    for answer, eager in zip(jax.jit(posterior)(result, x[:20]), expected, strict=True):
        assert_allclose(answer, eager, rtol=2e-3, atol=1e-4)


@pytest.mark.slow
def test_a_compiled_fit_on_a_stiff_grid_and_the_gradient_of_its_band(rng):
    x, mesh = stiff_fits(rng)["line"]
    compiled, eager = jax.jit(lambda x: fit(x, mesh))(x), fit(x, mesh)
    assert compiled.converged and np.nanmin(compiled.path.degrees_of_freedom) > 0
    assert_allclose(compiled.band(x[:20]), eager.band(x[:20]), rtol=5e-3)

    def width(scale):
        lower, upper = fit(scale * x, mesh, smoothing=0.01).band(0.5)
        return upper - lower

    assert_allclose(jax.jit(jax.grad(width))(1.0), (width(1.01) - width(0.99)) / 0.02, rtol=0.01)


@pytest.mark.slow
def test_vmap_takes_draws_from_a_fit_whose_mesh_is_traced(rng):
    x, mesh, key = rng.beta(2, 5, 200), Mesh.grid(0, 1, 9), jax.random.key(0)

    def means(mesh):
        draws = fit(x, mesh, smoothing=0.01).sample_densities(key, 4)
        return jax.vmap(lambda each: each.mean)(draws)

    assert_allclose(jax.jit(means)(mesh), means(mesh), atol=1e-4)


def test_a_band_reuses_the_fit_s_pattern_which_goes_with_the_mesh(rng, monkeypatch):
    made, build = [], layout.Pattern.__init__

    def counted(pattern, *arguments):
        made.append(weakref.ref(pattern))
        build(pattern, *arguments)

    monkeypatch.setattr(layout.Pattern, "__init__", counted)
    x = rng.uniform(size=(200, 2))
    first = fit(x, Mesh.grid([0, 0], [1, 1], 7))
    at_once = first.band(x)
    assert len(made) == 1
    second = fit(x, Mesh.grid([0, 0], [1, 2], 7))
    assert_array_equal(first.band(x), at_once)
    assert len(made) == 2
    del first, second
    gc.collect()
    assert all(each() is None for each in made)
