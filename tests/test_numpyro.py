import jax
import numpy as np
import numpyro
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, TraceGraph_ELBO
from numpyro.infer.util import log_density

from jaxj import ContinuousCategorical, Density, Mesh, Mixture, SmoothedDensity, fit
from jaxj.numpyro import to_numpyro
from tests.meshes import tilted_box


@pytest.fixture(autouse=True)
def numpyro_promotes_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


def posterior(model, name):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return np.asarray(mcmc.get_samples()[name])


@pytest.mark.slow
@pytest.mark.newest_jax
def test_nuts_recovers_logits():
    x = ContinuousCategorical([3.0, -2.0, 0.0]).sample(jax.random.key(1), 500)

    def model():
        free = numpyro.sample("free", distributions.Normal(0, 10).expand([2]).to_event())
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", to_numpyro(ContinuousCategorical(jax.numpy.append(free, 0))), obs=x)

    draws = posterior(model, "free")
    assert (draws.std(0) < 0.5).all()
    assert (abs(draws.mean(0) - [3, -2]) < 4 * draws.std(0)).all()


@pytest.mark.slow
@pytest.mark.newest_jax
def test_nuts_samples_a_density_as_a_prior():
    law = to_numpyro(tilted_box([4.0, -1.0]))
    draws = posterior(lambda: numpyro.sample("x", law), "x")
    errors = np.sqrt(law.variance / numpyro.diagnostics.effective_sample_size(draws[None]))
    assert (abs(draws.mean(0) - law.mean) < 4 * errors).all()


def test_batches_cross_jit_and_have_a_kl(rng):
    p, q = (ContinuousCategorical(logits) for logits in rng.normal(size=(2, 5, 3)))
    law = jax.jit(lambda law: law)(to_numpyro(p))
    assert (law.batch_shape, law.event_shape) == ((5,), (3,))
    assert law.support(law.expand([2, 5]).sample(jax.random.key(0))).all()
    assert_allclose(distributions.kl_divergence(law, to_numpyro(q)), p.kl_divergence(q))
    with pytest.raises(TypeError, match="Density"):
        to_numpyro(3)


def family(kind):
    """A law as a function of two parameters."""
    if kind == "categorical":
        return lambda p: ContinuousCategorical(jax.numpy.append(p, 0))
    mesh = tilted_box([1.0] if kind == "line" else [1.0, 1.0], 3).mesh
    x = np.asarray(mesh.vertices)
    features = np.column_stack([x, 2 * abs(x - 0.5)]) if kind == "line" else x
    return lambda p: Density(mesh, features @ p)


@pytest.mark.parametrize(
    ("kind", "elbo"),
    [("categorical", Trace_ELBO), ("line", Trace_ELBO), ("plane", TraceGraph_ELBO)],
)
@pytest.mark.slow
@pytest.mark.newest_jax
def test_svi_recovers_a_prior_of_the_guide_s_family(kind, elbo):
    law, truth = family(kind), np.array([3.0, -2.0], np.float32)

    def guide():
        numpyro.sample("x", to_numpyro(law(numpyro.param("p", np.zeros(2, np.float32)))))

    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 1000))
    svi = SVI(lambda: numpyro.sample("x", to_numpyro(law(truth))), guide, optimizer, elbo(32))
    result = svi.run(jax.random.key(0), 1000, progress_bar=False)
    assert to_numpyro(law(truth)).has_rsample == (kind != "plane")
    assert_allclose(result.params["p"], truth, atol=0.25)


@pytest.mark.parametrize("kind", ["categorical", "line", "plane"])
def test_a_law_as_a_step_of_scan(kind, rng):
    law, inputs = family(kind), rng.normal(size=(5, 2)).astype(np.float32)

    def model():
        return scan(lambda _, p: (None, numpyro.sample("x", to_numpyro(law(p)))), None, inputs)[1]

    x = numpyro.handlers.seed(model, 0)()
    expected = sum(law(p).log_prob(point) for p, point in zip(inputs, x, strict=True))
    assert_allclose(log_density(model, (), {}, {"x": x})[0], expected, rtol=1e-4, atol=1e-5)


