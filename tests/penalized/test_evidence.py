"""The Laplace evidence against dense algebra and importance sampling, and the search against it."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jaxj import Mesh, fit
from jaxj.penalized.penalties import Curvature
from jaxj.penalized.penalties.interface import Named
from jaxj.penalized.selection.evidence import VAGUENESS


class DenseModel:
    """The prior and the likelihood of a fit, by automatic differentiation of public functions."""

    def __init__(self, result, x):
        self.mesh, self.x, self.mode = result.density.mesh, x, np.asarray(result.density.values)

        def energy(psi):
            return len(x) * result.smoothing * result.penalty(self.mesh, psi)

        self.information = np.asarray(jax.jit(jax.hessian(self.mesh.integrate_exp))(self.mode))
        stiffness = np.asarray(jax.jit(jax.hessian(energy))(self.mode))
        self.precision = stiffness + VAGUENESS * self.information
        self.mean = self.mode - np.linalg.solve(self.precision, jax.grad(energy)(self.mode))
        self.curvature = self.precision + (len(x) - VAGUENESS) * self.information

    def log_joint(self, psi):
        likelihood = self.mesh.interpolate(psi, self.x).mean() - self.mesh.integrate_exp(psi) + 1
        gap = psi - self.mean
        log_prior = np.linalg.slogdet(self.precision / (2 * np.pi))[1] - gap @ self.precision @ gap
        return len(self.x) * likelihood + log_prior / 2

    def laplace(self):
        return self.log_joint(self.mode) - np.linalg.slogdet(self.curvature / (2 * np.pi))[1] / 2


@pytest.mark.parametrize(("dim", "smoothing"), [(1, 0.01), (2, "auto")])
def test_it_is_the_dense_laplace_approximation(x64, dim, smoothing, rng):
    x = np.vstack([rng.beta(2, 5, (300, dim)), rng.beta(30, 10, (200, dim))])
    result = fit(x, Mesh.grid([0] * dim, 1, 8), smoothing=smoothing)
    assert_allclose(result.log_evidence(), DenseModel(result, x).laplace(), atol=1e-5, rtol=0)


def test_it_is_near_the_integral_that_it_approximates(x64, rng):
    x = rng.beta(2, 3, (1000, 1))
    result = fit(x, Mesh.grid(0, 1, 6), smoothing=0.003)
    model = DenseModel(result, x)
    proposal = stats.multivariate_t(model.mode, np.linalg.inv(model.curvature), df=10, seed=rng)
    draws = proposal.rvs(5000)
    logs = jax.jit(jax.vmap(model.log_joint))(draws) - proposal.logpdf(draws)
    assert abs(special.logsumexp(logs, b=1 / 5000) - result.log_evidence()) < 0.05


@pytest.mark.parametrize("dim", [1, 2])
def test_the_search_ends_at_the_peak(x64, dim, rng):
    x, mesh = rng.beta(2, 4, (1000, dim)), Mesh.grid([0] * dim, 1, 20)
    result = fit(x, mesh, penalty=Named(Curvature.of))  # which has only its overall weight

    def loss(log_smoothing):
        return -float(fit(x, mesh, smoothing=np.exp(log_smoothing)).log_evidence())

    best = optimize.minimize_scalar(loss, bounds=(-12, 0), options={"xatol": 0.01})
    assert result.log_evidence() > -best.fun - 0.3 > -loss(best.x + 1)
    adapted = fit(x, mesh)
    assert adapted.log_evidence() > -best.fun + 1
    assert abs(np.log(adapted.smoothing) - best.x) < np.log(3)


def test_the_adapted_penalty_s_overall_weight_is_at_the_peak(x64, rng):
    x = np.append(rng.standard_t(3, 1500), rng.gamma(3, 0.3, 500) + 2)
    result = fit(x)

    def evidence(factor):
        smoothing = factor * result.smoothing
        return fit(
            x, result.density.mesh, penalty=result.penalty, smoothing=smoothing
        ).log_evidence()

    assert_allclose(evidence(1), result.log_evidence())
    assert evidence(1) > max(evidence(1 / 3), evidence(3))


def test_rounded_rows_count_by_their_cells(x64, rng):
    x, mesh = rng.normal(size=2000).round(), Mesh.grid(-4.5, 4.5, 30)
    result = fit(x, mesh, smoothing=0.01, resolution=1)
    in_cells = np.log(result.density.probability(x - 0.5, x + 0.5)).sum()
    penalty = dataclasses.replace(result.penalty, log_likelihood=result.log_likelihood)
    as_points = dataclasses.replace(result, penalty=penalty)
    difference = in_cells - result.density.log_prob(x).sum()
    assert_allclose(result.log_evidence() - as_points.log_evidence(), difference, atol=0.5)
