"""The sparse Cholesky factor in a compiled program, a batch of fronts at a time.

It has the order, the entries and the methods of `multifrontal`, which NumPy runs. Where a front has
the triangle L and the block B below it, it keeps P = [I; −B] L⁻¹. Each step of a solve is then one
product (Alvarado and Schreiber 1993).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, add_up, matmul
from jaxj.linalg.panels import factorize_panels
from jaxj.linalg.schedule import Schedule, Steps
from jaxj.special.quadrature.fusion import materialize

Matrix = Float[Array, " entries"]
Panels = Float[Array, "batch width size"]
_Flat = Float[Array, " panels"]
_Rows = Float[Array, "unknowns k"]
_Parts = Float[Array, "batch width k"]

# Padding points outside an array, where reads give zero and writes do nothing.
_OUTSIDE: dict[str, Any] = {"mode": "fill", "wrap_negative_indices": False}


class Blocks(NamedTuple):
    """The numbers of a factor: each front's Pᵀ in its panel, and the log determinant of L Lᵀ."""

    panels: _Flat
    log_determinant: Float[Array, ""]


class Staged(NamedTuple):
    """A `Pattern`, as a compiled program stores its matrices."""

    schedule: Schedule

    def assemble(
        self, terms: Float[AnyArray, "terms k k"], positions: Int[AnyArray, "terms k k"]
    ) -> Matrix:
        """The terms are symmetric, so each entry off the diagonal gets its share twice."""
        sums = add_up(terms, positions, len(self.schedule.slots))
        return jnp.where(self.schedule.is_diagonal, sums, sums / 2)

    def diagonal(self, matrix: Matrix) -> Float[Array, " unknowns"]:
        return matrix[self.schedule.diagonal]

    def factorize(self, matrix: Matrix, extra: Float[AnyArray, " unknowns"]) -> "Factor":
        """The factor of the matrix plus a diagonal. NaN if that is not positive definite."""
        schedule = self.schedule
        whole = matrix.at[schedule.diagonal].add(extra, unique_indices=True)
        flat = jnp.zeros(schedule.size, whole.dtype).at[schedule.slots].add(whole)
        start = Blocks(flat, jnp.zeros((), whole.dtype))
        eliminate = functools.partial(_eliminate, count=len(extra))
        return self.factor(_sweep(eliminate, start, schedule.stages)[0])

    def factor(self, blocks: Blocks) -> "Factor":
        return Factor(self.schedule, blocks)

    def failed_blocks(self, dtype: Any) -> Blocks:
        """Of the right shapes, for a compiled loop to start with."""
        return Blocks(jnp.zeros(self.schedule.size, dtype), jnp.full((), jnp.nan, dtype))


class Factor(NamedTuple):
    """The Cholesky factor L."""

    schedule: Schedule
    blocks: Blocks

    @property
    def succeeded(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.blocks.log_determinant)

    def log_determinant(self) -> Float[Array, ""]:
        """Of L Lᵀ."""
        return self.blocks.log_determinant

    def solve(self, target: Float[AnyArray, "*batch unknowns"]) -> Float[Array, "*batch unknowns"]:
        """(L Lᵀ)⁻¹ target."""
        rows = jnp.asarray(target).reshape(-1, target.shape[-1]).T
        _, halfway = _sweep(functools.partial(_forward, self.blocks), rows, self.schedule.stages)
        return self._backward(rows, halfway).T.reshape(target.shape)

    def colour(self, noise: Float[AnyArray, "batch unknowns"]) -> Float[Array, "batch unknowns"]:
        """L⁻ᵀ noise, whose covariance is (L Lᵀ)⁻¹ if the noise is white."""
        rows = jnp.asarray(noise).T
        return self._backward(rows, [_take(rows, each.own) for each in self.schedule.stages]).T

    def selected_inverse(self) -> Matrix:
        """The stored entries of (L Lᵀ)⁻¹, by Takahashi's recurrence (Erisman and Tinney 1975)."""
        flat, _ = _sweep(_invert, self.blocks.panels, self.schedule.stages, reverse=True)
        return flat[self.schedule.slots]

    def _backward(self, rows: _Rows, parts: Sequence[Array]) -> _Rows:
        step = functools.partial(_backward, self.blocks)
        return _sweep(step, jnp.zeros_like(rows), self.schedule.stages, parts, reverse=True)[0]