def test_cdf_icdf_and_mode():
    line = to_numpyro(tilted_box([2.0]))
    assert_allclose(line.cdf(np.array([0.5])), np.expm1(1) / np.expm1(2), rtol=1e-6)
    assert_allclose(line.icdf(np.expm1(1) / np.expm1(2)), 0.5, rtol=1e-6)
    assert line.mode.tolist() == [1]
    assert to_numpyro(ContinuousCategorical([0, 2, 1])).mode.tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="no pathwise gradient"):
        to_numpyro(tilted_box([1.0, 1.0])).rsample(jax.random.key(0))


def score(model):
    return log_density(model, (), {}, {})[0]


@pytest.mark.parametrize("kind", ["line", "plane"])
def test_each_density_of_a_batch_scores_its_own_observation(kind, rng):
    build, inputs = family(kind), rng.normal(size=(8, 2)).astype(np.float32)
    x = rng.random((8, *build(inputs[0]).event_shape))
    expected = sum(build(p).log_prob(point) for p, point in zip(inputs, x, strict=True))
    mapped = jax.vmap(build)(inputs)
    for batch in mapped, Density(mapped.mesh, mapped.values):
        law = jax.jit(lambda law: law)(to_numpyro(batch))

        def in_a_plate(obs=x, law=law):
            with numpyro.plate("rows", 8):
                return numpyro.sample("x", law, obs=obs)

        assert (law.batch_shape, law.variance.shape) == ((8,), x.shape)
        assert_allclose(score(lambda law=law: numpyro.sample("x", law, obs=x)), expected, 1e-5)
        assert_allclose(score(in_a_plate), expected, rtol=1e-5)
        assert numpyro.handlers.seed(in_a_plate, 0)(None).shape == x.shape
    if kind == "line":
        assert_allclose(score(lambda: in_a_plate(x[:, 0])), expected, rtol=1e-5)


@pytest.mark.parametrize("mesh_is_traced", [False, True])
def test_a_plate_inside_a_step_of_scan(mesh_is_traced, rng):
    mesh, values, x = tilted_box([1.0]).mesh, rng.normal(size=(5, 4)), rng.random((5, 3, 1))

    def total(mesh):
        def step(_, row):
            with numpyro.plate("rows", 3):
                return None, numpyro.sample("x", to_numpyro(Density(mesh, row[0])), obs=row[1])

        return score(lambda: scan(step, None, (values, x)))

    expected = Density(mesh, values[:, None]).log_prob(x).sum()
    assert_allclose(jax.jit(total)(mesh) if mesh_is_traced else total(mesh), expected, rtol=1e-5)


def test_a_transformed_law_on_a_line(rng):
    density, x = tilted_box([2.0]), rng.random(7)
    expected, exp = density.log_prob(x) - x, distributions.transforms.ExpTransform()
    on_vectors = distributions.TransformedDistribution(to_numpyro(density), exp)
    on_numbers = distributions.TransformedDistribution(to_numpyro(density.marginal(0)), exp)
    assert_allclose(on_vectors.log_prob(np.exp(x)[:, None]), expected, atol=1e-5)
    assert_allclose(on_numbers.log_prob(np.exp(x)), expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"shape \(7, 1\), not \(7,\)"):
        on_vectors.log_prob(np.exp(x))


KEPT = np.arange(7) % 3 > 0
WRAPPERS = {
    "expand": (lambda law: law.expand([7]), lambda logs: logs),
    "mask": (lambda law: law.mask(KEPT), lambda logs: np.where(KEPT, logs, 0)),
    "to_event": (lambda law: law.expand([7]).to_event(1), lambda logs: logs.sum(-1)),
}


@pytest.mark.parametrize("rows", [(7,), (3, 7), (7, 7)])
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapped_law_on_a_line_takes_flat_data_or_gives_the_shape(name, rows, rng):
    (wrap, reduce), x = WRAPPERS[name], rng.random(rows)
    expected = reduce(2 * x + np.log(2 / np.expm1(2)))
    law = jax.jit(lambda law: law)(wrap(to_numpyro(tilted_box([2.0]))))
    for points in x, x[..., None]:
        assert_allclose(law.log_prob(points), expected, atol=1e-5)
        assert law.log_prob(points).shape == expected.shape
    moved = distributions.TransformedDistribution(law, distributions.transforms.ExpTransform())
    with pytest.raises(ValueError, match="shape"):
        moved.log_prob(np.exp(x))


