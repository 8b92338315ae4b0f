"""Symmetric matrices with every entry stored, in a compiled program.

The methods are those of `staged`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import AnyArray, add_up
from jaxj.linalg import dense

Matrix = Float[Array, " entries"]
Square = Float[Array, "unknowns unknowns"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Full:
    """A row at a time, for so many unknowns."""

    count: int

    def positions(self, couplings: Int[AnyArray, "terms k"]) -> Int[Any, "terms k k"]:
        return couplings[:, :, None] * self.count + couplings[:, None]

    def assemble(
        self, terms: Float[AnyArray, "terms k k"], positions: Int[AnyArray, "terms k k"]
    ) -> Matrix:
        return add_up(terms, positions, self.count**2)

    def diagonal(self, matrix: Matrix) -> Float[Array, " unknowns"]:
        return matrix[:: self.count + 1]

    def factorize(self, matrix: Matrix, extra: Float[AnyArray, " unknowns"]) -> "Factor":
        return Factor(dense.cholesky(matrix.reshape(self.count, -1) + jnp.diag(extra)))

    def factor(self, blocks: Square) -> "Factor":
        return Factor(blocks)

    def failed_blocks(self, dtype: Any) -> Square:
        return jnp.full((self.count, self.count), jnp.nan, dtype)


class Factor(NamedTuple):
    """The Cholesky factor L, which is its only block."""

    blocks: Square

    @property
    def succeeded(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.blocks[-1, -1])

    def log_determinant(self) -> Float[Array, ""]:
        return 2 * jnp.log(self.blocks.diagonal()).sum()

    def solve(self, target: Float[AnyArray, "*batch unknowns"]) -> Float[Array, "*batch unknowns"]:
        halfway = dense.divide(target.reshape(-1, target.shape[-1]), self.blocks, transposed=True)
        return self.colour(halfway).reshape(target.shape)

    def colour(self, noise: Float[AnyArray, "batch unknowns"]) -> Float[Array, "batch unknowns"]:
        return dense.divide(noise, self.blocks, transposed=False)

    def selected_inverse(self) -> Matrix:
        return dense.inverse_of_square(self.blocks).ravel()
