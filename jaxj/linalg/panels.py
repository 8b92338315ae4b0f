"""One block column of a Cholesky factor, for a batch of dense panels in a compiled program.

On a CPU, jaxlib hands a batch of LAPACK calls to XLA's threads, and blocks one of them to wait. As
many batches at once as there are threads never end, and on two cores that takes only two. So here a
CPU takes one panel at a time, under `vmap` too, and the derivatives need only products.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxj.backend.arrays import matmul, with_rank
from jaxj.backend.devices import by_platform
from jaxj.backend.opaque import row_by_row
from jaxj.linalg import dense

Panels = Float[Array, "*batch width size"]


def factorize_panels(panels: Panels) -> Panels:
    """From [A, Cᵀ] to L⁻¹ [I, Cᵀ] = [L⁻¹, Bᵀ], where A = L Lᵀ.

    It reads A's upper triangle, and gives NaN if A is not positive definite.
    """
    return row_by_row(_on_any_platform, _with_its_change, panels, like=lambda panels: panels)


def _on_any_platform(panels: Panels) -> Panels:
    if math.prod(panels.shape[:-2]) == 1:
        return _at_once(panels)
    return by_platform(panels, cpu=_in_turn, accelerator=_at_once)


def _in_turn(panels: Panels) -> Panels:
    return lax.map(_at_once, lax.collapse(panels, 0, -2)).reshape(panels.shape)


def _at_once(panels: Panels) -> Panels:
    width = panels.shape[-2]
    square, rest = jnp.split(panels, [width], -1)
    identity = jnp.broadcast_to(jnp.eye(width, dtype=panels.dtype), square.shape)
    rows = jnp.concatenate([identity, rest], -1).mT
    return dense.divide(rows, dense.cholesky(square.mT), transposed=True).mT


def _with_its_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = factorize_panels(*primals)
    width = result.shape[-2]
    inverse = result[..., :width]
    square, rest = jnp.split(*tangents, [width], -1)
    lower = with_rank(np.tri(width, dtype=bool), result.ndim)
    halved = with_rank(np.tri(width) - np.eye(width) / 2, result.ndim).astype(result.dtype)
    # L⁻¹ dL is the lower triangle of L⁻¹ dA L⁻ᵀ, with half its diagonal.
    growth = halved * matmul(inverse, matmul(jnp.where(lower, square.mT, square), inverse.mT))
    direct = jnp.concatenate([jnp.zeros_like(inverse), matmul(inverse, rest)], -1)
    return result, direct - matmul(growth, result)
