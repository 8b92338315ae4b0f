"""Symmetric tridiagonal systems, on the host."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack


def solve(
    diagonal: Float[np.ndarray, " k"],
    beside: Float[np.ndarray, " k-1"],
    target: Float[np.ndarray, " k"],
) -> Float[np.ndarray, " k"]:
    *_, solution, failed = lapack.dptsv(diagonal, beside, target)
    if failed:
        raise np.linalg.LinAlgError("The tridiagonal matrix is not positive definite.")
    return solution
