"""Factoring many matrices with one pattern, on the host: Σ dense terms + Aᵀ diag(s) A."""

from collections.abc import Callable

import numpy as np
import qdldl
from jaxtyping import Float, Int
from scipy import sparse

from jaxj.linalg.multifrontal import Pattern

Vector = Float[np.ndarray, " unknowns"]
Indices = Int[np.ndarray, "terms k"]
Solver = Callable[[Vector], Vector]
Terms = Float[np.ndarray, "terms k k"]
Stiffness = Float[np.ndarray, " rows"]

_RIDGE = 1e-14  # of the diagonal
_TINY = 1e-100


class FrontalSystem:
    """The terms are on the unknowns `cells`. Row i of A has `weights[i]` on `unknowns[i]`."""

    def __init__(
        self,
        cells: Indices,
        unknowns: Int[np.ndarray, "rows stencil"],
        weights: Float[np.ndarray, "rows stencil"],
        points: Float[np.ndarray, "unknowns d"],
    ) -> None:
        self._pattern = Pattern([cells, unknowns], points)
        self._positions = self._pattern.positions(cells)
        self._squares = self._pattern.squares(unknowns, weights)

    def factorize(self, terms: Terms, stiffness: Stiffness) -> Solver:
        """Raises `LinAlgError` if rounding has made the matrix indefinite."""
        matrix = self._squares @ stiffness + self._pattern.assemble(terms, self._positions)
        factor = self._pattern.factorize(matrix, _RIDGE * self._pattern.diagonal(matrix) + _TINY)
        if not factor.succeeded:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return factor.solve


class PlanarSystem:
    """The same by QDLDL, which is quicker where the factor has no large dense blocks. It takes
    about a fifth off a planar log-concave fit of 1,000 rows or more."""

    def __init__(
        self,
        cells: Indices,
        unknowns: Int[np.ndarray, "rows stencil"],
        weights: Float[np.ndarray, "rows stencil"],
        points: Float[np.ndarray, "unknowns d"],
    ) -> None:
        count = len(points)
        pairs = map(_upper_pairs, (cells, unknowns))
        keys = [(np.maximum(*pair) * count + np.minimum(*pair)).T for pair in pairs]
        stored, places = np.unique(np.concatenate(keys, axis=None), return_inverse=True)
        self._cell_positions, positions = np.split(places, [keys[0].size])
        self._upper = np.triu_indices(cells.shape[1])
        self._diagonal = np.searchsorted(stored, np.arange(count) * (count + 1))
        columns = np.ones(len(stored)), stored % count, np.append(0, self._diagonal + 1)
        self._matrix = sparse.csc_matrix(columns)
        self._solver: qdldl.Solver | None = None

        products = np.multiply(*_upper_pairs(weights))
        starts = np.arange(len(unknowns) + 1) * products.shape[1]
        rows = products.ravel(), positions.reshape(keys[1].shape).T.ravel(), starts
        self._squares = sparse.csc_array(rows, (len(stored), len(unknowns)))

    def factorize(self, terms: Terms, stiffness: Stiffness) -> Solver:
        """Raises `LinAlgError` if rounding has made the matrix singular."""
        entries = self._squares @ stiffness
        np.add.at(entries, self._cell_positions, terms.transpose(1, 2, 0)[self._upper].ravel())
        entries[self._diagonal] = entries[self._diagonal] * (1 + _RIDGE) + _TINY
        self._matrix.data = entries
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error
        _, pivots, _ = self._solver.factors()  # an update stops at a zero pivot, and says nothing
        if not (abs(pivots) > 0).all():
            raise np.linalg.LinAlgError("The matrix is singular.")
        return self._solver.solve


def _upper_pairs(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(terms.shape[1])
    return terms[:, first], terms[:, second]
