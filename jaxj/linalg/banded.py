"""Sparse symmetric matrices in compiled programs, as a block-tridiagonal band.

A matrix is a sum of small dense terms, each on a few of the unknowns: its couplings. It is
stored flat, a row at a time. A row holds its part of the block left of the diagonal, and then
its part of the diagonal block. Equal blocks make the factor one short loop, whatever the mesh.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, add_up, matmul, namespace
from jaxj.linalg import dense

Couplings = Int[AnyArray, "terms k"]
Blocks = Float[Array, "blocks size size"]


def narrow_order(couplings: Sequence[Couplings], count: int) -> tuple[np.ndarray, int]:
    """A rank for each unknown, and the most by which two coupled ranks differ."""
    rows, columns = [], []
    for terms in couplings:
        first, second = np.triu_indices(terms.shape[1], 1)
        rows.append(terms[:, first].ravel())
        columns.append(terms[:, second].ravel())
    pairs = np.concatenate(rows), np.concatenate(columns)
    graph = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (count, count))
    given = np.arange(count)
    reordered = np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
    edges = graph.tocoo().coords
    widths = [int(abs(rank[edges[0]] - rank[edges[1]]).max()) for rank in (given, reordered)]
    return (given, reordered)[int(np.argmin(widths))], min(widths)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band:
    """Where each entry of a matrix is stored. The last block is padded."""

    rank: Int[AnyArray, " unknowns"]
    blocks: int = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, rank: Int[AnyArray, " unknowns"], width: int) -> "Band":
        """With blocks of at least `width`."""
        blocks = max(1, len(rank) // width)
        return cls(rank, blocks, -(-len(rank) // blocks))

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return 2 * self.blocks * self.size**2

    def positions(self, couplings: Couplings) -> Int[Any, "terms k k"]:
        """Where each entry of each term is stored. Those right of the diagonal share one spare."""
        xp = namespace(self.rank, couplings)
        ranks = xp.asarray(self.rank).astype(int)[couplings]
        rows, columns = ranks[:, :, None], ranks[:, None]
        return xp.where(columns < self._end(rows), self._position(rows, columns), self.entries)

    def assemble(
        self, terms: Float[AnyArray, "terms k k"], positions: Int[AnyArray, "terms k k"]
    ) -> Float[Any, " entries"]:
        return add_up(terms, positions, self.entries + 1)[:-1]

    def read(
        self, matrix: Float[Array, " entries"], positions: Int[AnyArray, "terms k k"]
    ) -> Float[Array, "terms k k"]:
        """The entries on each term's couplings."""
        return matrix[jnp.where(positions < self.entries, positions, positions.mT)]

    def diagonal(self, matrix: Float[Array, " entries"]) -> Float[Array, " unknowns"]:
        return matrix[self._position(self.rank, self.rank)]

    def factorize(
        self, matrix: Float[Array, " entries"], extra: Float[AnyArray, " unknowns"]
    ) -> "Factor":
        """The factor of the matrix plus a diagonal. NaN if that is not positive definite."""

        def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            block, added = row
            left = dense.divide(block[:, : self.size], previous, transposed=True)
            remainder = block[:, self.size :] - matmul(left, left.T) + jnp.diag(added[0])
            diagonal = dense.cholesky(remainder)
            return diagonal, (diagonal, left)

        first = jnp.eye(self.size, dtype=matrix.dtype)
        rows = matrix.reshape(self.blocks, self.size, -1), self.split(extra[None], padding=1)
        return Factor(self, *loops.scan(jnp, step, first, rows))

    def failed_factor(self, dtype: np.dtype) -> "Factor":
        """One of the right shapes, for a compiled loop to start with."""
        blocks = jnp.full((self.blocks, self.size, self.size), np.nan, dtype)
        return Factor(self, blocks, blocks)

    def split(
        self, vectors: Float[AnyArray, "batch unknowns"], padding: float = 0
    ) -> Float[Array, "blocks batch size"]:
        """Each block's part of the vectors."""
        ordered = jnp.asarray(vectors)[:, jnp.argsort(self.rank)]
        spare = self.blocks * self.size - len(self.rank)
        whole = jnp.pad(ordered, [(0, 0), (0, spare)], constant_values=padding)
        return whole.reshape(len(vectors), self.blocks, self.size).swapaxes(0, 1)

    def _end(self, rows: Int[AnyArray, "..."]) -> Int[Any, "..."]:
        """The first column past each row's diagonal block."""
        return (rows // self.size + 1) * self.size

    def _position(self, rows: Int[AnyArray, "..."], columns: Int[AnyArray, "..."]) -> Any:
        return 2 * self.size * (rows + 1) - self._end(rows) + columns


class Factor(NamedTuple):
    """The Cholesky factor L: its diagonal blocks, and the blocks left of them."""

    band: Band
    diagonal: Blocks
    left: Blocks

    @property
    def succeeded(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.diagonal[-1, -1, -1])

    def log_determinant(self) -> Float[Array, ""]:
        """Of L Lᵀ."""
        return 2 * jnp.log(self.diagonal.diagonal(axis1=1, axis2=2)).sum()

    def solve(self, target: Float[AnyArray, "*batch unknowns"]) -> Float[Array, "*batch unknowns"]:
        """(L Lᵀ)⁻¹ target."""

        def forward(previous: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array]]:
            diagonal, left, part = row
            result = dense.divide(part - matmul(previous, left.T), diagonal, transposed=True)
            return result, (result,)

        parts = self.band.split(target.reshape(-1, target.shape[-1]))
        rows = self.diagonal, self.left, parts
        (halfway,) = loops.scan(jnp, forward, jnp.zeros_like(parts[0]), rows)
        return self._backward(halfway).reshape(target.shape)

    def colour(self, noise: Float[AnyArray, "batch unknowns"]) -> Float[Array, "batch unknowns"]:
        """L⁻ᵀ noise, whose covariance is (L Lᵀ)⁻¹ if the noise is white."""
        return self._backward(self.band.split(noise))

    def selected_inverse(self) -> Float[Array, " entries"]:
        """The stored entries of (L Lᵀ)⁻¹, by Takahashi's recurrence."""

        def step(carried: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array]]:
            diagonal, left, previous = row
            square = dense.inverse_of_square(diagonal) + carried
            slope = dense.divide(left, previous, transposed=False)
            beside = matmul(square, slope)
            return matmul(slope.T, beside), (jnp.hstack([-beside, square]),)

        rows = self.diagonal, self.left, jnp.roll(self.diagonal, 1, axis=0)
        (blocks,) = loops.scan(jnp, step, jnp.zeros_like(self.diagonal[-1]), rows, reverse=True)
        return blocks.ravel()

    def _backward(self, parts: Float[Array, "blocks batch size"]) -> Float[Array, "batch unknowns"]:
        def step(carried: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array]]:
            diagonal, left, part = row
            result = dense.divide(part - carried, diagonal, transposed=False)
            return matmul(result, left), (result,)

        rows = self.diagonal, self.left, parts
        (blocks,) = loops.scan(jnp, step, jnp.zeros_like(parts[-1]), rows, reverse=True)
        return jnp.concatenate(blocks, 1)[:, self.band.rank]
