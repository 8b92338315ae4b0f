"""The Hessian of the penalized loss: products, solves and leverages.

Solves are by conjugate gradients. A Cholesky factor makes them take a step or two, and they mend
its rounding. Where a user's own penalty makes it too large, the diagonal stands in for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from jaxj.backend import loops
from jaxj.backend.arrays import add_up, dot
from jaxj.linalg import conjugate_gradients, ridge
from jaxj.linalg.ridge import Factor
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.likelihood.terms import Information
from jaxj.penalized.penalties.interface import Stiffness, Vector
from jaxj.penalized.solver.layout import Layout
from jaxj.penalized.solver.problem import Problem

_LEAST_SEEN = 1e-8  # of M, for the functions that neither censored rows nor the penalty hold
_PROBES = 12
_MAX_STEPS_WITH_FACTOR = 100
_MAX_STEPS_WITH_DIAGONAL = 5000


class Inverse(NamedTuple):
    """The entries of H⁻¹ between the corners of each simplex, and between any landmarks."""

    on_simplices: PerSimplex
    on_landmarks: Any


class Hessian(NamedTuple):
    """The Hessian at `values`. It is the identity on unused vertices.

    The factor is that of H = M + λS, the Hessian for exact rows, where M is the integral's and S
    is the penalty's. Rounding takes some information away, which only `solve` allows for.
    Censoring can take nearly all, so there the rows' own `information` stands in M's place.
    """

    problem: Problem
    values: Vector
    duals: Any
    masses: PerSimplex  # the terms of M
    factor: Factor | None
    information: Information | None

    @classmethod
    def at(cls, problem: Problem, values: Vector) -> "Hessian":
        masses = problem.pair_masses(values)
        return cls.of(problem, values, masses, problem.likelihood.linearized(values, masses)[2])

    @classmethod
    def of(
        cls,
        problem: Problem,
        values: Vector,
        masses: PerSimplex,
        information: Information | None,
        duals: Any = None,
    ) -> "Hessian":
        hessian = cls(problem, values, duals, masses, None, information)
        if problem.layout is None:
            return hessian
        return hessian._replace(factor=hessian._factorize(problem.layout))

    def solve(self, target: Vector, accuracy: float) -> tuple[Vector, Bool[Any, ""]]:
        """The solution, and whether the residual's energy fell by the factor `accuracy`."""
        problem, factor = self.problem, self.factor
        iterate = functools.partial(self._iterate, target, accuracy)
        # A rough step needs no mending. For censored rows it is one of Fisher's scoring, and for
        # exact ones it is not worth compiling a branch.
        is_worth_it = self.information is not None or (
            problem.likelihood.is_linear and problem.xp is np
        )
        if factor is None or problem.is_rough is None or not is_worth_it:
            return iterate()
        return loops.only_if(
            problem.xp, ~problem.is_rough, iterate, lambda: (factor.solve(target), problem.is_rough)
        )

    def _iterate(self, target: Vector, accuracy: float) -> tuple[Vector, Bool[Any, ""]]:
        problem = self.problem
        stiffness = self._stiffness()
        missing = problem.likelihood.curvature(self.values)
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

    def inverse(self) -> Inverse:
        """It needs the factor."""
        assert self.factor is not None and self.problem.layout is not None
        _, simplices, _, pairs = self.problem.layout
        entries: Any = self.factor.selected_inverse()
        return Inverse(entries[simplices], None if pairs is None else entries[pairs[0]])

    def leverages(self, inverse: Inverse | None = None) -> Float[Any, " simplices"]:
        """Each simplex's part of the degrees of freedom, tr(H⁻¹ M), from any `inverse` at hand.

        Without a factor, they are Hutchinson's (1989) estimates, of which only the sum is good.
        """
        xp = self.problem.xp
        if self.factor is not None:
            inverse = inverse or self.inverse()
            local = self.masses if self.information is None else self.information.local
            parts = xp.where(local != 0, inverse.on_simplices * local, 0).sum((1, 2)).clip(0)
            return parts if self.information is None else parts + self._of_landmarks(inverse)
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

    def _of_landmarks(self, inverse: Inverse) -> Float[Any, " simplices"]:
        """Each one's leverage, shared among the simplices near it. One can be negative."""
        xp, landmarks = self.problem.xp, self.problem.likelihood.landmarks()
        assert landmarks is not None and self.information is not None
        parts = (inverse.on_landmarks * self.information.dense).sum(1)
        nearest = landmarks.nearest[self.problem.simplices]
        corners = add_up(xp.ones(nearest.shape, parts.dtype), nearest, len(parts))
        shares = (parts / xp.maximum(corners, 1))[nearest].sum(1).clip(0)
        return shares * (parts.sum() / xp.where(shares.any(), shares.sum(), 1))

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
            local, dense = self.information
            local = local + _LEAST_SEEN * self.masses
            matrix = layout.matrix(local, problem.smoothing, self._stiffness())
            matrix += layout.storage.assemble(dense[None], cast(Any, layout.pairs))
        pinned = problem.unused.astype(info.dtype) + float(info.tiny) ** 0.5
        return ridge.factorize(layout.storage, matrix, pinned)