def _sweep(
    step: Callable[..., tuple[Any, Any]], carry: Any, *stages: Sequence[Any], reverse: bool = False
) -> tuple[Any, tuple[Any, ...]]:
    """`lax.scan` through every step of every stage. The outputs are listed as they came."""
    outputs = []
    for stage in list(zip(*stages, strict=True))[:: -1 if reverse else 1]:
        carry, output = loops.scan_carrying(lambda now, row: step(now, *row), carry, stage, reverse)
        outputs.append(output)
    return carry, tuple(outputs)


def _take(array: Float[Array, "n ..."], places: Int[AnyArray, "..."]) -> Float[Array, "..."]:
    return array.at[places].get(fill_value=0, **_OUTSIDE)


def _boundary_places(step: Steps) -> Int[Array, "batch height height"]:
    rows = jnp.take_along_axis(step.rows, step.owners[:, :, None], 1, mode="promise_in_bounds")
    # Fused with its use, this takes a CPU five times as long.
    return materialize([step.columns[:, :, None] + rows])[0]


def _panels(flat: _Flat, step: Steps) -> Panels:
    return lax.dynamic_slice(flat, [step.starts], [math.prod(step.shape)]).reshape(step.shape)


def _with_panels(flat: _Flat, step: Steps, panels: Panels) -> _Flat:
    return lax.dynamic_update_slice(flat, panels.ravel(), [step.starts])


def _eliminate(blocks: Blocks, step: Steps, count: int) -> tuple[Blocks, None]:
    """Factor some fronts, and subtract their products from their ancestors' panels."""
    _, width, size = step.shape
    is_padding = (step.own[:, :, None] == count) & np.eye(width, size, dtype=bool)[None]
    factored = factorize_panels(jnp.where(is_padding, 1, _panels(blocks.panels, step)))
    inverse, below = jnp.split(factored, [width], 2)
    # Negating after the transpose keeps XLA from folding that into a slower product.
    top, rest = jnp.split(-factored.mT, [width], 1)
    flat = _with_panels(blocks.panels, step, jnp.concatenate([-top, matmul(top, below)], 2))
    flat = flat.at[_boundary_places(step)].add(matmul(rest, below), **_OUTSIDE)
    logs = jnp.log(inverse.diagonal(axis1=1, axis2=2))
    return Blocks(flat, blocks.log_determinant - 2 * logs.sum()), None


def _forward(blocks: Blocks, rows: _Rows, step: Steps) -> tuple[_Rows, _Parts]:
    products = matmul(_panels(blocks.panels, step).mT, _take(rows, step.own))
    own, changes = jnp.split(products, [step.own.shape[1]], 1)
    return rows.at[step.boundary].add(changes, **_OUTSIDE), own


def _backward(blocks: Blocks, rows: _Rows, step: Steps, parts: _Parts) -> tuple[_Rows, None]:
    known = jnp.concatenate([parts, _take(rows, step.boundary)], 1)
    return rows.at[step.own].add(matmul(_panels(blocks.panels, step), known), **_OUTSIDE), None


def _invert(flat: _Flat, step: Steps) -> tuple[_Flat, None]:
    """Turn some fronts' panels into the inverse's, as their ancestors' have been."""
    panels = _panels(flat, step)
    own, slopes = jnp.split(panels, [step.own.shape[1]], 2)
    places = _boundary_places(step)
    beside = matmul(slopes, _take(flat, jnp.maximum(places, places.mT)))
    inner = matmul(jnp.concatenate([own, beside], 2), panels.mT)
    return _with_panels(flat, step, jnp.concatenate([inner, beside], 2)), None
