"""The contract of `Law`, on each law: as it was built, as a batch, and after an optimizer."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import ContinuousCategorical, Density, Mesh, Mixture, SmoothedDensity
from tests.marks import ALSO_COMPILED, slow

KEY = jax.random.key(0)
LINE, PLANE = Mesh.grid(0, 1, 7), Mesh.grid([0, 0], [1, 1], 3)
CIRCLE = Mesh.grid(0, 1, 7, periodic=True)


def on(mesh, batch, seed=0):
    return Density(mesh, np.random.default_rng(seed).normal(size=(*batch, len(mesh.vertices))))


def mixture(mesh, batch):
    """One component has the batch's last axis, and the proportions have them all."""
    shares = np.random.default_rng(2).uniform(1, 3, (*batch, 2))
    return Mixture([on(mesh, ()), on(mesh.refine(), batch[-1:], seed=1)], shares)


BUILDERS = {
    "line": functools.partial(on, LINE),
    "circle": functools.partial(on, CIRCLE),
    "plane": functools.partial(on, PLANE),
    "marginal of a line": lambda batch: on(LINE, batch).marginal(0),
    "marginal": lambda batch: on(PLANE, batch).marginal(1),
    "pair": lambda batch: on(PLANE, batch).marginal((1, 0)),
    "mixed line": functools.partial(mixture, LINE),
    "mixed plane": functools.partial(mixture, PLANE),
    "mixed marginal": lambda batch: mixture(PLANE, batch).marginal(0),
    "smoothed line": lambda batch: SmoothedDensity(on(LINE, batch), [[0.02]]),
    "smoothed plane": lambda batch: SmoothedDensity(on(PLANE, batch), [[0.04, 0.01], [0.01, 0.02]]),
    "smoothed marginal": lambda batch: BUILDERS["smoothed plane"](batch).marginal(1),
    "categorical": lambda batch: ContinuousCategorical(
        np.random.default_rng(0).normal(size=(*batch, 2))
    ),
}
NO_BATCHES = {"smoothed plane", "smoothed marginal"}
TAILS = "cdf", "sf", "log_cdf", "log_sf", "hazard"


def is_on_a_line(law):
    return law.event_shape in ((), (1,))


def points_for(law, shape):
    x = np.random.default_rng(3).uniform(0.05, 0.6, (*shape, *law.event_shape))
    return x / x.sum(-1, keepdims=True) if isinstance(law, ContinuousCategorical) else x


def gauss_rule(law):
    """Points and weights for integrals against the law. Each kink is at a multiple of 1/12."""
    is_blurred = "Smoothed" in repr(law) or "Blurred" in repr(law)
    edges = np.arange(-15, 28) / 12 if is_blurred else np.arange(13) / 12
    nodes, weights = np.polynomial.legendre.leggauss(4 if is_blurred else 12)
    t = (edges[:-1, None] + (1 + nodes) / 24).ravel()
    weights = np.tile(weights / 24, len(edges) - 1)
    if isinstance(law, ContinuousCategorical):
        return np.column_stack([t, 1 - t]), weights
    if is_on_a_line(law):
        return t.reshape(-1, *law.event_shape), weights
    return np.array(list(itertools.product(t, t))), np.outer(weights, weights).ravel()


def assert_is_one_law(law):
    """Its moments, its draws and its tails are all those of its log-density."""
    x, weights = gauss_rule(law)
    masses = weights * np.asarray(law.prob(x), float)
    table = x.reshape(len(x), -1)
    mean = masses @ table
    covariance = (table - mean).T * masses @ (table - mean)
    assert_allclose(masses.sum(), 1, atol=3e-4)
    assert_allclose(np.ravel(law.mean), mean, atol=3e-4)
    assert_allclose(np.ravel(law.covariance_matrix), covariance.ravel(), atol=3e-4)
    draws = np.asarray(law.sample(KEY, 4000), float).reshape(4000, -1)
    assert (abs(draws.mean(0) - mean) < 4.5 * draws.std(0) / 4000**0.5).all()
    if is_on_a_line(law):
        below = masses[table[:, 0] < 0.25].sum()
        expected = below, 1 - below, np.log(below), np.log1p(-below), law.prob(0.25) / (1 - below)
        assert_allclose([getattr(law, name)(0.25) for name in TAILS], expected, rtol=1e-3)
        assert_allclose(law.icdf(below), 0.25, atol=3e-4)
    if isinstance(law, Density):
        assert_allclose(law.entropy(), -masses @ np.asarray(law.log_prob(x)), atol=1e-3)
        assert law.log_prob(law.mode) >= law.log_prob(x).max()


