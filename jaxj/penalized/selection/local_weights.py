"""Smoothing that varies over the mesh: the log of each hinge's weight over the overall one.

It is a field on the vertices, plus a power of the scale of the pilot's clusters there. The field's
prior is a random walk in distance measured by degrees of freedom. So it can change quickly where
the fit resolves fine detail, and it stays level where there are no data. It is a spatially
adaptive penalty as in Ruppert and Carroll (2000), fitted by scoring on the evidence.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj import _tuning as tuning
from jaxj._arrays import add_up, dot, matmul, namespace
from jaxj.linalg.banded import Band
from jaxj.mesh.topology import Topology
from jaxj.penalized.penalties.hinges import PerHinge
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.problem import Problem, band_for

PerSimplex = Float[Any, " simplices"]


class LocalWeights(NamedTuple):
    field: Vector
    scale_exponent: Scalar


class FieldModel(NamedTuple):
    """What stays fixed while the local weights are fitted."""

    hinges: Int[Any, "hinges d+2"]
    log_scales: PerHinge  # what the clusters' own scales would add to each log weight
    vertex_log_scales: Vector
    band: Band
    positions: Int[Any, "simplices d+1 d+1"]

    @classmethod
    def of(
        cls, topology: Topology, problem: Problem, hinges: Int[Any, "hinges d+2"], log_scales: PerHinge
    ) -> "FieldModel":
        xp = problem.xp
        count = len(problem.unused)
        hinge_counts = _at_vertices(xp.ones_like(log_scales), hinges, count)
        at_vertices = _at_vertices(log_scales, hinges, count) / hinge_counts.clip(1)
        band = band_for(topology, [problem.simplices], topology.bandwidth)
        return cls(hinges, log_scales, at_vertices, band, band.positions(problem.simplices))

    def first(self) -> LocalWeights:
        xp = namespace(self)
        return LocalWeights(xp.zeros_like(self.vertex_log_scales), xp.asarray(tuning.SCALE_EXPONENT, float))

    def at_hinges(self, weights: LocalWeights) -> PerHinge:
        return weights.field[self.hinges].mean(1) + weights.scale_exponent * self.log_scales

    def step(
        self, weights: LocalWeights, problem: Problem, leverages: PerSimplex, energies: PerHinge, total: Scalar, damping: Scalar
    ) -> tuple[LocalWeights, Scalar]:
        """One scoring step toward more evidence, and its typical length.

        The evidence is stationary where each place's energy equals its degrees of freedom, whose
        sum is `total`. The overall weight has its own step, so this one keeps the mean log weight.
        """
        xp = problem.xp
        count = len(problem.unused)
        degrees = _at_vertices(leverages, problem.simplices, count)
        shares = degrees / degrees.sum()
        energy = _at_vertices(energies, self.hinges, count)
        energy /= energy.sum()
        score = total * (shares - energy) / 2
        information = total * (shares + energy) / 6

        terms = _laplacian(leverages, problem)
        field = weights.field - matmul(shares, weights.field)
        ridge = tuning.FIELD_RIDGE * total * shares
        pull = problem.sum_at_vertices(dot(terms, field[problem.simplices][:, None])) + ridge * field
        diagonal = information + ridge + problem.unused.astype(float) + 1e-9
        matrix = self.band.assemble(terms, self.positions)
        factor = self.band.factorize(matrix, self.band.to_rows(diagonal, padding=1))

        # The exponent is one more unknown of the same system, eliminated by hand.
        scales = self.vertex_log_scales - matmul(shares, self.vertex_log_scales)
        coupling = information * scales
        alone, response = factor.solve(xp.stack([score - pull, coupling]))
        exponent = weights.scale_exponent
        slope = matmul(score, scales) - matmul(coupling, alone)
        slope -= tuning.EXPONENT_PRECISION * (exponent - tuning.SCALE_EXPONENT)
        rise = damping * slope / (matmul(coupling, scales - response) + tuning.EXPONENT_PRECISION)
        rise = xp.clip(exponent + rise.clip(-0.15, 0.15), 0, 1) - exponent
        moves = (damping * alone - rise * response).clip(-tuning.MAX_LOG_STEP, tuning.MAX_LOG_STEP)
        moves -= matmul(shares, moves)

        length = matmul(shares, (moves + rise * scales) ** 2) ** 0.5
        moves -= rise * matmul(shares, self.vertex_log_scales)
        return LocalWeights(weights.field + moves, exponent + rise), length


def _at_vertices(amounts: Float[Any, " terms"], vertices: Int[Any, "terms k"], count: int) -> Vector:
    each = namespace(amounts).broadcast_to(amounts[:, None], vertices.shape)
    return add_up(each, vertices, count)


def _laplacian(leverages: PerSimplex, problem: Problem) -> Float[Any, "simplices k k"]:
    """Its terms, when a simplex's volume is the degrees of freedom in it."""
    count, corners = problem.simplices.shape
    dim = corners - 1
    per_vertex = count / len(problem.unused)
    lengths = (leverages * per_vertex + 1e-4) ** (1 / dim)
    conductances = 2 * tuning.FIELD_PRECISION * lengths ** (dim - 2) / per_vertex / dim
    return conductances[:, None, None] * (np.eye(corners) - 1 / corners)[None]
