"""Sparse symmetric matrices, ordered into a block-tridiagonal band and factored by Cholesky.

A matrix is a sum of small dense terms, each on a few of the unknowns: its couplings. It is
stored flat, a row at a time. A row holds its part of the block left of the diagonal, and then
its part of the diagonal block. JAX needs equal blocks. NumPy fits each to the band's outline.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxj import _loops
from jaxj._arrays import AnyArray, add_up, matmul, namespace
from jaxj.linalg import dense

_LEAST_BLOCK = 48  # smaller ones cost more in calls than they save in arithmetic

Couplings = Int[AnyArray, "terms k"]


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
    widths = [int(abs(rank[pairs[0]] - rank[pairs[1]]).max()) for rank in (given, reordered)]
    return (given, reordered)[int(np.argmin(widths))], min(widths)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band:
    """Where each entry of a matrix is stored."""

    rank: Int[AnyArray, " unknowns"]
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    left_sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def even(cls, rank: Int[AnyArray, " unknowns"], width: int) -> "Band":
        """Equal blocks of at least `width`, the last of them padded."""
        blocks = max(1, len(rank) // width)
        sizes = (-(-len(rank) // blocks),) * blocks
        return cls(rank, sizes, sizes)

    @classmethod
    def fitted(cls, rank: Int[AnyArray, " unknowns"], couplings: Sequence[Couplings]) -> "Band":
        """Each block ends where the couplings of the blocks before it do."""
        count = len(rank)
        reach = np.arange(count)
        for terms in couplings:
            ranks = np.asarray(rank)[np.asarray(terms).T.copy()]
            np.maximum.at(reach, ranks.min(0), ranks.max(0))
        reach = np.maximum.accumulate(reach)
        ends = [0, min(count, _LEAST_BLOCK)]
        while ends[-1] < count:
            ends.append(min(count, max(reach[ends[-1] - 1] + 1, ends[-1] + _LEAST_BLOCK)))
        sizes = tuple(np.diff(ends).tolist())
        return cls(rank, sizes, (0, *sizes[:-1]))

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return int(np.dot(self.sizes, np.add(self.sizes, self.left_sizes)))

    def _row_layout(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, where its column 0 would be stored, and the column at which it ends."""
        lengths = np.repeat(np.add(self.sizes, self.left_sizes), self.sizes)
        ends = np.repeat(np.cumsum(self.sizes), self.sizes)
        return np.cumsum(lengths) - ends, ends

    def positions(self, couplings: Couplings) -> Int[Any, "terms k k"]:
        """Where each entry of each term is stored. Those right of the diagonal share one spare."""
        xp = namespace(self.rank, couplings)
        ranks = xp.asarray(self.rank).astype(int)[couplings]
        origins, ends = (xp.asarray(part)[ranks][:, :, None] for part in self._row_layout())
        return xp.where(ranks[:, None] < ends, origins + ranks[:, None], self.entries)

    def assemble(
        self, terms: Float[AnyArray, "terms k k"], positions: Int[AnyArray, "terms k k"]
    ) -> Float[Any, " entries"]:
        return add_up(terms, positions, self.entries + 1)[:-1]

    def read(
        self, matrix: Float[AnyArray, " entries"], positions: Int[AnyArray, "terms k k"]
    ) -> Float[Any, "terms k k"]:
        """The entries on each term's couplings."""
        return matrix[namespace(matrix).where(positions < self.entries, positions, positions.mT)]

    def diagonal_positions(self) -> Int[np.ndarray, " rows"]:
        origins, _ = self._row_layout()
        return origins + np.arange(len(origins))

    def to_rows(self, vector: Float[AnyArray, "*batch unknowns"], padding: float = 0) -> Any:
        """A vector in the band's order."""
        xp = namespace(self.rank, vector)
        spare = [(0, 0)] * (vector.ndim - 1) + [(0, sum(self.sizes) - len(self.rank))]
        ordered = xp.asarray(vector)[..., xp.argsort(self.rank)]
        return xp.pad(ordered, spare, constant_values=padding) if spare[-1][1] else ordered

    def factorize(
        self, matrix: Float[AnyArray, " entries"], ridge: Float[AnyArray, " rows"]
    ) -> "Factor":
        """The factor of the matrix plus a diagonal. NaN if that is not positive definite."""
        xp = namespace(matrix)

        def step(previous: Any, row: tuple[Any, Any]) -> tuple[Any, tuple[Any, Any]]:
            block, extra = row
            left = dense.divide(block[:, : len(previous)], previous, transposed=True)
            remainder = block[:, len(previous) :] - matmul(left, left.T) + xp.diag(extra[0])
            diagonal = dense.cholesky(remainder)
            return diagonal, (diagonal, left)

        first = xp.eye(self.left_sizes[0], dtype=matrix.dtype)
        rows = self._split_matrix(xp, matrix), self.split(xp, ridge[None])
        return Factor(self, *_loops.scan(xp, step, first, rows))

    def failed_factor(self, dtype: np.dtype) -> "Factor":
        """One of the right shapes, for a compiled loop to start with."""
        blocks = jax.numpy.full((len(self.sizes), self.sizes[0], self.sizes[0]), np.nan, dtype)
        return Factor(self, blocks, blocks)

    def split(self, xp: ModuleType, vectors: Float[AnyArray, "batch rows"]) -> Any:
        """Each block's part of the vectors."""
        if xp is not np:
            return vectors.reshape(len(vectors), len(self.sizes), -1).swapaxes(0, 1)
        ends = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        return [vectors[:, start:end] for start, end in ends]

    def _split_matrix(self, xp: ModuleType, matrix: Float[AnyArray, " entries"]) -> Any:
        if xp is not np:
            return matrix.reshape(len(self.sizes), self.sizes[0], -1)
        ends = np.cumsum(np.multiply(self.sizes, np.add(self.sizes, self.left_sizes)))
        blocks = np.split(matrix, ends[:-1])
        return [block.reshape(size, -1) for block, size in zip(blocks, self.sizes, strict=True)]