@pytest.mark.parametrize("name", BUILDERS)
def test_one_law(name):
    law = BUILDERS[name](())
    event = law.event_shape
    assert law.batch_shape == ()
    assert law.log_prob(points_for(law, (4, 3))).shape == (4, 3)
    assert (law.mean.shape, law.covariance_matrix.shape) == (event, event + event)
    assert jax.eval_shape(lambda: law.sample(KEY, (5, 1))).shape == (5, 1, *event)
    assert_is_one_law(law)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.slow
def test_an_optimizer_follows_the_value_and_leaves_one_law(name):
    law = BUILDERS[name](())
    x = points_for(law, (20,))
    loss_and_gradient = jax.jit(jax.value_and_grad(lambda law: -law.log_prob(x).mean()))
    optimizer = optax.adamw(0.01 if name == "smoothed line" else 0.2, weight_decay=0.1)
    first, gradient = loss_and_gradient(law)

    def loss_at(step):
        return -jax.tree.map(lambda leaf, slope: leaf + step * slope, law, gradient).log_prob(x)

    square = sum((leaf**2).sum() for leaf in jax.tree.leaves(gradient))
    step = 3e-3 / square**0.5
    assert_allclose((loss_at(step) - loss_at(-step)).mean() / (2 * step), square, rtol=5e-3)

    @jax.jit
    def update(law, gradient, state):
        updates, state = optimizer.update(gradient, state, law)
        return optax.apply_updates(law, updates), state

    state = optimizer.init(law)
    for _ in range(5):
        law, state = update(law, gradient, state)
        loss, gradient = loss_and_gradient(law)
    assert loss < first
    assert_is_one_law(law)


def member(law, index):
    """Each leaf has some of the batch's last axes, and one of its own."""
    return jax.tree.map(lambda leaf: leaf[index[len(index) + 1 - leaf.ndim :]], law)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("plane", marks=pytest.mark.users_flags),
        "line",
        *slow(*sorted(set(BUILDERS) - NO_BATCHES - {"line", "plane"})),
    ],
)
def test_a_batch_answers_as_its_members_do(name):
    law = BUILDERS[name]((2, 3))
    event = law.event_shape
    assert law.batch_shape == (2, 3)
    members = {index: member(law, index) for index in np.ndindex(2, 3)}
    for moment in "mean", "covariance_matrix":
        for index, each in members.items():
            assert_allclose(getattr(law, moment)[index], getattr(each, moment), atol=1e-6)
    questions = ["log_prob", *TAILS] if is_on_a_line(law) else ["log_prob"]
    for shape, question in itertools.product([(), (3,), (2, 1), (4, 1, 1), (4, 2, 3)], questions):
        x = points_for(law, shape)
        answers = getattr(law, question)(x)
        assert answers.shape == np.broadcast_shapes(shape, (2, 3))
        x = np.broadcast_to(x, answers.shape + event)
        for i, j in (0, 2), (1, 1):
            own = x[(..., i, j, *[slice(None)] * len(event))]
            assert_allclose(answers[..., i, j], getattr(members[i, j], question)(own), 1e-5, 1e-6)
    x = points_for(law, (4, 1, 3))
    assert_allclose(jax.jit(lambda law: law.log_prob(x))(law), law.log_prob(x), atol=2e-5)

    draws = np.asarray(law.sample(KEY, 2000), float)
    assert draws.shape == (2000, 2, 3, *event)
    assert (abs(draws.mean(0) - np.asarray(law.mean)) < 4.5 * draws.std(0) / 2000**0.5).all()
    correlations = np.corrcoef(draws.reshape(2000, 6, -1)[..., 0].T)
    assert abs(correlations - np.eye(6)).max() < 4.5 / 2000**0.5


