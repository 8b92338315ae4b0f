"""Densities and penalties as parts of other people's models, and fits across processes."""

import dataclasses
import pickle
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Density, Mesh, Mixture
from jaxj.plot import plot_density
from jaxj.special import integrals

MESH = Mesh.grid(0, 1, 6)
T = np.linspace(0, 1, 2001)


@pytest.fixture
def x(rng):
    return rng.beta(2, 5, 300).astype(np.float32)


def assert_trained(density, x):
    assert_allclose(np.trapezoid(density.prob(T), T), 1, atol=1e-4)
    below = np.trapezoid(density.prob(T[:601]), T[:601])
    assert_allclose([density.cdf(T[600]), density.probability(0, T[600])], below, atol=1e-4)
    assert_array_equal(density.mesh.vertices, MESH.vertices)
    assert density.log_prob(x).mean() > 0.3


def test_an_equinox_model_with_weight_decay(x):
    class Model(eqx.Module):
        density: Density

    model, optimizer = Model(Density(MESH, np.zeros(6))), optax.adamw(0.1, weight_decay=0.1)
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state):
        gradient = eqx.filter_grad(lambda model: -model.density.log_prob(x).mean())(model)
        updates, state = optimizer.update(gradient, state, eqx.filter(model, eqx.is_inexact_array))
        return eqx.apply_updates(model, updates), state

    for _ in range(30):
        model, state = step(model, state)
    assert_trained(model.density, x)


@pytest.mark.xfail(
    jax.__version_info__ >= (0, 12, 2),
    raises=ImportError,
    reason="flax 0.12.12 imports a private name that jax 0.12.2 removed",
)
def test_a_flax_model(x):
    from flax import nnx

    class Model(nnx.Module):
        def __init__(self):
            leaves, self.structure = jax.tree.flatten(Density(MESH, np.zeros(6)))
            kinds = [nnx.Param if eqx.is_inexact_array(leaf) else nnx.Variable for leaf in leaves]
            self.leaves = nnx.List(kind(leaf) for kind, leaf in zip(kinds, leaves, strict=True))

        def density(self):
            return self.structure.unflatten([leaf.get_value() for leaf in self.leaves])

    model = Model()
    optimizer = nnx.Optimizer(model, optax.adam(0.1), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: -model.density().log_prob(x).mean())(model))

    for _ in range(30):
        step(model, optimizer)
    assert_trained(model.density(), x)


def test_optax_may_even_update_the_integer_leaves_by_zero(x):
    density, optimizer = Density(MESH, np.zeros(6)), optax.sgd(3.0)

    @jax.jit
    def step(density):
        gradient = jax.grad(lambda each: -each.log_prob(x).mean(), allow_int=True)(density)
        floats = jax.tree.map(lambda g: jnp.zeros(g.shape) if g.dtype.kind == "V" else g, gradient)
        return optax.apply_updates(density, optimizer.update(floats, optimizer.init(floats))[0])

    for _ in range(30):
        density = step(density)
    assert_trained(density, x)


class WithBareMesh(eqx.Module):
    mesh: Mesh
    values: jax.Array

    def log_prob(self, x):
        return Density(self.mesh, self.values).log_prob(x)


def by_lbfgs(loss, start):
    optimizer = optax.lbfgs()

    @jax.jit
    def step(model, state):
        value, gradient = jax.value_and_grad(loss)(model)
        extra = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimizer.update(gradient, state, model, **extra)
        return optax.apply_updates(model, updates), state

    model, state = start, optimizer.init(start)
    for _ in range(60):
        model, state = step(model, state)
    return model


def by_bfgs(loss, start):
    solver = optimistix.BFGS(rtol=1e-5, atol=1e-5)
    # No data lie near the last vertices, so their values fall for as long as it runs.
    return optimistix.minimise(lambda model, _: loss(model), solver, start, throw=False).value


@pytest.mark.parametrize("minimize", [by_lbfgs, by_bfgs])
@pytest.mark.parametrize("kind", [Density, WithBareMesh])
@pytest.mark.slow
@pytest.mark.newest_jax
def test_a_line_search_reaches_the_greatest_likelihood(minimize, kind, x):
    mesh = Mesh.grid(0, 1, 12)
    floats, rest = eqx.partition(kind(mesh, jnp.zeros(12)), eqx.is_inexact_array)
    with jax.numpy_rank_promotion("allow"):
        found = minimize(lambda floats: -eqx.combine(floats, rest).log_prob(x).mean(), floats)
    model = eqx.combine(found, rest)
    assert_allclose(model.log_prob(x).mean(), 0.554, atol=2e-3)
    assert_array_equal(model.mesh.vertices, mesh.vertices)


def test_a_mixture_leaf_can_lose_a_component(x):
    far = Density(Mesh.grid(2, 3, 4), np.zeros(4))
    law, optimizer = Mixture([Density(MESH, np.zeros(6)), far], [0.5, 0.5]), optax.adam(0.1)

    @jax.jit
    def step(law, state):
        updates, state = optimizer.update(jax.grad(lambda law: -law.log_prob(x).mean())(law), state)
        return optax.apply_updates(law, updates), state

    state = optimizer.init(law)
    for _ in range(60):
        law, state = step(law, state)
    assert 0 < law.proportions[1] < 0.01
    assert_allclose([law.proportions.sum(), law.probability()], 1, rtol=1e-6)


