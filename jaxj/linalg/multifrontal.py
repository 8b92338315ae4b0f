"""Sparse symmetric matrices on the host, factored by Cholesky one dense front at a time.

A matrix is a sum of small dense terms, each on a few of the unknowns: its couplings. It is stored
as its entries on and below the diagonal. Of a front, too, only the lower triangle means anything.
`staged` computes the same factor in a compiled program.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import blas, lapack

from jaxj.linalg import elimination
from jaxj.linalg.dissection import nested_dissection, places_in
from jaxj.linalg.elimination import Front, Indices
from jaxj.linalg.schedule import Schedule

Couplings = Int[np.ndarray, "terms k"]
Matrix = Float[np.ndarray, " entries"]
Vectors = Float[np.ndarray, "*batch unknowns"]
_Block = Float[np.ndarray, "_ _"]


class _Route(NamedTuple):
    """How numbers get into one front, and out of it."""

    entries: slice  # of the matrix, which lie in the front's own columns
    slots: Indices  # their places in the front, flattened by columns
    in_parent: Indices  # the places of the front's boundary in its parent


class Pattern:
    """Which entries are stored, and the fronts that factor them.

    Args:
        couplings: The unknowns of every term that a matrix may have.
        points: A place for each unknown, near those that it is coupled with, or only their number.
        dense: Unknowns that are also all coupled with each other. They come last.
    """

    def __init__(
        self,
        couplings: Sequence[Int[np.ndarray, "_ _"]],
        points: Float[np.ndarray, "unknowns d"] | int,
        dense: Indices | None = None,
    ) -> None:
        count = points if isinstance(points, int) else len(points)
        graph = elimination.coupling_graph(couplings, count)
        if isinstance(points, int):
            points = places_in(graph, 2 * (couplings[0].shape[1] - 1))
        is_last = np.isin(np.arange(count), () if dense is None else dense)
        rank = np.argsort(np.lexsort([nested_dissection(graph, points), is_last]))
        if dense is not None:
            graph = elimination.coupling_graph([*couplings, dense[None]], count)
        self.rank, self.fronts = elimination.find_fronts(graph, rank.astype(int))
        self.order = np.argsort(self.rank)

        first, second = (self.rank[ends] for ends in graph.tocoo().coords)
        keys = np.minimum(first, second) * count + np.maximum(first, second)
        stored, positions = np.unique(keys, return_inverse=True)
        self.entries = len(stored)
        self._positions = sparse.csr_array((positions, graph.indices, graph.indptr), graph.shape)
        self._diagonal = np.searchsorted(stored, self.rank * (count + 1))
        columns, rows = np.divmod(stored, count)
        starts = np.searchsorted(columns, np.arange(count + 1)).tolist()
        self.routes = []
        for front in self.fronts:
            own = slice(starts[front.start], starts[front.stop])
            slots = (columns[own] - front.start) * front.size + front.places(rows[own])
            self.routes.append(_Route(own, slots, self.fronts[front.parent].places(front.boundary)))

    @property
    def factor_entries(self) -> int:
        """How many numbers a factor stores."""
        return sum(front.width * front.size for front in self.fronts)

    @property
    def largest_front(self) -> int:
        """In numbers."""
        return max(front.size for front in self.fronts) ** 2

    @property
    def work(self) -> float:
        """That of a factorization, in floating-point operations that take as long."""
        return sum(elimination.cost(front.width, len(front.boundary)) for front in self.fronts)

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The same factor, for a compiled program."""
        first, second = (self.rank[ends] for ends in self._positions.tocoo().coords)
        columns, rows = np.empty((2, self.entries), int)
        columns[self._positions.data] = np.minimum(first, second)
        rows[self._positions.data] = np.maximum(first, second)
        return Schedule.of(self.fronts, self.rank, columns, rows)

    def positions(self, couplings: Couplings) -> Int[np.ndarray, "terms k k"]:
        """Where each entry of each term is stored."""
        first, second = np.triu_indices(couplings.shape[1])
        pair = np.empty((couplings.shape[1],) * 2, int)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        # With the terms along the last axis in memory, where NumPy works fastest.
        return self._positions_of_pairs(couplings).T[pair].transpose(2, 0, 1)

    def assemble(
        self, terms: Float[np.ndarray, "terms k k"], positions: Int[np.ndarray, "terms k k"]
    ) -> Matrix:
        if len(terms) < terms.shape[1]:  # a few large terms, whose pairs are too many to loop over
            halves = np.bincount(positions.ravel(), terms.ravel(), self.entries) / 2
            halves[self._diagonal] *= 2
            return halves
        matrix = np.zeros(self.entries)
        for row, column in itertools.combinations(range(terms.shape[1]), 2):
            np.add.at(matrix, positions[:, row, column], terms[:, row, column])
        # An unknown that a term holds twice gets the entries from both triangles.
        matrix[self._diagonal] *= 2
        for row in range(terms.shape[1]):
            np.add.at(matrix, positions[:, row, row], terms[:, row, row])
        return matrix

    def squares(
        self, couplings: Couplings, weights: Float[np.ndarray, "terms k"]
    ) -> sparse.csc_array:
        """The map from s to the matrix Aᵀ diag(s) A, where A's rows have these weights."""
        first, second = np.triu_indices(couplings.shape[1])
        positions = self._positions_of_pairs(couplings)
        products = weights.T[first] * weights.T[second]
        products[(couplings.T[first] == couplings.T[second]) & (first != second)[:, None]] *= 2
        starts = np.arange(len(couplings) + 1) * len(first)
        shape = self.entries, len(couplings)
        return sparse.csc_array((products.ravel("F"), positions.ravel(), starts), shape)

    def diagonal(self, matrix: Matrix) -> Float[np.ndarray, " unknowns"]:
        return matrix[self._diagonal]

    def factorize(self, matrix: Matrix, extra: Float[np.ndarray, " unknowns"]) -> "Factor":
        """The factor of the matrix plus a diagonal. NaN if that is not positive definite."""
        matrix = matrix.copy()
        matrix[self._diagonal] += extra
        blocks = []
        updates: dict[int, list[tuple[Indices, _Block]]] = {}
        for number, (front, route) in enumerate(zip(self.fronts, self.routes, strict=True)):
            width, size = front.width, front.size
            flat = np.zeros(size * size)
            flat[route.slots] = matrix[route.entries]
            for places, update in updates.pop(number, ()):
                np.add.at(flat, (places[:, None] * size + places).ravel(), update.ravel("F"))
            block = flat.reshape(size, size).T

            own, failed = lapack.dpotrf(block[:width, :width], lower=True)
            if failed:
                own.fill(np.nan)
            rest = block[width:, :width].copy("F")
            if size > width:
                rest = blas.dtrsm(1.0, own, rest, side=1, lower=True, trans_a=1, overwrite_b=True)
                update = blas.dsyrk(-1.0, rest, 1.0, block[width:, width:], lower=True)
                updates.setdefault(front.parent, []).append((route.in_parent, update))
            blocks.append((front, own, rest))
        return self.factor(blocks)

    def factor(self, blocks: list[tuple[Front, _Block, _Block]]) -> "Factor":
        return Factor(self, blocks)

    def _positions_of_pairs(self, couplings: Couplings) -> Int[np.ndarray, "terms pairs"]:
        if not len(couplings):
            return np.empty((0, math.comb(couplings.shape[1] + 1, 2)), int)
        rows = np.ascontiguousarray(couplings, self._positions.indices.dtype)
        first, second = (rows.take(each, 1) for each in np.triu_indices(rows.shape[1]))
        return self._positions[first.ravel(), second.ravel()].reshape(first.shape)