@pytest.mark.parametrize(
    "mesh", [LINE, pytest.param(PLANE, marks=pytest.mark.slow)], ids=["line", "plane"]
)
@ALSO_COMPILED
def test_the_other_questions_of_a_batch_of_densities(mesh, library):
    law = on(mesh, (3,))
    x = points_for(law, (2, 3))
    questions = [
        lambda law, x: law.probability(None, x),
        lambda law, x: law.hdr_level(x[..., 0]),
        lambda law, x: law.marginal(0).icdf(x[..., 0]),
        lambda law, x: law.characteristic_function(9 * x),
        lambda law, x: (law.entropy() + law.mode[..., 0])[None],
    ]
    if mesh.dim == 1:
        questions += [lambda law, x: law.integrated_cdf(x)]
        assert law.rsample(KEY, 5).shape == (5, 3, 1)
    for question in questions:
        expected = [question(member(law, (k,)), x[:, k]) for k in range(3)]
        assert_allclose(question(law, x), np.transpose(expected), rtol=2e-5, atol=1e-6)


def test_a_batch_shares_its_mesh():
    law = on(PLANE, (256,))
    assert [leaf.shape for leaf in jax.tree.leaves(law)] == [(256, 9)]
    mapped = jax.jit(jax.vmap(lambda values: Density(PLANE, values)))(law.values)
    assert mapped.mesh is PLANE
    assert_allclose(mapped.mean, jax.vmap(lambda each: each.mean)(law), atol=1e-6)
    assert repr(law) == "Density(dim=2, vertices=9, simplices=8, batch_shape=(256,))"
    assert on(PLANE, (0,)).log_prob([0.5, 0.5]).shape == (0,)


def test_densities_on_equal_meshes_are_one_kind_of_pytree():
    same, other = on(Mesh.grid(0, 1, 7), (), seed=1), on(Mesh.grid(0, 2, 7), ())
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), on(LINE, ()), same)
    assert_array_equal(stacked.values[1], same.values)
    evaluate = jax.jit(Density.log_prob)
    assert np.isfinite([evaluate(same, 1.5), evaluate(other, 1.5)]).tolist() == [False, True]


def test_densities_on_different_meshes_are_batched_by_vmap():
    meshes = jax.tree.map(lambda *leaves: jnp.stack(leaves), LINE, Mesh.grid(0, 2, 7))
    stack = jax.vmap(Density)(meshes, np.zeros((2, 7)))
    assert_allclose(jax.vmap(lambda each: each.prob(0.5))(stack), [1, 0.5], rtol=1e-6)
    with pytest.raises(ValueError, match=r"stack of meshes.*jax\.vmap"):
        stack.log_prob(0.5)


def test_what_cannot_take_a_batch_says_so(tmp_path):
    line, plane = on(LINE, (3,)), on(PLANE, (3,))
    for call in [
        lambda: plane.conditional(0, 0.5),
        lambda: plane.save(tmp_path / "batch.npz"),
        lambda: mixture(PLANE, (3,)).conditional(0, 0.5),
        lambda: mixture(LINE, (3,)).hdr_level(0.5),
        lambda: mixture(LINE, (3,)).icdf(0.5),
        lambda: SmoothedDensity(line, [[1.0]]).hdr_level(0.5),
        *(functools.partial(BUILDERS[name], (3,)) for name in NO_BATCHES),
    ]:
        with pytest.raises(ValueError, match=r"cannot take a batch.*\(3,\)"):
            call()
    with pytest.raises(ValueError, match=r"batch of shape \(3,\).*batch shape \(5,\)"):
        line.log_prob(np.zeros((5, 1)))
    with pytest.raises(ValueError, match="must broadcast"):
        Mixture([line, on(LINE, (2,))], [1, 1])
    with pytest.raises(ValueError, match="first at index 4"):
        Density(LINE, np.where(np.arange(21).reshape(3, 7) == 11, np.nan, 0))
