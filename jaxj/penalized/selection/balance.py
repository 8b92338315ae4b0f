"""The balance between a penalty's tension and its curvature."""

from typing import Any

from jaxtyping import Float

from jaxj.backend.arrays import matmul, namespace, share_out
from jaxj.penalized.penalties.interface import Scalar
from jaxj.penalized.penalties.tension import Tension
from jaxj.penalized.selection import evidence
from jaxj.penalized.selection.local_weights import MAX_LOG_STEP, PerSimplex
from jaxj.penalized.solver.hessian import Hessian, Inverse

# Times √n and the weight. A search from a far stiffer tension ends before it has slackened.
FIRST_TENSION = 0.1
# In each degree of freedom, on the balance of tension and curvature, over p (1 − p), where p is the
# tension's share. It is small because the two damp much the same functions.
BALANCE_INFORMATION = 0.12
# The exponent of a beta prior on that share. A stronger one keeps tension in smooth laws.
BALANCE_PRIOR = 0.25


def drift(hessian: Hessian, leverages: PerSimplex) -> Scalar:
    """The rise in log det H with the log weight that comes from the fit's own change.

    The usual balance leaves it out, and then smooths too much where clusters of a few rows lie
    between voids, as point patterns do. It enters the evidence's slope as the energy does.
    """
    problem, values = hessian.problem, hessian.values
    assert hessian.factor is not None
    change = -hessian.factor.solve(problem.smoothing * problem.penalty.gradient(values))
    return matmul(share_out(leverages, problem.simplices, len(values)), change)


def tension_share(
    tension: Tension, hessian: Hessian, inverse: Inverse, total: Scalar, size: Scalar
) -> Scalar:
    """Of the degrees of freedom: by how much the data lower the expected energy of the tension
    (Wood and Fasiolo 2017)."""
    problem = hessian.problem
    prior = evidence.prior_precision(hessian, size)
    before = prior.inverse().on_simplices * prior.problem.smoothing
    after = inverse.on_simplices * problem.smoothing
    terms = tension.terms()
    degrees = problem.xp.where(terms != 0, terms * (before - after), 0).sum()
    return problem.xp.nan_to_num(degrees / total, nan=0.5).clip(1e-3, 1 - 1e-3)


def rebalancing(share: Scalar, energy_share: Scalar, total: Scalar) -> Float[Any, " 2"]:
    """A scoring step in the logs of the two factors, which keeps their mean.

    The evidence is stationary where the tension has the same share of the energy as of the degrees
    of freedom. That share has a weak beta prior, which keeps both terms in play.
    """
    xp = namespace(share)
    prior = BALANCE_PRIOR
    score = total * (share - energy_share) / 2 + prior * (1 - 2 * share)
    information = share * (1 - share) * (BALANCE_INFORMATION * total + 2 * prior)
    step = xp.clip(score / information, -MAX_LOG_STEP, MAX_LOG_STEP)
    return step * xp.stack([-share, 1 - share])
