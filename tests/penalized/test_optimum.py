"""The fit reaches the maximum, by its optimality conditions and by a convex solver."""

import functools
import itertools

import cvxpy as cp
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxj
from jaxj import Mesh
from jaxj.penalized.penalties import WhitenedMesh, as_spec
from jaxj.penalized.solver import layout
from jaxj.statistics.ellipsoid import Ellipsoid
from tests import convex
from tests.marks import ALSO_COMPILED
from tests.meshes import irregular, tolerance

MESH = [0, 0], [1, 1], 4


@pytest.fixture
def x(rng):
    return rng.beta([2, 1], [3, 1.5], size=(400, 2))


def fit_in(library, x, mesh, **options):
    run = functools.partial(jaxj.fit, mesh=mesh, **options)
    return run(x) if library == "numpy" else jax.jit(run)(x)


@ALSO_COMPILED
def test_unpenalized_vertex_masses_equal_the_data_weights(dtype, x, library):
    mesh = Mesh.grid(*MESH)
    result = fit_in(library, x, mesh, smoothing=0)
    masses = jax.grad(mesh.integrate_exp)(result.density.values)
    assert result.converged and result.steps < 30
    assert_allclose(masses, convex.vertex_weights(mesh, x), rtol=tolerance(dtype, 2e-5, 1e-12))
    assert_allclose(result.log_likelihood, result.density.log_prob(x).mean(), rtol=1e-5)


@pytest.mark.parametrize("penalty", ["curvature", "total_variation"])
@ALSO_COMPILED
def test_penalties_reach_the_convex_solvers_optimum(dtype, penalty, x, library):
    mesh, smoothing = Mesh.grid(*MESH), 0.003
    result = fit_in(library, x, mesh, smoothing=smoothing, penalty=penalty)
    white = (
        np.asarray(mesh.vertices, float)
        @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T, bias=True))).T
    )
    jumps, areas, volumes = convex.slope_jumps(white, np.asarray(mesh.simplices))
    psi = cp.Variable(len(white))
    roughness = cp.norm1(cp.multiply(areas, jumps @ psi))
    if penalty == "curvature":
        roughness = cp.sum_squares(cp.multiply(areas / volumes**0.5, jumps @ psi)) / 2
    mass = convex.integral(np.asarray(mesh.vertices, float), np.asarray(mesh.simplices), psi)
    goal = convex.vertex_weights(mesh, x) @ psi - mass - smoothing * roughness
    best = convex.maximize(goal)
    assert result.converged
    assert_allclose(result.density.values, psi.value, atol=2e-3)
    assert_allclose(result.density.mean, x.mean(0), rtol=tolerance(dtype, 1e-4, 1e-9))
    psi.value = np.asarray(result.density.values, float)
    assert goal.value > best - tolerance(dtype, 2e-6, 1e-8)


@pytest.mark.parametrize(
    ("dim", "kind"), list(itertools.product([1, 2, 3], ["curvature", "total_variation"]))
)
def test_affine_functions_are_free(x64, dim, kind, rng):
    mesh = irregular(dim, rng)
    penalty = as_spec(kind).build(WhitenedMesh(mesh, Ellipsoid(np.zeros(dim), np.eye(dim)))).value
    assert penalty(mesh.vertices @ rng.normal(size=dim) + 3) < 1e-9
    assert penalty((mesh.vertices**2).sum(1)) > 0.1


def test_total_variation_of_a_ridge(x64):
    mesh = Mesh.grid([-1, 0], [1, 1], (5, 3))
    unwhitened = WhitenedMesh(mesh, Ellipsoid(np.zeros(2), mesh.chart.frame.whitening))
    assert_allclose(as_spec("total_variation").build(unwhitened)(mesh, abs(mesh.vertices[:, 0])), 2)


def ridge(mesh, values):
    return ((values - values.mean()) ** 2).sum()


def test_own_penalty_is_stationary(x64, x):
    mesh = Mesh.grid(*MESH)
    result = jaxj.fit(x, mesh, penalty=ridge)
    values = result.density.values
    pull = jax.grad(lambda v: mesh.integrate_exp(v) + result.smoothing * ridge(mesh, v))(values)
    assert result.converged and result.path.score.argmax() > 0
    assert_allclose(pull, convex.vertex_weights(mesh, x), atol=1e-12)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.adam(optax.cosine_decay_schedule(0.1, 5000))],
    ids=["lbfgs", "adam"],
)
def test_any_optimizer_agrees_with_newton(dtype, optimizer, x):
    mesh = Mesh.grid(*MESH)
    result = jaxj.fit(x, mesh, smoothing=0.003, optimizer=optimizer)
    assert result.converged
    expected = jaxj.fit(x, mesh, smoothing=0.003).density.values
    assert_allclose(result.density.values, expected, atol=tolerance(dtype, 5e-2, 1e-4))


@pytest.mark.slow
def test_matrix_free_solves_agree_with_factored_ones(x64, x, monkeypatch):
    mesh = Mesh.grid([0, 0], [1, 1], 9)
    factored = jaxj.fit(x, mesh, penalty=Mesh.roughness)
    monkeypatch.setattr(layout, "MAX_DENSE", 0)
    free = jaxj.fit(x, mesh, penalty=lambda mesh, values: mesh.roughness(values))
    assert free.converged and free.smoothing != factored.smoothing
    assert_allclose(np.log(free.smoothing), np.log(factored.smoothing), atol=1)
    monkeypatch.undo()
    expected = jaxj.fit(x, mesh, penalty=Mesh.roughness, smoothing=free.smoothing).density.values
    assert_allclose(free.density.values, expected, atol=1e-7)


def test_running_out_of_steps_is_reported(x):
    with pytest.warns(jaxj.ConvergenceWarning, match="max_steps"):
        result = jaxj.fit(x, Mesh.grid(*MESH), smoothing=0, max_steps=1)
    assert not result.converged and result.steps == 1
    assert result.status == jaxj.Status.max_steps_reached


def test_a_problem_too_stiff_for_float32_is_solved_and_a_stiffer_one_flagged(x):
    mesh = Mesh.grid(*MESH)

    def fit(x, smoothing):
        return jaxj.fit(x, mesh, smoothing=smoothing)

    def error(result):
        """The limit is exp(a · x) with the sample's mean, which is 1/(1 − exp(−a)) − 1/a."""
        slopes = np.linalg.lstsq(np.c_[mesh.vertices, np.ones(16)], result.density.values)[0][:2]
        return abs(-1 / np.expm1(-slopes) - 1 / slopes - x.mean(0)).max()

    compiled = jax.jit(fit)
    for result in fit(x, 1e12), compiled(x, 1e8):
        assert result.converged and result.density.values.dtype == np.float32
        assert error(result) < 3e-4
    hopeless = compiled(x, 1e30)
    assert not hopeless.converged and hopeless.status == jaxj.Status.stalled
