"""The Laplace approximation to the evidence (Tierney and Kadane 1986), which `search` climbs."""

from jaxj.backend.arrays import dot
from jaxj.penalized.penalties.interface import Scalar
from jaxj.penalized.solver.hessian import Hessian

VAGUENESS = 1e-3  # observations' worth of information in the prior, beside the penalty's own


def prior_precision(posterior: Hessian, size: Scalar) -> Hessian:
    """Over `VAGUENESS`, for the prior of `log_evidence`."""
    problem = posterior.problem.with_smoothing(size * posterior.problem.smoothing / VAGUENESS)
    return Hessian.of(problem, posterior.values, posterior.masses, posterior.information)


def log_evidence(posterior: Hessian, log_likelihood: Scalar, size: Scalar) -> Scalar:
    """log ∫ likelihood × prior, for a quadratic penalty R.

    `posterior` is the Hessian at the optimum, where the mean log-likelihood is as given.

    With n the size, λ the smoothing and M the information in one observation, the prior is the
    normal law ∝ exp(−n λ R(φ) − ½ ε (φ − values)ᵀ M (φ − values)). The second term makes it
    proper on the functions that R leaves free, whatever the mesh. The likelihood is that of a
    Poisson process, times exp n.
    """
    problem, values = posterior.problem, posterior.values
    weight = size * problem.smoothing
    prior = prior_precision(posterior, size)
    assert posterior.factor is not None and prior.factor is not None
    # A prior mean need not be the bends of any function, so the least energy can be above zero.
    force = weight * problem.penalty.gradient(values)
    surplus = dot(force, prior.factor.solve(force)) / VAGUENESS / 2
    count = (~problem.unused).sum().astype(values.dtype)
    log_ratio = posterior.factor.log_determinant() - prior.factor.log_determinant()
    log_ratio += count * problem.xp.log(size / VAGUENESS)
    return size * log_likelihood - surplus - log_ratio / 2
