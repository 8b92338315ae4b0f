"""The Hessian of the penalized loss: products, solves and leverages.

Solves are by conjugate gradients. A Cholesky factor makes them take a step or two, and they mend
its rounding. Where a traced problem's band is too wide, the diagonal stands in for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend import loops
from jaxj.backend.arrays import dot, matmul
from jaxj.linalg import conjugate_gradients, ridge
from jaxj.linalg.ridge import Factor
from jaxj.penalized.likelihood.interface import Exact, Information
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.penalties.interface import Stiffness, Vector
from jaxj.penalized.solver.layout import Layout
from jaxj.penalized.solver.problem import Problem

_LEAST_SEEN = 1e-8  # of M, for the functions that neither censored rows nor the penalty hold
_PROBES = 12
_MAX_STEPS_WITH_FACTOR = 100
_MAX_STEPS_WITH_DIAGONAL = 5000


class Hessian(NamedTuple):
    """The Hessian at `values`. It is the identity on unused vertices.

    The factor is that of H = M + λS, the Hessian for exact rows, where M is the integral's and S
    is the penalty's. Rounding takes some information away, which only `solve` allows for.
    Censoring can take nearly all, so there the empirical `information` stands in M's place.
    """

    problem: Problem
    values: Vector
    duals: Any
    masses: PerSimplex  # the terms of M
    factor: Factor | None
    information: Information | None

    @classmethod
    def at(cls, problem: Problem, values: Vector) -> "Hessian":
        return cls.of(problem, values, problem.pair_masses(values))

    @classmethod
    def of(
        cls, problem: Problem, values: Vector, masses: PerSimplex, duals: Any = None
    ) -> "Hessian":
        hessian = cls(problem, values, duals, masses, None, problem.likelihood.information(values))
        if problem.layout is None:
            return hessian
        return hessian._replace(factor=hessian._factorize(problem.layout))

    def solve(self, target: Vector, accuracy: float) -> tuple[Vector, Bool[Any, ""]]:
        """The solution, and whether the residual's energy fell by the factor `accuracy`."""
        problem = self.problem
        is_exact = isinstance(problem.likelihood, Exact)
        if problem.xp is np and problem.is_rough and is_exact and self.factor is not None:
            return self.factor.solve(target), np.True_  # a rough step needs no mending
        stiffness = self._stiffness()
        missing: Callable[[Vector], Vector]
        if self.information is None:
            missing = problem.likelihood.curvature(self.values)
        else:
            missing = functools.partial(matmul, self.information.missing)
        pinned = problem.unused.astype(target.dtype)

        def times(vector: Vector) -> Vector:
            observed = self._masses_times(vector) - missing(vector)
            return observed + problem.smoothing * stiffness.times(vector) + pinned * vector

        precondition: Callable[[Vector], Vector]
        if self.factor is None:
            diagonal = self.diagonal()
            precondition, limit = (lambda vector: vector / diagonal), _MAX_STEPS_WITH_DIAGONAL
        else:
            precondition, limit = self.factor.solve, _MAX_STEPS_WITH_FACTOR
        return conjugate_gradients.solve(problem.xp, times, precondition, target, accuracy, limit)

    def inverse_on_simplices(self) -> PerSimplex:
        """The entries of H⁻¹ between the corners of each simplex. It needs the factor."""
        layout = self.problem.layout
        assert self.factor is not None and layout is not None
        inverse: Any = self.factor.selected_inverse()
        return layout.storage.read(inverse, layout.simplices)

    def leverages(self, inverse: PerSimplex | None = None) -> Float[Any, " simplices"]:
        """Each simplex's part of the degrees of freedom, tr(H⁻¹ M). `inverse` is
        `inverse_on_simplices`, if that is at hand.

        Without a factor, they are Hutchinson's (1989) estimates, of which only the sum is good.
        """
        xp = self.problem.xp
        if self.factor is not None and self.information is not None:
            return self._shared_leverages(self.factor, self.information)
        if self.factor is not None:
            inverse = self.inverse_on_simplices() if inverse is None else inverse
            products = xp.where(self.masses != 0, inverse * self.masses, 0)
            return products.sum((1, 2)).clip(0)
        scale = self.diagonal() ** 0.5
        simplices = self.problem.simplices

        def estimate(unused: None, row: tuple[Vector]) -> tuple[None, tuple[Any]]:
            (probe,) = row
            solution, _ = self.solve(probe * scale, 1e-6)
            image = dot(self.masses, (probe / scale)[simplices][:, None])
            return None, (dot(solution[simplices], image),)

        probes = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(scale)))
        (estimates,) = loops.scan(xp, estimate, None, (probes.astype(scale.dtype),))
        return xp.asarray(estimates).mean(0)

    def _shared_leverages(
        self, factor: Factor, information: Information
    ) -> Float[Any, " simplices"]:
        """Each vertex's part of tr(H⁻¹ I), shared among its simplices. A part can be negative."""
        problem = self.problem
        xp = problem.xp
        assert problem.layout is not None and problem.layout.pairs is not None
        entries: Any = factor.selected_inverse()
        (inverse,) = problem.layout.storage.read(entries, problem.layout.pairs)
        parts = (inverse * information.empirical).sum(1)
        degrees = problem.sum_at_vertices(xp.ones(problem.simplices.shape, parts.dtype))
        shares = (parts / xp.maximum(degrees, 1))[problem.simplices].sum(1).clip(0)
        return shares * (parts.sum() / shares.sum())

    def diagonal(self) -> Vector:
        mass = self.problem.sum_at_vertices(self.masses.diagonal(axis1=1, axis2=2))
        penalty = self.problem.smoothing * self._stiffness().diagonal()
        pinned = self.problem.unused.astype(mass.dtype)
        return mass + penalty + pinned + float(np.finfo(mass.dtype).tiny) ** 0.5

    def _stiffness(self) -> Stiffness:
        return self.problem.penalty.hessian(self.values, self.duals)

    def _masses_times(self, vector: Vector) -> Vector:
        at_corners = vector[self.problem.simplices]
        return self.problem.sum_at_vertices(dot(self.masses, at_corners[:, None]))

    def _factorize(self, layout: Layout) -> Factor:
        problem = self.problem
        info = np.finfo(self.masses.dtype)
        if self.information is None:
            matrix = layout.matrix(self.masses, problem.smoothing, self._stiffness())
        else:
            matrix = layout.matrix(_LEAST_SEEN * self.masses, problem.smoothing, self._stiffness())
            matrix += layout.stored(self.information.empirical)
        pinned = problem.unused.astype(info.dtype) + float(info.tiny) ** 0.5
        return ridge.factorize(layout.storage, matrix, pinned)
