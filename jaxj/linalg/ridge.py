"""Factoring a stiff matrix that rounding may have made indefinite: a ridge grows until it does."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, Flag, namespace
from jaxj.linalg import banded, multifrontal
from jaxj.linalg.banded import Band
from jaxj.linalg.multifrontal import Pattern

Factor: TypeAlias = banded.Factor | multifrontal.Factor
Matrix = Float[AnyArray, " entries"]
Diagonal = Float[AnyArray, " unknowns"]
_Attempt = tuple[Float[Any, ""], Any]  # the ridge, as a share of the diagonal, and its factor

_GROWTH = 16


def factorize(storage: Band | Pattern, matrix: Matrix, extra: Diagonal) -> Factor:
    """The factor of the matrix plus an extra diagonal, and the least ridge that it needs."""
    if isinstance(storage, Pattern):
        return _search(storage, matrix, extra)[1]
    return banded.Factor(storage, *_traced_blocks(storage, matrix, extra))


def _search(storage: Any, matrix: Matrix, extra: Diagonal) -> _Attempt:
    xp = namespace(matrix)
    diagonal = abs(storage.diagonal(matrix))
    is_finite = xp.isfinite(diagonal.sum())

    def attempt(state: tuple[Any, Any]) -> _Attempt:
        ridge = _GROWTH * state[0]
        return ridge, storage.factorize(matrix, extra + ridge * diagonal)

    def failed(state: _Attempt) -> Flag:
        ridge, factor = state
        return ~factor.succeeded & (_GROWTH * ridge < 100) & is_finite

    before_first = xp.asarray(2 * np.finfo(matrix.dtype).eps / _GROWTH, matrix.dtype)
    if xp is np:
        return loops.while_loop(xp, failed, attempt, attempt((before_first, None)))
    # Starting from a failure keeps a second copy of the factorization out of the program.
    failure = before_first, storage.failed_factor(matrix.dtype)
    return loops.while_loop(xp, failed, attempt, failure)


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
        factor = band.factorize(matrix, extra + ridge * abs(band.diagonal(matrix)))
        return factor.diagonal, factor.left

    return jax.jvp(blocks, tuple(terms), tuple(tangents[1:]))
