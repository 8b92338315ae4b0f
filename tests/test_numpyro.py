import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

from jaxj import ContinuousCategorical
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


def test_nuts_recovers_logits():
    x = ContinuousCategorical([3.0, -2.0, 0.0]).sample(jax.random.key(1), 500)

    def model():
        free = numpyro.sample("free", distributions.Normal(0, 10).expand([2]).to_event())
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", to_numpyro(ContinuousCategorical(jax.numpy.append(free, 0))), obs=x)

    draws = posterior(model, "free")
    assert (draws.std(0) < 0.5).all()
    assert (abs(draws.mean(0) - [3, -2]) < 4 * draws.std(0)).all()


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
