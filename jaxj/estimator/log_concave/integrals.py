"""J and its derivatives for NumPy arrays of any length, in float64, with few compilations."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj.special import J, second_derivatives

_first_derivatives = jax.jit(jax.grad(lambda y: J(y).sum()))


def _in_blocks(kernel: Callable[[np.ndarray], Array], y: Float[np.ndarray, "m n"]) -> np.ndarray:
    size = 512 if len(y) < 2**15 else 8192
    padded = np.zeros((-(-len(y) // size) * size, y.shape[1]))
    padded[: len(y)] = y
    with jax.enable_x64(True):
        blocks = [kernel(block) for block in padded.reshape(-1, size, y.shape[1])]
    return np.concatenate(blocks)[: len(y)]


def corner_masses(
    sizes: Float[np.ndarray, " m"], y: Float[np.ndarray, "m n"]
) -> Float[np.ndarray, "m n"]:
    """∫ b_i exp ψ over each simplex, where b is barycentric and `sizes` are the |D_j|."""
    return sizes[:, None] * _in_blocks(_first_derivatives, y)


def pair_masses(
    sizes: Float[np.ndarray, " m"], y: Float[np.ndarray, "m n"]
) -> Float[np.ndarray, "m n n"]:
    """∫ b_i b_j exp ψ over each simplex."""
    return sizes[:, None, None] * _in_blocks(second_derivatives, y)


def trusted_length(values: Float[np.ndarray, " k"], step: Float[np.ndarray, " k"]) -> float:
    """How much of a Newton step its quadratic model can be trusted for.

    Far below the top, J varies as a power of the depth, so longer moves are safe there.
    """
    depth = values.max() - values
    return 1 / max(1, (step / (1 + depth / 2)).max(), (-step / (2 + 2 * depth)).max())
