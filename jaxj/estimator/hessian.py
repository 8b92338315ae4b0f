"""The Hessian of the penalized loss: products, solves, and the trace that scores a fit.

Solves are by conjugate gradients. A banded Cholesky factor makes them take a step or two,
and they mend its rounding. Where the band is too wide, the diagonal stands in for it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxj import _arrays
from jaxj.estimator import banded
from jaxj.estimator.penalties import Curvature, Custom
from jaxj.estimator.problem import Problem
from jaxj.special import second_derivatives

_MAX_BAND_ENTRIES = 2**25
_MAX_BAND_WIDTH = 3200
_PROBES = 12

Vector = Float[Array, " vertices"]
Cells = Float[Array, "simplices d+1 d+1"]  # a matrix over the vertices, as one term per simplex


class Hessian:
    """The Hessian at `values`.

    For total variation, `signs` are estimates of the signs of the bends at the solution.
    They give the primal-dual Hessian of Chan, Golub and Mulet (1999).
    """

    def __init__(self, problem: Problem, values: Vector, signs: Array | None = None) -> None:
        self.problem, self.values, self.count = problem, values, len(values)
        mesh, penalty = problem.mesh, problem.penalty
        self.masses = problem.sizes[:, None, None] * second_derivatives(values[mesh.simplices])
        self.pinned = problem.unused.astype(values.dtype)
        self.rank, width = mesh._topology.rank, mesh._topology.bandwidth
        if isinstance(penalty, Custom):
            self.rank, width = jnp.arange(self.count), self.count
        elif isinstance(penalty, Curvature):
            self.stiffness = problem.smoothing * penalty.weights
        else:
            bends = penalty.hinges.bends(values)
            sizes = penalty.soft_abs(bends)
            softening = (penalty.softness / sizes) ** 2
            if signs is not None:
                softening += (bends / sizes - signs) * bends / sizes
            self.stiffness = problem.smoothing * penalty.weights * jnp.maximum(softening, 0) / sizes
        # Equal blocks waste the least padding.
        self.blocks = max(1, self.count // width)
        self.size = -(-self.count // self.blocks)
        if 2 * self.count * self.size <= _MAX_BAND_ENTRIES and self.size <= _MAX_BAND_WIDTH:
            self.factor: banded.Factor | None = self._factorize()
        else:
            self.factor, self.diagonal = None, self._diagonal()

    def _penalty_times(self, vector: Vector) -> Vector:
        penalty = self.problem.penalty
        if isinstance(penalty, Custom):
            return self.problem.smoothing * jax.jvp(jax.grad(penalty), (self.values,), (vector,))[1]
        return penalty.hinges.spread(self.stiffness * penalty.hinges.bends(vector), self.count)

    def _cells_times(self, cells: Cells, vector: Vector) -> Vector:
        mesh = self.problem.mesh
        return mesh._gather_corners((cells * vector[mesh.simplices][:, None]).sum(-1))

    def times(self, vector: Vector) -> Vector:
        mass = self._cells_times(self.masses, vector)
        return mass + self._penalty_times(vector) + self.pinned * vector

    def _probes(self) -> Float[Array, "probes vertices"]:
        return jax.random.rademacher(jax.random.key(0), (_PROBES, self.count), self.values.dtype)

    def _diagonal(self) -> Vector:
        penalty = self.problem.penalty
        if isinstance(penalty, Custom):
            stiff = abs(lax.map(self._penalty_times, self._probes())).mean(0)
        else:
            squares = penalty.hinges._replace(stencils=penalty.hinges.stencils**2)
            stiff = squares.spread(self.stiffness, self.count)
        mass = self.problem.mesh._gather_corners(jnp.diagonal(self.masses, axis1=1, axis2=2))
        return mass + stiff + self.pinned + jnp.finfo(mass.dtype).tiny ** 0.5

    def _factorize(self) -> banded.Factor:
        penalty, blocks, size = self.problem.penalty, self.blocks, self.size
        info = jnp.finfo(self.values.dtype)

        def add(flat: Array, vertices: Array, cells: Array) -> Array:
            where = banded.positions(self.rank[vertices], size)
            return flat.at[where].add(cells, mode="drop", wrap_negative_indices=False)

        flat = add(
            jnp.zeros(blocks * size * 2 * size, info.dtype),
            self.problem.mesh.simplices,
            self.masses,
        )
        if isinstance(penalty, Custom):
            dense = lax.map(self._penalty_times, jnp.eye(size, dtype=info.dtype), batch_size=64)
            flat += jnp.pad(dense, [(0, 0), (size, 0)]).ravel()
        else:
            vertices, stencils = penalty.hinges
            flat = add(
                flat, vertices, (self.stiffness[:, None] * stencils)[..., None] * stencils[:, None]
            )
        on_diagonal = banded.positions(jnp.arange(blocks * size)[:, None], size).ravel()
        pinned = jnp.ones(blocks * size, info.dtype).at[self.rank].set(self.pinned)
        diagonal = abs(flat[on_diagonal]) + info.tiny**0.5

        # Rounding can make a stiff matrix indefinite, so grow a ridge until it factors.
        def attempt(state: tuple[Array, banded.Factor]) -> tuple[Array, banded.Factor]:
            ridged = flat.at[on_diagonal].add(pinned + state[0] * diagonal + info.tiny**0.5)
            return 16 * state[0], banded.Factor.of(ridged.reshape(blocks, size, 2 * size))

        def failed(state: tuple[Array, banded.Factor]) -> Array:
            hopeful = (state[0] < 100) & jnp.isfinite(diagonal.sum())
            return hopeful & ~jnp.isfinite(state[1].inverses[-1, -1, -1])

        empty = jnp.full((blocks, size, size), jnp.nan, info.dtype)
        start = jnp.asarray(2 * info.eps, info.dtype), banded.Factor(empty, empty)
        return lax.while_loop(failed, attempt, start)[1]

    def _precondition(self, vector: Vector) -> Vector:
        if self.factor is None:
            return vector / self.diagonal
        ordered = jnp.zeros(self.blocks * self.size, vector.dtype).at[self.rank].set(vector)
        return self.factor.solve(ordered.reshape(self.blocks, self.size)).ravel()[self.rank]

    def solve(self, target: Vector, accuracy: float) -> Vector:
        """H⁻¹ target, with the residual's energy cut by the factor `accuracy`."""
        limit = 100 if self.factor is not None else 5000
        return _conjugate_gradients(self.times, self._precondition, target, accuracy, limit)

    def trace(self, cells: Cells) -> Float[Array, ""]:
        """tr(H⁻¹ C), where C is the sum of the cells. Without a factor, Hutchinson's estimate."""
        if self.factor is None:
            scale = self.diagonal**0.5

            def estimate(probe: Vector) -> Float[Array, ""]:
                return _arrays.matmul(
                    self.solve(probe * scale, 1e-6), self._cells_times(cells, probe / scale)
                )

            return lax.map(estimate, self._probes()).mean()
        where = banded.positions(self.rank[self.problem.mesh.simplices], self.size)
        inverse = self.factor.inverse_in_band().ravel()[jnp.where(where < 0, where.mT, where)]
        return jnp.where(cells != 0, inverse * cells, 0).sum()


def _conjugate_gradients(
    times: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    target: Vector,
    accuracy: float,
    limit: int,
) -> Vector:
    """Unlike JAX's, this stops on the preconditioned residual, which no scaling of rows alters."""

    def step(state: Any) -> Any:
        count, solution, residual, direction, last_energy, first_energy, _ = state
        suggestion = precondition(residual)
        energy = (residual * suggestion).sum()
        first_energy = jnp.where(count == 0, energy, first_energy)
        direction = suggestion + energy / last_energy * direction
        image = times(direction)
        curvature = (direction * image).sum()
        length = jnp.where(curvature > 0, energy / curvature, jnp.where(count == 0, 1, 0))
        going = (energy > accuracy * first_energy) & (curvature > 0) & (count < limit)
        solution, residual = solution + length * direction, residual - length * image
        return count + 1, solution, residual, direction, energy, first_energy, going

    zeros, one = jnp.zeros_like(target), jnp.ones((), target.dtype)
    state = jnp.int32(0), zeros, target, zeros, one, one, jnp.bool_(True)
    return lax.while_loop(lambda state: state[-1], step, state)[1]
