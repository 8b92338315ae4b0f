"""Estimate the penalty's prior mean as a non-negative combination of reference log-densities."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend import loops
from jaxj.backend.arrays import Flag, is_first_least, matmul, namespace
from jaxj.linalg import dense
from jaxj.mesh.hinges import PerHinge
from jaxj.penalized.penalties.adapted import AdaptedCurvature
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.reference import Bends, is_normal
from jaxj.penalized.solver.hessian import Hessian

# In log evidence, of each power of the distance that is used, as in AIC.
POWER_PRICE = 1.0
# The same for a normal law in a polygon, where the default is a level one. With no price, a small
# pattern gets a trend that it does not have.
NORMAL_PRICE = 2.0

Coefficients = Float[Any, " shapes"]


class Sensitivity(NamedTuple):
    """How a fit follows some changes in its prior mean, and the data's information on them."""

    responses: Float[Any, "k vertices"]
    information: Float[Any, "k k"]

    @classmethod
    def of(cls, changes: Bends, hessian: Hessian, size: Scalar) -> "Sensitivity":
        penalty: Curvature = hessian.problem.penalty
        assert hessian.factor is not None
        weighted = changes * (hessian.problem.smoothing * penalty.weights)[None]
        forces = penalty.stencils.spread_each(weighted, len(hessian.values))
        responses = hessian.factor.solve(forces)
        information = matmul(weighted, changes.T) - matmul(forces, responses.T)
        return cls(responses, size * (information + information.T) / 2)

    def standard_errors(self) -> Float[Any, "k vertices"]:
        """The change in the log-density per standard error of each of k independent combinations,
        when each change has a standard normal prior."""
        xp = namespace(self)
        eigenvalues, directions = xp.linalg.eigh(xp.nan_to_num(self.information))
        return matmul((directions / (eigenvalues.clip(0)[None] + 1) ** 0.5).T, self.responses)


def estimate(shapes: Bends, hessian: Hessian, size: Scalar) -> tuple[Coefficients, Vector]:
    """The coefficients that minimize the loss once the fit has followed them, and that fit.

    Each has a standard normal prior. The normal shapes are capped, so that a normal fit gets the
    covariance that best predicts a new point (Murray 1977).
    """
    problem, values = hessian.problem, hessian.values
    xp, smoothing = problem.xp, problem.smoothing
    penalty: AdaptedCurvature = problem.penalty
    if len(shapes) == 0:
        return penalty.coefficients, values
    normal = is_normal(len(shapes))
    responses, information = Sensitivity.of(shapes, hessian, size)
    forces: PerHinge = size * smoothing * penalty.weights * penalty.residuals(values)
    score = matmul(shapes, forces) + matmul(information, penalty.coefficients)
    precision = information + np.eye(len(shapes))
    price = 0 if penalty.tension is None else NORMAL_PRICE
    least_t = (2 * np.where(normal, price, POWER_PRICE)) ** 0.5
    best = _stepwise(
        precision, score, least_t, (penalty.coefficients > 0) | ~penalty.coefficients.any()
    )

    dim = penalty.stencils.vertices.shape[1] - 2
    most = xp.maximum(size - dim - 2, 1) / (size + 1)
    best *= xp.where(normal, most / xp.maximum(most, xp.where(normal, best, 0).sum()), 1)
    best = xp.where(xp.isfinite(best).all(), best, penalty.coefficients)
    return best, values + matmul(best - penalty.coefficients, responses)


def _stepwise(
    precision: Float[Any, "shapes shapes"],
    score: Coefficients,
    least_t: Float[np.ndarray, " shapes"],
    start: Bool[Any, " shapes"],
) -> Coefficients:
    """Minimize ½ bᵀ precision b − score · b over the shapes whose t-statistic is above `least_t`,
    by stepwise regression (Efroymson 1960)."""
    xp = namespace(precision)
    identity = np.eye(len(score))
    scales = abs(precision.diagonal()) ** 0.5
    eigenvalues, directions = xp.linalg.eigh(xp.nan_to_num(precision / xp.outer(scales, scales)))
    # Rounding may have made it indefinite.
    correlations = matmul(directions * eigenvalues.clip(1e-10)[None], directions.T)
    score = score / scales

    def step(state: tuple[Any, Coefficients, Any, Any]) -> tuple[Any, ...]:
        is_used, _, _, steps = state
        among_used = is_used[:, None] & is_used[None]
        factor = dense.cholesky(xp.where(among_used, correlations, identity))
        inverse = dense.inverse_of_square(factor)
        covariance = xp.where(among_used, inverse, 0)
        solution = matmul(covariance, score)
        explained = (matmul(correlations, covariance) * correlations).sum(1)
        effects = xp.where(is_used, solution, score - matmul(correlations, solution))
        variances = xp.where(is_used, inverse.diagonal(), 1 - explained)
        margins = effects / variances.clip(1e-10) ** 0.5 - least_t
        must_drop = (is_used & (margins < 0)).any()
        faults = xp.where(must_drop, xp.where(is_used, margins, 0), xp.where(is_used, 0, -margins))
        change = is_first_least(faults) & (faults < 0)
        return is_used ^ change, solution, change.any(), steps + 1

    def unfinished(state: tuple[Any, ...]) -> Flag:
        return state[2] & (state[3] < 3 * len(score))

    last = loops.while_loop(xp, unfinished, step, (start, score, xp.bool_(True), xp.int32(0)))
    return last[1].clip(0) / scales
