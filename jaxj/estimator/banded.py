"""Symmetric block-tridiagonal matrices: Cholesky factors, solves and partial inverses.

A matrix is an array of shape (blocks, size, 2 · size). Each row of blocks holds the block
left of the diagonal, and then the diagonal one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj._arrays import matmul


def positions(ranks: Int[Array, "cells k"], size: int) -> Int[Array, "cells k k"]:
    """Where each entry of each cell lies in the flattened matrix: −1 if right of the diagonal."""
    row, column = ranks[:, :, None], ranks[:, None]
    offset = column - (row // size - 1) * size
    return jnp.where(offset < 2 * size, row * 2 * size + offset, -1)


class Factor(NamedTuple):
    """The Cholesky factor L: the inverses of its diagonal blocks, and the blocks left of them."""

    inverses: Float[Array, "blocks size size"]
    left: Float[Array, "blocks size size"]

    @classmethod
    def of(cls, matrix: Float[Array, "blocks size 2*size"]) -> "Factor":
        size = matrix.shape[1]
        identity = jnp.eye(size, dtype=matrix.dtype)

        def step(previous: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            left = matmul(row[:, :size], previous.T)
            block = lax.linalg.cholesky(
                row[:, size:] - matmul(left, left.T), symmetrize_input=False
            )
            inverse = lax.linalg.triangular_solve(block, identity, left_side=True, lower=True)
            return inverse, (inverse, left)

        return cls(*lax.scan(step, jnp.zeros_like(identity), matrix)[1])

    def solve(self, vector: Float[Array, "blocks size"]) -> Float[Array, "blocks size"]:
        def forward(previous: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, left, part = row
            result = matmul(inverse, part - matmul(left, previous))
            return result, result

        def backward(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, left, part = row
            result = matmul(part - carried, inverse)
            return matmul(result, left), result

        zeros = jnp.zeros_like(vector[0])
        halfway = lax.scan(forward, zeros, (*self, vector))[1]
        return lax.scan(backward, zeros, (*self, halfway), reverse=True)[1]

    def inverse_in_band(self) -> Float[Array, "blocks size 2*size"]:
        """The same blocks of the matrix's inverse, by Takahashi's recurrence."""
        identity = jnp.eye(self.left.shape[1], dtype=self.left.dtype)

        def step(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, left, previous = row
            diagonal = matmul(inverse.T, matmul(identity + carried, inverse))
            product = matmul(diagonal, left)
            return matmul(left.T, product), jnp.hstack([-matmul(product, previous), diagonal])

        rows = (*self, jnp.roll(self.inverses, 1, axis=0))
        return lax.scan(step, jnp.zeros_like(identity), rows, reverse=True)[1]
