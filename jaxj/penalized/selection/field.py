"""Smoothing that varies over the mesh: the log of each hinge's weight over the overall one.

It is some share of what the pilot's own scales suggest, plus a field on the vertices. The field's
prior is a random walk in distance measured by degrees of freedom. So it can change quickly where
the fit resolves fine detail, and it stays level where there are no data.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxj._arrays import add_up, dot
from jaxj.linalg.banded import Band
from jaxj.penalized.penalties.hinges import PerHinge
from jaxj.penalized.penalties.interface import Vector
from jaxj.penalized.selection.prior import Prior
from jaxj.penalized.solver.problem import Problem

MAX_LOG_STEP = 2.0
_TENSION = 0.2  # the precision of the change in log weight over one degree of freedom
_RIDGE = 0.03  # and that of the log weight itself
_USUAL_TRUST = 0.5
_TRUST_PRECISION = 10.0

PerSimplex = Float[np.ndarray, " simplices"]


class Field:
    def __init__(self, problem: Problem, prior: Prior) -> None:
        assert problem.layout is not None
        self._problem = problem
        self._hinges = prior.curvature.stencils.vertices
        self._band = Band.fitted(problem.layout.band.rank, [problem.cells])
        self._positions = self._band.positions(problem.cells)
        self._own_scales = prior.own_scales
        memberships = self._at_vertices(np.ones(len(self._hinges)), self._hinges)
        self._vertex_scales = self._at_vertices(prior.own_scales, self._hinges) / memberships.clip(
            1
        )
        self._logs = np.zeros(len(problem.unused))
        self._trust = _USUAL_TRUST
        self._offset = 0.0

    def at_hinges(self) -> PerHinge:
        return self._logs[self._hinges].mean(1) + self._trust * self._own_scales + self._offset

    def update(self, freedom_by_simplex: PerSimplex, energies: PerHinge, freedom: float) -> float:
        """Take one scoring step toward more evidence, and return its typical length.

        The overall weight has its own step, so this one leaves the mean log weight as it is.
        """
        cells = self._problem.cells
        spent = self._at_vertices(freedom_by_simplex, cells)
        spent *= freedom / spent.sum()
        stored = self._at_vertices(energies, self._hinges)
        stored *= freedom / stored.sum()
        pull = (spent - stored) / 2
        information = (spent + stored) / 6

        terms = self._tension_terms(freedom_by_simplex)
        tension = self._problem.sum_at_vertices(dot(terms, self._logs[cells][:, None]))
        diagonal = information + _RIDGE * spent + self._problem.unused + 1e-9
        matrix = self._band.assemble(terms, self._positions)
        factor = self._band.factorize(matrix, self._band.to_rows(diagonal))
        alone = factor.solve(pull - tension - _RIDGE * spent * self._logs)

        # The trust is one more unknown of the same system, eliminated by hand.
        scales = self._vertex_scales - np.average(self._vertex_scales, weights=spent)
        coupling = information * scales
        response = factor.solve(coupling)
        slope = pull @ scales - coupling @ alone - _TRUST_PRECISION * (self._trust - _USUAL_TRUST)
        nudge = slope / (coupling @ (scales - response) + _TRUST_PRECISION)
        nudge = np.clip(nudge, max(-0.15, -self._trust), min(0.15, 1 - self._trust))
        moves = (alone - nudge * response).clip(-MAX_LOG_STEP, MAX_LOG_STEP)
        moves -= np.average(self._logs + moves, weights=spent)

        self._logs = self._logs + moves
        self._trust += nudge
        self._offset -= nudge * np.average(self._vertex_scales, weights=spent)
        return float(np.average((moves + nudge * scales) ** 2, weights=spent) ** 0.5)

    def _at_vertices(self, amounts: np.ndarray, groups: Int[np.ndarray, "terms k"]) -> Vector:
        each = np.broadcast_to(amounts[:, None], groups.shape)
        return add_up(each, groups, len(self._problem.unused))

    def _tension_terms(self, freedom_by_simplex: PerSimplex) -> Float[np.ndarray, "simplices k k"]:
        """A Laplacian, for which a simplex's volume is the freedom spent in it."""
        count, corners = self._problem.cells.shape
        dim = corners - 1
        per_vertex = count / len(self._logs)
        lengths = (freedom_by_simplex * per_vertex + 1e-4) ** (1 / dim)
        conductances = 2 * _TENSION * lengths ** (dim - 2) / per_vertex / dim
        return conductances[:, None, None] * (np.eye(corners) - 1 / corners)
