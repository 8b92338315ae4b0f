"""Dense triangular factors. NumPy arrays go straight to LAPACK, with no checks on the way."""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float
from scipy.linalg import lapack

from jaxj.backend.arrays import AnyArray


def cholesky(matrix: Float[AnyArray, "*batch k k"]) -> Float[Any, "*batch k k"]:
    """The lower factor, from the lower triangle. NaN if the matrix is not positive definite.

    Only JAX takes a batch.
    """
    if not isinstance(matrix, np.ndarray):
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return np.full_like(factor, np.nan) if failed else factor


def divide(
    rows: Float[AnyArray, "*batch r k"], factor: Float[AnyArray, "*batch k k"], transposed: bool
) -> Float[Any, "*batch r k"]:
    """rows @ L⁻¹, or rows @ L⁻ᵀ if `transposed`, for a lower factor L in a compiled program."""
    return lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=transposed)


def inverse(factor: Float[AnyArray, "*batch k k"]) -> Float[Any, "*batch k k"]:
    """L⁻¹ for a lower factor L. It compiles far sooner than a general inverse, which NumPy uses."""
    if isinstance(factor, np.ndarray):
        return np.linalg.inv(factor)
    identity = np.broadcast_to(np.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return lax.linalg.triangular_solve(factor, identity, lower=True)


def inverse_of_square(factor: Float[AnyArray, "k k"]) -> Float[Any, "k k"]:
    """(L Lᵀ)⁻¹ for a lower factor L."""
    if not isinstance(factor, np.ndarray):
        identity = np.eye(len(factor), dtype=factor.dtype)
        return divide(divide(identity, factor, True), factor, False)
    lower = lapack.dpotri(factor, lower=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse
