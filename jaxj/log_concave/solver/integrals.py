"""Integrals of exp ψ against barycentric coordinates, and how far a Newton step can go."""

import numpy as np
from jaxtyping import Float

from jaxj.special.integrals import first_derivatives, second_derivatives


def corner_masses(
    sizes: Float[np.ndarray, " m"], y: Float[np.ndarray, "m n"]
) -> Float[np.ndarray, "m n"]:
    """∫ b_i exp ψ over each simplex, where b is barycentric and `sizes` are the |D_j|."""
    return sizes[:, None] * first_derivatives(y)


def pair_masses(
    sizes: Float[np.ndarray, " m"], y: Float[np.ndarray, "m n"]
) -> Float[np.ndarray, "m n n"]:
    """∫ b_i b_j exp ψ over each simplex."""
    return sizes[:, None, None] * second_derivatives(y)


def overreach(depths: Float[np.ndarray, " k"], step: Float[np.ndarray, " k"]) -> np.ndarray:
    """By what factor, at least 1, a Newton step goes past where its quadratic model holds.

    Far below the top, J varies as a power of the depth, so longer moves are safe there.
    """
    return np.maximum(np.maximum(step / (1 + depths / 2), -step / (2 + 2 * depths)), 1)