class Factor:
    """The Cholesky factor L: each front, its triangular block, and the block below that."""

    def __init__(self, pattern: Pattern, blocks: list[tuple[Front, _Block, _Block]]) -> None:
        self.pattern, self.blocks = pattern, blocks

    @property
    def succeeded(self) -> np.bool_:
        roots = [own[-1, -1] for front, own, _ in self.blocks if front.parent < 0]
        return np.isfinite(roots).all()

    def log_determinant(self) -> np.float64:
        """Of L Lᵀ."""
        return 2 * np.log(np.concatenate([own.diagonal() for _, own, _ in self.blocks])).sum()

    def solve(self, target: Vectors) -> Vectors:
        """(L Lᵀ)⁻¹ target."""
        rows = self._to_rows(target)
        for (start, stop, boundary, _), own, below in self.blocks:
            rows[start:stop] = part = _divide(own, rows[start:stop], transposed=False)
            rows[boundary] -= below @ part
        return self._backward(rows)

    def colour(self, noise: Vectors) -> Vectors:
        """L⁻ᵀ noise, whose covariance is (L Lᵀ)⁻¹ if the noise is white."""
        return self._backward(self._to_rows(noise))

    def selected_inverse(self) -> Matrix:
        """The stored entries of (L Lᵀ)⁻¹, by Takahashi's recurrence (Erisman and Tinney 1975)."""
        inverse = np.empty(self.pattern.entries)
        ancestors: list[tuple[int, _Block]] = []
        for number, (front, own, below) in reversed(list(enumerate(self.blocks))):
            route = self.pattern.routes[number]
            while ancestors and ancestors[-1][0] != front.parent:
                ancestors.pop()
            outer = np.empty((0, 0))
            if ancestors:
                outer = ancestors[-1][1].T.take(route.in_parent, 0).take(route.in_parent, 1).T
            block = _inverse_on_front(front, own, below, outer)
            inverse[route.entries] = block.ravel("F")[route.slots]
            ancestors.append((number, block))
        return inverse

    def _to_rows(self, vectors: Vectors) -> Float[np.ndarray, "unknowns ..."]:
        return vectors.T.take(self.pattern.order, 0).astype(float, copy=False)

    def _backward(self, rows: Float[np.ndarray, "unknowns ..."]) -> Vectors:
        for (start, stop, boundary, _), own, below in reversed(self.blocks):
            part = rows[start:stop] - below.T @ rows.take(boundary, 0)
            rows[start:stop] = _divide(own, part, transposed=True)
        return rows.take(self.pattern.rank, 0).T


def _divide(
    factor: _Block, rows: Float[np.ndarray, "k ..."], transposed: bool
) -> Float[np.ndarray, "k ..."]:
    """L⁻¹ rows, or L⁻ᵀ rows."""
    if rows.ndim == 1:
        return blas.dtrsv(factor, rows, lower=True, trans=transposed)
    return blas.dtrsm(1.0, factor, rows.T, side=1, lower=True, trans_a=not transposed).T


def _inverse_on_front(front: Front, own: _Block, below: _Block, outer: _Block) -> _Block:
    """Given the inverse on the front's boundary."""
    width = front.width
    inner, _ = lapack.dpotri(own, lower=True)
    if outer.size == 0:
        return inner
    slopes = blas.dtrsm(1.0, own, below, side=1, lower=True)
    beside = blas.dsymm(-1.0, outer, slopes, lower=True)
    block = np.empty((front.size, front.size), order="F")
    block[:width, :width] = blas.dgemm(-1.0, slopes, beside, 1.0, inner, trans_a=1, overwrite_c=1)
    block[width:, :width] = beside
    block[width:, width:] = outer
    return block
