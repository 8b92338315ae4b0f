"""Factoring a stiff matrix that rounding may have made indefinite: a ridge grows until it does."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, Flag, namespace
from jaxj.linalg import full, multifrontal, staged

Storage: TypeAlias = multifrontal.Pattern | staged.Staged | full.Full
Factor: TypeAlias = multifrontal.Factor | staged.Factor | full.Factor
Matrix = Float[AnyArray, " entries"]
Diagonal = Float[AnyArray, " unknowns"]
_Attempt = tuple[
    Float[Any, ""], Any
]  # the ridge, as a share of the diagonal, and a factor's blocks

_GROWTH = 16


def factorize(storage: Storage, matrix: Matrix, extra: Diagonal) -> Factor:
    """The factor of the matrix plus an extra diagonal, and the least ridge that it needs."""
    if isinstance(storage, multifrontal.Pattern):
        return storage.factor(_search(storage, matrix, extra)[1])
    return storage.factor(_traced_blocks(storage, matrix, extra))


def _search(storage: Any, matrix: Matrix, extra: Diagonal) -> _Attempt:
    xp = namespace(matrix)
    diagonal = abs(storage.diagonal(matrix))
    is_finite = xp.isfinite(diagonal.sum())

    def attempt(state: tuple[Any, Any]) -> _Attempt:
        ridge = _GROWTH * state[0]
        return ridge, storage.factorize(matrix, extra + ridge * diagonal).blocks

    def failed(state: _Attempt) -> Flag:
        ridge, blocks = state
        return ~storage.factor(blocks).succeeded & (_GROWTH * ridge < 100) & is_finite

    before_first = xp.asarray(2 * np.finfo(matrix.dtype).eps / _GROWTH, matrix.dtype)
    if xp is np:
        return loops.while_loop(xp, failed, attempt, attempt((before_first, None)))
    # Starting from a failure keeps a second copy of the factorization out of the program.
    failure = before_first, storage.failed_blocks(matrix.dtype)
    return loops.while_loop(xp, failed, attempt, failure)


@jax.custom_jvp
def _traced_blocks(storage: Any, matrix: Matrix, extra: Diagonal) -> Any:
    return _search(storage, matrix, extra)[1]


@_traced_blocks.defjvp
def _with_the_ridge_held(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Reverse mode cannot pass through the search, and need not."""
    storage, *terms = primals
    ridge, _ = _search(storage, *jax.lax.stop_gradient(terms))

    def blocks(matrix: Matrix, extra: Diagonal) -> Any:
        return storage.factorize(matrix, extra + ridge * abs(storage.diagonal(matrix))).blocks

    return jax.jvp(blocks, tuple(terms), tuple(tangents[1:]))
