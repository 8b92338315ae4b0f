"""Factoring many matrices with one pattern, on the host: Σ dense terms + Aᵀ diag(s) A."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import qdldl
from jaxtyping import Float, Int
from scipy import sparse

from jaxj.linalg.banded import Band, narrow_order

Vector = Float[np.ndarray, " unknowns"]
Indices = Int[np.ndarray, "terms k"]
Solver = Callable[[Vector], Vector]


class _Storage(Protocol):
    """Where the entries on and below the diagonal go, and how the result is factored."""

    size: int
    diagonal: Int[np.ndarray, " unknowns"]
    positions: list[Indices]  # of `_upper_pairs` of each set of couplings

    def factorize(self, entries: Float[np.ndarray, " size"]) -> Solver: ...


class _Banded:
    """Best where the factor fills in anyway, as it does for a mesh in three dimensions or more."""

    def __init__(self, couplings: tuple[Indices, ...], count: int) -> None:
        rank, _ = narrow_order(couplings, count)
        self.band = Band.fitted(rank, couplings)
        self.size = self.band.entries
        self.diagonal = self.band.diagonal_positions()
        ranks = [_upper_pairs(rank[terms]) for terms in couplings]
        self.positions = [
            self.diagonal[np.maximum(*pair)] - abs(np.subtract(*pair)) for pair in ranks
        ]

    def factorize(self, entries: Float[np.ndarray, " size"]) -> Solver:
        factor = self.band.factorize(entries, np.zeros(len(self.diagonal)))
        if not factor.succeeded:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return factor.solve


class _Sparse:
    """QDLDL, with a fill-reducing order. It is best for a mesh in the plane."""

    def __init__(self, couplings: tuple[Indices, ...], count: int) -> None:
        pairs = map(_upper_pairs, couplings)
        keys = [np.maximum(*pair) * count + np.minimum(*pair) for pair in pairs]
        stored, places = np.unique(np.concatenate(keys, axis=None), return_inverse=True)
        parts = np.split(places, np.cumsum([each.size for each in keys[:-1]]))
        self.positions = [part.reshape(each.shape) for part, each in zip(parts, keys, strict=True)]
        self.size = len(stored)
        self.diagonal = np.searchsorted(stored, np.arange(count) * (count + 1))
        starts = np.append(0, self.diagonal + 1)
        self.matrix = sparse.csc_matrix((np.ones(self.size), stored % count, starts))
        self.solver: qdldl.Solver | None = None

    def factorize(self, entries: Float[np.ndarray, " size"]) -> Solver:
        self.matrix.data = entries
        try:
            if self.solver is None:
                self.solver = qdldl.Solver(self.matrix, upper=True)
            else:
                self.solver.update(self.matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return self.solver.solve


def _upper_pairs(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(terms.shape[1])
    return terms[:, first], terms[:, second]


class Sums:
    """The terms are on the unknowns `cells`. Row i of A has `weights[i]` on `unknowns[i]`."""

    def __init__(
        self,
        cells: Indices,
        unknowns: Int[np.ndarray, "rows stencil"],
        weights: Float[np.ndarray, "rows stencil"],
        count: int,
        is_planar: bool,
    ) -> None:
        self._storage: _Storage = (_Sparse if is_planar else _Banded)((cells, unknowns), count)
        cell_positions, positions = self._storage.positions
        self._cell_positions = cell_positions.T.ravel()
        self._upper = np.triu_indices(cells.shape[1])
        products = np.multiply(*_upper_pairs(weights))
        starts = np.arange(len(unknowns) + 1) * positions.shape[1]
        shape = self._storage.size, len(unknowns)
        self._spread = sparse.csc_array((products.ravel(), positions.ravel(), starts), shape)

    def factorize(
        self, terms: Float[np.ndarray, "terms k k"], stiffness: Float[np.ndarray, " rows"]
    ) -> Solver:
        """Raises `LinAlgError` if rounding has made the matrix indefinite."""
        entries = self._spread @ stiffness
        np.add.at(entries, self._cell_positions, terms.transpose(1, 2, 0)[self._upper].ravel())
        diagonal = self._storage.diagonal
        entries[diagonal] = entries[diagonal] * (1 + 1e-14) + 1e-100
        return self._storage.factorize(entries)
