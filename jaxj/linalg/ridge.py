"""Factoring a stiff matrix that rounding may have made indefinite: a ridge grows until it does."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxj import _loops
from jaxj._arrays import AnyArray, namespace
from jaxj.linalg.banded import Band, Factor

Matrix = Float[AnyArray, " entries"]
Diagonal = Float[AnyArray, " rows"]
_Attempt = tuple[Float[Any, ""], Factor]  # the ridge, as a share of the diagonal, and its factor

_GROWTH = 16


def factorize(band: Band, matrix: Matrix, extra: Diagonal) -> Factor:
    """The factor of the matrix plus an extra diagonal, and the least ridge that it needs."""
    if namespace(matrix) is np:
        return _search(band, matrix, extra)[1]
    return Factor(band, *_traced_blocks(band, matrix, extra))


def _diagonal(band: Band, matrix: Matrix) -> Diagonal:
    return abs(matrix[band.diagonal_positions()])


def _search(band: Band, matrix: Matrix, extra: Diagonal) -> _Attempt:
    xp = namespace(matrix)
    diagonal = _diagonal(band, matrix)
    is_finite = xp.isfinite(diagonal.sum())

    def attempt(state: tuple[Any, Any]) -> _Attempt:
        ridge = _GROWTH * state[0]
        return ridge, band.factorize(matrix, extra + ridge * diagonal)

    def failed(state: _Attempt) -> Bool[Any, ""]:
        ridge, factor = state
        return ~factor.succeeded & (_GROWTH * ridge < 100) & is_finite

    before_first = xp.asarray(2 * np.finfo(matrix.dtype).eps / _GROWTH, matrix.dtype)
    if xp is np:
        return _loops.while_loop(xp, failed, attempt, attempt((before_first, None)))
    # Starting from a failure keeps a second copy of the factorization out of the program.
    return _loops.while_loop(xp, failed, attempt, (before_first, band.failed_factor(matrix.dtype)))


@jax.custom_jvp
def _traced_blocks(band: Band, matrix: Matrix, extra: Diagonal) -> tuple[Any, Any]:
    _, factor = _search(band, matrix, extra)
    return factor.diagonal, factor.left


@_traced_blocks.defjvp
def _with_the_ridge_held(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Reverse mode cannot pass through the search, and need not."""
    band, *terms = primals
    ridge, _ = _search(band, *jax.lax.stop_gradient(terms))

    def blocks(matrix: Matrix, extra: Diagonal) -> tuple[Any, Any]:
        factor = band.factorize(matrix, extra + ridge * _diagonal(band, matrix))
        return factor.diagonal, factor.left

    return jax.jvp(blocks, tuple(terms), tuple(tangents[1:]))
