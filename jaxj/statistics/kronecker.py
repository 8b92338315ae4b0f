"""A low-discrepancy sequence, for quasi-Monte Carlo rules."""

import numpy as np
from jaxtyping import Float


def kronecker(count: int, dim: int) -> Float[np.ndarray, "dim count"]:
    """Multiples of the roots of primes, modulo one. Any run of them fills the cube evenly."""
    primes = [n for n in range(2, 8 * dim) if all(n % factor for factor in range(2, n))]
    multiples = np.outer(np.sqrt(primes[:dim]), np.arange(1, count + 1))
    return multiples - np.floor(multiples)
