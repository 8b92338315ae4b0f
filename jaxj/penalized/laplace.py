"""The Laplace approximation to a curvature fit's posterior.

With the penalty as a prior, ψ at the vertices is about normal, with covariance H⁻¹ / n. Where the
data are sparse that normal law is too generous upward, since a higher density there would have
produced points. So upward deviations are compressed by the cube-root scale on which a Poisson
rate is nearly normal (Wilson and Hilferty).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import (
    AnyArray,
    matmul,
    namespace,
)
from jaxj.backend.precision import in_float64
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood import pieces
from jaxj.penalized.likelihood.incomplete import Incomplete
from jaxj.penalized.likelihood.terms import Exact, Likelihood
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.selection.prior_mean import Sensitivity
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.layout import pattern_for
from jaxj.penalized.solver.problem import Problem

SIMULATIONS = 1000  # for the width of a simultaneous band
_LEAST_KEPT = 1e-3  # of the information on a contrast. The landmarks can tell no less from none
_MAX_NOISE = 2**24  # numbers that they draw at once


class Inputs(NamedTuple):
    values: Vector
    penalty: Curvature
    smoothing: Scalar
    size: Scalar
    censored: Incomplete | None


def with_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """The Hessian on a fine or graded mesh is too stiff for float32, which NumPy never uses."""

    def run(chart: Chart, inputs: Inputs, *others: Any, **static: Any) -> Any:
        given = functools.partial(function, **static)
        if namespace(chart) is np:
            return given(chart, inputs, *others)
        return in_float64(given, inputs.values.dtype, chart, inputs, *others)

    return run


def hessian_of(chart: Chart, inputs: Inputs, draws: bool = False) -> Hessian:
    """At the solution, in units in which the mode's density is one.

    What a factor `draws` from given noise depends on its order, so there it takes a canonical one.
    """
    likelihood = Likelihood((inputs.censored or Exact(0 * inputs.values),))
    pattern = pattern_for(chart.topology.graph, likelihood.landmarks(), is_canonical=draws)
    top = inputs.values[chart.simplices].max()
    problem = Problem.on(chart, -top, likelihood, inputs.penalty, inputs.smoothing, pattern)
    return Hessian.at(problem, inputs.values - top)


class Posterior:
    """The normal law of the change in the normalized ψ."""

    def __init__(self, chart: Chart, inputs: Inputs, draws: bool) -> None:
        inputs = inputs._replace(penalty=inputs.penalty.widened(inputs.smoothing))
        self.hessian = hessian_of(chart, inputs, draws)
        self.problem = self.hessian.problem
        self.size = inputs.size
        self.masses = self.problem.sum_at_vertices(self.hessian.masses.sum(2))
        self.shrinkage = self.problem.xp.ones_like(self.masses)
        if chart.topology.piece_count > 1:
            self.shrinkage = pieces.shrinkage(chart, self.size * self.hessian.masses.sum((1, 2)))
        self.further = inputs.values[None][:0]
        alternatives = inputs.penalty.alternative_means(chart)
        if len(alternatives):
            sensitivity = Sensitivity.of(alternatives, self.hessian, self.size)
            self.further = self._normalized(sensitivity.standard_errors())
        if inputs.censored is not None:
            self.further = self.problem.xp.vstack(
                [self.further, self._between_windows(inputs.censored)]
            )

    def _between_windows(self, term: Incomplete) -> Float[Any, "k vertices"]:
        """The deviations that the factor leaves out, by Woodbury's identity."""
        _, values, _, _, factor, information = self.hessian
        assert factor is not None and information is not None
        lost = term.lost_to_windows(values, self.problem.sum_at_vertices(information.local.sum(2)))
        if len(lost) == 0:
            return lost
        responses = factor.solve(lost)
        shares, directions = self.problem.xp.linalg.eigh(matmul(lost, responses.T))
        scales = (self.size * (1 - shares).clip(_LEAST_KEPT)) ** -0.5
        return self._normalized(matmul((directions * scales[None]).T, responses))

    def _normalized(self, changes: Float[Any, "k vertices"]) -> Float[Any, "k vertices"]:
        return changes - matmul(changes, self.masses)[:, None]

    def covariances(self) -> Float[Any, "simplices corners corners"]:
        """Between the corners of each simplex."""
        assert self.hessian.factor is not None
        simplices = self.problem.simplices
        with_level = self.hessian.factor.solve(self.masses)  # all ones, if the rows are exact
        halves = (with_level - matmul(with_level, self.masses) / 2)[simplices]
        normalized = self.hessian.inverse().on_simplices - halves[:, None] - halves[:, :, None]
        at_corners = self.further.T[simplices]
        return normalized / self.size + matmul(at_corners, at_corners.mT)

    def deviations(self, noise: Float[Any, "count k"]) -> Float[Any, "count vertices"]:
        assert self.hessian.factor is not None
        count = len(self.masses)
        changes = (
            self.hessian.factor.colour(noise[:, :count]) * self.shrinkage[None] / self.size**0.5
        )
        return self._normalized(changes) + matmul(
            noise[:, count : count + len(self.further)], self.further
        )

    def root(self) -> Float[Any, "k vertices"]:
        """Deviations whose products sum to the covariance. On a mesh that is too large for all of
        them they are a random choice, and the sum is an unbiased estimate."""
        width = len(self.masses) + len(self.further)
        count = min(width, SIMULATIONS, 1 + _MAX_NOISE // width)
        directions, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(width, count)))
        return self.deviations((directions.T * (width / count) ** 0.5).astype(self.masses.dtype))

    def largest_deviation(self, covariances: Float[Any, "simplices k k"], level: float) -> Scalar:
        """A quantile of the largest standardized deviation over the vertices, by simulation."""
        problem = self.problem
        xp = problem.xp
        totals = problem.sum_at_vertices(covariances.diagonal(axis1=1, axis2=2))
        corners = problem.sum_at_vertices(xp.ones(problem.simplices.shape, totals.dtype))
        variances = xp.where(problem.unused, 1, totals / xp.maximum(corners, 1))
        width = len(totals) + len(self.further)
        rng = np.random.default_rng(0)
        largest = []
        for rows in np.array_split(range(SIMULATIONS), 1 + SIMULATIONS * width // _MAX_NOISE):
            noise = rng.normal(size=(len(rows), width)).astype(totals.dtype)
            scores = abs(self.deviations(noise)) / variances[None] ** 0.5
            largest.append(xp.where(problem.unused[None], 0, scores).max(1, initial=0))
        return xp.quantile(xp.concatenate(largest), level)


def compress(deviations: Float[AnyArray, "..."]) -> Float[Any, "..."]:
    xp = namespace(deviations)
    return xp.minimum(deviations, 0) + 3 * xp.log1p(xp.maximum(deviations, 0) / 3)