def test_a_plot_of_a_trained_leaf_has_area_one():
    moved = jax.tree.map(lambda values: values + np.arange(6), Density(MESH, np.zeros(6)))
    ax = plot_density(moved)
    t, heights = ax.lines[0].get_data()
    assert_allclose(np.trapezoid(heights, t), 1, atol=1e-3)
    with pytest.raises(ValueError, match="cannot take a batch"):
        plot_density(Density(MESH, np.zeros((2, 6))), ax)
    pyplot.close(ax.figure)


def test_a_moving_average_of_densities_averages_their_values(rng):
    new, old = (Density(Mesh.grid(0, 1, 6), values) for values in rng.normal(size=(2, 6)))
    average = optax.incremental_update(new, old, 0.3)
    assert_allclose(average.values, 0.3 * new.values + 0.7 * old.values, atol=1e-6)
    assert_allclose(average.prob(T), Density(MESH, average.values).prob(T), rtol=1e-6)
    with pytest.raises(ValueError, match="only a model's float leaves"):
        optax.incremental_update(MESH, MESH, 0.3).integrate_exp(np.zeros(6))


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
@pytest.mark.slow
@pytest.mark.newest_jax
def test_half_precision_is_computed_in_float32(half, rng):
    values, x = jnp.asarray(rng.normal(size=(3, 6)), half), jnp.asarray(rng.random(3), half)
    exact = Density(MESH, values.astype(np.float32))

    def questions(law):
        return law.log_prob(x), law.cdf(x), law.probability(), law.mean[:, 0], law.entropy()

    built = jax.jit(lambda values: questions(Density(MESH, values)))(values)
    cast = jax.tree.map(lambda _: values, exact)
    for answers in built, questions(cast), jax.jit(questions)(cast):
        assert all(answer.dtype == np.float32 for answer in answers)
        assert_allclose(answers, questions(exact), atol=1e-5)
    logits = jax.tree.map(lambda _: values, jaxj.ContinuousCategorical(values))
    assert_allclose(logits.mean, jaxj.ContinuousCategorical(values).mean, atol=1e-6)


def test_a_density_works_with_jit_disabled():
    integrals._program.cache_clear()
    with jax.disable_jit():
        density = Density(MESH, np.arange(6.0))
        assert_allclose(density.cdf(0.4), np.expm1(2) / np.expm1(5), rtol=1e-6)
        assert_allclose(jax.grad(density.log_prob)(0.3), 5, rtol=1e-5)
        assert density.sample(jax.random.key(0), 3).shape == (3, 1)


def test_a_float64_density_outside_x64():
    with jax.enable_x64(True):
        density = Density(Mesh.grid(0, 1, 6), np.arange(6.0))
        saved, expected = pickle.dumps(density), float(density.log_prob(0.3))
    assert_allclose(jax.jit(Density.log_prob)(pickle.loads(saved), 0.3), expected, atol=1e-5)
    with pytest.raises(ValueError, match="x64"):
        jax.jit(Density.log_prob)(density, 0.3)


class Pull(eqx.Module):
    target: jax.Array

    def __call__(self, mesh, values):
        return (values - self.target).var()


@dataclasses.dataclass
class PlainPull:
    target: jax.Array
    __call__ = Pull.__call__


@pytest.mark.parametrize(
    "make", [Pull, PlainPull, lambda target: lambda mesh, values: (values - target).var()]
)
@pytest.mark.slow
@pytest.mark.newest_jax
def test_the_gradient_reaches_what_a_penalty_holds(x64, make, x):
    mesh, target = Mesh.grid(0, 1, 6), jnp.arange(6.0)

    @jax.jit
    @jax.value_and_grad
    def height(scale):
        return jaxj.fit(x, mesh, smoothing=1, penalty=make(scale * target)).density.log_prob(0.3)

    difference = (height(1 + 1e-5)[0] - height(1 - 1e-5)[0]) / 2e-5
    assert abs(difference) > 0.1
    assert_allclose(height(1.0)[1], difference, rtol=1e-5)


def test_an_optimizer_whose_parameters_are_a_pair_is_refused(x):
    with pytest.raises(TypeError, match="lookahead"):
        jaxj.fit(x, MESH, smoothing=1, optimizer=optax.lookahead(optax.sgd(1), 5, 0.5))


WORKER = """
import sys, jax, numpy as np, jaxj
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    coordinator_address=address, coordinator_bind_address=address,
    cluster_detection_method="deactivate", num_processes=2, process_id=index,
    initialization_timeout=60,
)
x = np.random.default_rng(0).beta(2, 5, (400, 1)).astype(np.float32)
by_rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
rows = jax.make_array_from_process_local_data(by_rows, np.split(x, 2)[index])
mesh = jaxj.Mesh.grid(0, 1, 6)
summaries = [jaxj.summarize(each, mesh).vertex_weights for each in (rows, x)]
fits = [jaxj.fit(each).density.log_prob(x) for each in (rows, x)]
np.testing.assert_allclose(*summaries, atol=1e-6)
np.testing.assert_allclose(*fits, atol=5e-3)
print("agreed")
"""


@pytest.mark.slow
@pytest.mark.newest_jax
def test_two_processes_get_the_fit_of_all_the_rows():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", WORKER, address]
    workers = [subprocess.Popen([*command, k], stdout=subprocess.PIPE, text=True) for k in "01"]
    try:
        assert all("agreed" in worker.communicate(timeout=180)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