class Factor(NamedTuple):
    """The Cholesky factor L: its diagonal blocks, and the blocks left of them."""

    band: Band
    diagonal: Any
    left: Any

    @property
    def succeeded(self) -> Any:
        return namespace(self.diagonal[-1]).isfinite(self.diagonal[-1][-1, -1])

    def log_determinant(self) -> Float[Any, ""]:
        """Of L Lᵀ."""
        xp = namespace(self.diagonal[-1])
        if xp is np:
            return 2 * sum(np.log(block.diagonal()).sum() for block in self.diagonal)
        return 2 * xp.log(self.diagonal.diagonal(axis1=1, axis2=2)).sum()

    def solve(self, target: Float[AnyArray, "*batch unknowns"]) -> Float[Any, "*batch unknowns"]:
        """(L Lᵀ)⁻¹ target."""
        xp = namespace(self.diagonal[-1], target)

        def forward(previous: Any, row: tuple[Any, ...]) -> tuple[Any, tuple[Any]]:
            diagonal, left, part = row
            result = dense.divide(part - matmul(previous, left.T), diagonal, transposed=True)
            return result, (result,)

        targets = target.reshape(-1, target.shape[-1])
        parts = self.band.split(xp, self.band.to_rows(targets))
        zeros = xp.zeros((len(targets), self.band.left_sizes[0]), target.dtype)
        (halfway,) = _loops.scan(xp, forward, zeros, (self.diagonal, self.left, parts))
        return self._backward(xp, halfway).reshape(target.shape)

    def colour(self, noise: Float[AnyArray, "batch unknowns"]) -> Float[Any, "batch unknowns"]:
        """L⁻ᵀ noise, whose covariance is (L Lᵀ)⁻¹ if the noise is white."""
        xp = namespace(self.diagonal[-1], noise)
        return self._backward(xp, self.band.split(xp, self.band.to_rows(noise)))

    def _backward(self, xp: ModuleType, parts: Any) -> Float[Any, "batch unknowns"]:
        def step(carried: Any, row: tuple[Any, ...]) -> tuple[Any, tuple[Any]]:
            diagonal, left, part = row
            result = dense.divide(part - carried, diagonal, transposed=False)
            return matmul(result, left), (result,)

        rows = self.diagonal, self.left, parts
        (blocks,) = _loops.scan(xp, step, xp.zeros_like(parts[-1]), rows, reverse=True)
        return xp.concatenate(blocks, 1)[:, self.band.rank]

    def inverse_in_band(self) -> Float[Any, " entries"]:
        """The stored entries of (L Lᵀ)⁻¹, by Takahashi's recurrence."""
        xp = namespace(self.diagonal[-1])

        def step(carried: Any, row: tuple[Any, ...]) -> tuple[Any, tuple[Any]]:
            diagonal, left, previous = row
            square = dense.inverse_of_square(diagonal) + carried
            slope = dense.divide(left, previous, transposed=False)
            beside = matmul(square, slope)
            return matmul(slope.T, beside), (xp.hstack([-beside, square]).ravel(),)

        if xp is np:
            previous = [np.eye(0), *self.diagonal[:-1]]
        else:
            previous = xp.roll(self.diagonal, 1, axis=0)
        rows = self.diagonal, self.left, previous
        (blocks,) = _loops.scan(xp, step, xp.zeros_like(self.diagonal[-1]), rows, reverse=True)
        return xp.concatenate(blocks)
