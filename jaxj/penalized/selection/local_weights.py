"""Smoothing that varies over the mesh: the log of each hinge's weight over the overall one.

It is a field on the vertices, whose prior is a random walk in distance measured by degrees of
freedom. So it can change quickly where the fit resolves fine detail, and it stays level where
there are no data. That is a spatially adaptive penalty, as in Ruppert and Carroll (2000).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import dot, matmul, share_out
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.problem import Problem

# Of the change in the log weight over one degree of freedom, on a line. Less lets the weights chase
# noise. It is shared out among the d² second derivatives.
FIELD_PRECISION = 0.6
# Of Fisher's information, in a step of those weights. The fit follows, so steps go further.
FIELD_INFORMATION = 2 / 3
# The most by which a log weight moves in a round. One Newton step can still follow it.
MAX_LOG_STEP = 2.0

PerSimplex = Float[Any, " simplices"]


class Field(NamedTuple):
    """Its linear system is stored as the problem's is. `per_vertex` counts the mesh's simplices."""

    per_vertex: Scalar | float

    @classmethod
    def of(cls, problem: Problem) -> "Field":
        return cls(len(problem.simplices) / len(problem.unused))

    def scoring_step(
        self,
        log_weights: Vector,
        problem: Problem,
        leverages: PerSimplex,
        energies: Vector,
        total: Scalar,
    ) -> tuple[Vector, Scalar]:
        """A step toward more evidence, and its typical length.

        The evidence is stationary where each place's energy equals its degrees of freedom, whose
        sum is `total`. The overall weight has its own step, so this one keeps the mean log weight.
        """
        count = len(log_weights)
        shares = share_out(leverages, problem.simplices, count)
        shares /= shares.sum()
        energy = energies / energies.sum()
        score = total * (shares - energy) / 2
        information = FIELD_INFORMATION * total * (shares + energy) / 4

        terms = _laplacian(leverages, problem.simplices.shape[1], self.per_vertex)
        tension = problem.sum_at_vertices(dot(terms, log_weights[problem.simplices][:, None]))
        diagonal = information + problem.unused.astype(float) + 1e-9
        assert problem.layout is not None
        storage, positions, *_ = problem.layout
        matrix: Any = storage.assemble(terms, positions)
        factor = storage.factorize(matrix, diagonal)
        step = factor.solve(score - tension)
        step = step.clip(-MAX_LOG_STEP, MAX_LOG_STEP)
        step -= matmul(shares, step)
        return step, matmul(shares, step**2) ** 0.5


def _laplacian(
    leverages: PerSimplex, corners: int, per_vertex: Scalar | float
) -> Float[Any, "simplices k k"]:
    """Its terms, when a simplex's volume is the degrees of freedom in it."""
    dim = corners - 1
    lengths = (leverages * per_vertex + 1e-4) ** (1 / dim)
    conductances = FIELD_PRECISION * lengths ** (dim - 2) / per_vertex / dim**2
    return conductances[:, None, None] * (np.eye(corners) - 1 / corners)[None]
