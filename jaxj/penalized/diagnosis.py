"""Judging a solution: why the solver stopped, and whether the fit can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxj.backend.arrays import matmul, namespace
from jaxj.fitting.status import Status, first_of
from jaxj.mesh.chart import Chart
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.selection.choice import Choice
from jaxj.penalized.solver.minimize import Solution, Stopping

# By which smoothing may move a marginal distribution function before a fit is called a misfit.
MARGINAL_BIAS = 0.05


class Diagnosis(NamedTuple):
    """`masses` are the vertices' shares of the fit, and `weights` their shares of the data."""

    chart: Chart
    posed: Formulation
    masses: Vector
    weights: Vector

    def why_it_stopped(self, solution: Solution, log_likelihood: Scalar, stopping: Stopping) -> Any:
        xp = namespace(self)
        frees_the_mean = self.posed.problem.penalty.frees_affine_functions
        has_stalled = ~solution.converged | (frees_the_mean & ~self._has_the_mean(stopping.tol))
        return first_of(
            (~self.posed.has_solution, Status.invalid_data),
            (~xp.isfinite(log_likelihood), Status.not_finite),
            (
                ~solution.converged & (solution.steps >= stopping.max_steps),
                Status.max_steps_reached,
            ),
            (has_stalled, Status.stalled),
        )

    def why_to_doubt(self, choice: Choice, size: Scalar) -> Any:
        """For a fit whose smoothing was chosen. Chance passes 2/√n once in 1,500 samples."""
        return first_of(
            (~choice.has_settled, Status.smoothing_unsettled),
            (self.posed.tie_gap > 0, Status.unread_ties),
            (self._kolmogorov_distance() > MARGINAL_BIAS + 2 / size**0.5, Status.misfit),
        )

    def _has_the_mean(self, tol: Scalar) -> Bool[Any, ""]:
        """If affine functions are free, the optimum has the data's expected mean. Steps can also
        be small because rounding has stalled them."""
        chart = self.chart
        if chart.is_intrinsic:
            return self._has_the_masses(tol)
        free = np.flatnonzero(np.logical_not(chart.topology.periodic))
        coordinates = chart.local()
        if len(free) < chart.dim:
            coordinates = matmul(coordinates, chart.to_columns()[:, free])
        centred = coordinates - matmul(self.weights, coordinates)[None]
        deviations = matmul(self.weights, centred**2) ** 0.5
        return (abs(matmul(self.masses, centred)) <= self._slack(tol) * deviations).all()

    def _has_the_masses(self, tol: Scalar) -> Bool[Any, ""]:
        """With tension, or on a curved mesh, only each piece's level is free."""
        chart = self.chart
        simplices = self.posed.problem.simplices
        degrees = chart.sum_at_twins(namespace(self).ones(simplices.shape, self.masses.dtype))
        surplus = (self.masses - self.weights)[simplices] / degrees[simplices]
        return (abs(chart.sum_in_pieces(surplus.sum(1))) <= self._slack(tol)).all()

    def _slack(self, tol: Scalar) -> Scalar:
        least = float(np.finfo(self.chart.dtype).eps) ** (1 / 3) / 5
        return namespace(self).maximum(2 * tol, least)

    def _kolmogorov_distance(self) -> Scalar:
        """Between the marginals of the fit and the data, both lumped at the vertices."""
        xp = namespace(self)
        columns = self.chart.vertices().T
        order = xp.argsort(columns, axis=1)
        ordered = xp.take_along_axis(columns, order, 1)
        gaps = abs(xp.cumsum((self.masses - self.weights)[order], 1))[:, :-1]
        return xp.where(ordered[:, :-1] < ordered[:, 1:], gaps, 0).max()