@pytest.mark.parametrize("batch", [(), (7,)])
def test_flat_observations_of_which_some_are_masked(batch, rng):
    density, x = Density(tilted_box([2.0]).mesh, rng.normal(size=(*batch, 4))), rng.random(7)

    def model():
        with numpyro.plate("rows", 7), numpyro.handlers.mask(mask=KEPT):
            numpyro.sample("x", to_numpyro(density), obs=x)

    assert_allclose(score(model), density.log_prob(x)[KEPT].sum(), rtol=1e-5)


@pytest.mark.parametrize("batch", [(), (7,)])
@pytest.mark.parametrize("on_numbers", [False, True])
def test_a_censored_law_on_a_line(batch, on_numbers, rng):
    density = Density(tilted_box([2.0]).mesh, rng.normal(size=(*batch, 4)))
    law = to_numpyro(density.marginal(0) if on_numbers else density)
    x, censored = rng.uniform(0.1, 0.8, 7), np.arange(7) < 3
    for wrapper, tail in [
        (distributions.RightCensoredDistribution, density.log_sf),
        (distributions.LeftCensoredDistribution, density.log_cdf),
    ]:
        expected = np.where(censored, tail(x), density.log_prob(x))
        assert_allclose(wrapper(law, censored).log_prob(x), expected, atol=1e-5)
    between = distributions.IntervalCensoredDistribution(law, censored & False, censored & False)
    expected = np.log(density.probability(x, x + 0.1))
    assert_allclose(between.log_prob(np.column_stack([x, x + 0.1])), expected, atol=1e-4)


def test_other_laws_are_wrapped_too():
    line = tilted_box([2.0])
    for law in Mixture([line, tilted_box([-1.0])], [1, 2]), SmoothedDensity(line, [[0.1]]):
        wrapped = to_numpyro(law)
        draws = wrapped.expand([50]).sample(jax.random.key(0))
        assert wrapped.support(draws).all() and not wrapped.has_rsample
        assert_allclose(wrapped.log_prob(draws), law.log_prob(draws))
        with pytest.raises(NotImplementedError, match="no entropy"):
            wrapped.entropy()


@pytest.mark.slow
@pytest.mark.newest_jax
def test_a_default_fit_as_a_prior_reaches_past_its_mesh(rng):
    x = np.column_stack([1000 + rng.standard_t(3, 40), rng.exponential(size=40)])
    law = fit(x, bounds=[None, (0, None)]).density
    prior = to_numpyro(law)
    assert prior.support(np.array([[-1e9, 1e9], [1000, -1e-9]])).tolist() == [True, False]
    onto, z = distributions.biject_to(prior.support), np.array([-2.0, 1.5])
    assert_allclose(onto.inv(onto(z)), z, atol=1e-3)
    slopes = jax.jacfwd(onto)(z)
    assert_allclose(onto.log_abs_det_jacobian(z, onto(z)), np.linalg.slogdet(slopes)[1], rtol=1e-5)
    draws = posterior(lambda: numpyro.sample("x", prior), "x")
    for axis in range(2):
        assert_allclose(np.median(law.marginal(axis).cdf(draws[:, axis])), 0.5, atol=0.1)


@pytest.mark.slow
def test_a_uniform_prior_on_the_sphere_is_even_by_area():
    globe = Density(Mesh.sphere(1), np.zeros(42))
    latitudes = posterior(lambda: numpyro.sample("x", to_numpyro(globe)), "x")[:, 1]
    assert_allclose((abs(latitudes) > 60).mean(), 1 - np.sin(np.pi / 3), atol=0.05)


def test_no_sampler_moves_on_a_network():
    streets = to_numpyro(Density(Mesh([[0, 0], [1, 0], [1, 1]], [[0, 1], [1, 2]]), [0, 0, 0]))
    assert_allclose(streets.log_prob(np.array([0.5, 0])), -np.log(2))
    with pytest.raises(ValueError, match="network or a surface has no coordinates"):
        posterior(lambda: numpyro.sample("x", streets), "x")


@pytest.mark.parametrize("shape", [(7,), (7, 1)])
def test_obs_mask_gives_one_value_for_each_row(shape):
    y, is_seen = np.linspace(0.1, 0.9, 7), np.arange(7) % 2 == 0
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("rows", 7):
        law = to_numpyro(tilted_box([1.0]))
        values = numpyro.sample("y", law, obs=y.reshape(shape), obs_mask=is_seen)
    assert values.shape == (7, 1)
    assert (np.isclose(values[:, 0], y) == is_seen).all()
