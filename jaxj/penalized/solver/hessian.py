"""The Hessian of the penalized loss: products, solves, and the trace that scores a fit.

Solves are by conjugate gradients. A banded Cholesky factor makes them take a step or two,
and they mend its rounding. Where the band is too wide, the diagonal stands in for it.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxj import _loops
from jaxj._arrays import dot
from jaxj.linalg import conjugate_gradients
from jaxj.linalg.banded import Factor
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.problem import Layout, Problem

_PROBES = 12
_MAX_STEPS_WITH_FACTOR = 100
_MAX_STEPS_WITH_DIAGONAL = 5000

Cells = Float[Any, "simplices d+1 d+1"]  # a matrix over the vertices, as one term per simplex


class Hessian:
    """The Hessian at `values`. It is the identity on unused vertices."""

    def __init__(self, problem: Problem, values: Vector, duals: Any = None) -> None:
        self.problem = problem
        self.masses = problem.pair_masses(values)
        self.stiffness = problem.penalty.hessian(values, duals)
        self.pinned = problem.unused.astype(values.dtype)
        self.factor = None if problem.layout is None else self._factorize(problem.layout)

    def times(self, vector: Vector) -> Vector:
        penalty = self.problem.smoothing * self.stiffness.times(vector)
        return self._cells_times(self.masses, vector) + penalty + self.pinned * vector

    def solve(self, target: Vector, accuracy: float) -> tuple[Vector, Bool[Any, ""]]:
        """H⁻¹ target, and whether the residual's energy fell by the factor `accuracy`."""
        if self.factor is None:
            diagonal = self._diagonal()
            method = (lambda vector: vector / diagonal), _MAX_STEPS_WITH_DIAGONAL
        else:
            method = self.factor.solve, _MAX_STEPS_WITH_FACTOR
        precondition, limit = method
        xp = self.problem.xp
        return conjugate_gradients.solve(xp, self.times, precondition, target, accuracy, limit)

    def inverse_on_cells(self) -> Cells:
        """The entries of H⁻¹ between the corners of each simplex. It needs the factor."""
        assert self.factor is not None and self.problem.layout is not None
        return self.factor.band.read(self.factor.inverse_in_band(), self.problem.layout.cells)

    def trace(self, cells: Cells) -> Scalar:
        """tr(H⁻¹ C), where C is the sum of the cells. Without a factor, Hutchinson's estimate."""
        xp = self.problem.xp
        if self.factor is not None:
            return xp.where(cells != 0, self.inverse_on_cells() * cells, 0).sum()
        scale = self._diagonal() ** 0.5

        def estimate(unused: None, row: tuple[Vector]) -> tuple[None, tuple[Scalar]]:
            (probe,) = row
            solution, _ = self.solve(probe * scale, 1e-6)
            return None, (dot(solution, self._cells_times(cells, probe / scale)),)

        probes = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(scale)))
        (estimates,) = _loops.scan(xp, estimate, None, (probes.astype(scale.dtype),))
        return xp.asarray(estimates).mean()

    def _cells_times(self, cells: Cells, vector: Vector) -> Vector:
        return self.problem.sum_at_vertices(dot(cells, vector[self.problem.cells][:, None]))

    def _diagonal(self) -> Vector:
        mass = self.problem.sum_at_vertices(self.masses.diagonal(axis1=1, axis2=2))
        penalty = self.problem.smoothing * self.stiffness.diagonal()
        return mass + penalty + self.pinned + float(np.finfo(mass.dtype).tiny) ** 0.5

    def _factorize(self, layout: Layout) -> Factor:
        """Rounding can make a stiff matrix indefinite, so a ridge grows until it factors."""
        xp = self.problem.xp
        band = layout.band
        info = np.finfo(self.masses.dtype)
        matrix = band.assemble(self.masses, layout.cells)
        matrix += self.problem.smoothing * band.assemble(self.stiffness.terms(), layout.penalty)
        pinned = band.to_rows(self.pinned, padding=1) + float(info.tiny) ** 0.5
        diagonal = abs(matrix[band.diagonal_positions()])

        def attempt(state: tuple[Scalar, Any]) -> tuple[Scalar, Factor]:
            ridge, _ = state
            return 16 * ridge, band.factorize(matrix, pinned + ridge * diagonal)

        def failed(state: tuple[Scalar, Factor]) -> Bool[Any, ""]:
            ridge, factor = state
            return ~factor.succeeded & (ridge < 100) & xp.isfinite(diagonal.sum())

        ridge = xp.asarray(2 * info.eps, info.dtype)
        if xp is np:
            return _loops.while_loop(xp, failed, attempt, attempt((ridge, None)))[1]
        # Starting from a failure keeps a second copy of the factorization out of the program.
        _, like = jax.eval_shape(attempt, (ridge, None))
        blocks = xp.full(like.diagonal.shape, np.nan, info.dtype)
        return _loops.while_loop(xp, failed, attempt, (ridge, Factor(band, blocks, blocks)))[1]
