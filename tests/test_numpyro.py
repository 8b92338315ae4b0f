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

from jaxj import ContinuousCategorical, Density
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
