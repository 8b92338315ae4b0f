"""Adam on the heights of the points, which is what changes the triangulation."""

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxj.estimator.log_concave.integrals import corner_masses
from jaxj.mesh.geometry import determinants
from jaxj.mesh.triangulate import upper_hull

STEPS = 20
_DECAY = 3  # of the rate, from the first step to the last

# The subgradient changes with every flip of the triangulation, so the memory is short.
_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)
_start, _update = jax.jit(_ADAM.init), jax.jit(_ADAM.update)


def descend(
    points: Float[np.ndarray, "m d"],
    weights: Float[np.ndarray, " m"],
    heights: Float[np.ndarray, " m"],
    rate: float,
) -> Float[np.ndarray, " m"]:
    """Lower ∫ exp(tent) − w · heights. Its subgradient is each vertex's mass less its weight."""
    count = len(points)
    padded = max(1024, 1 << (count - 1).bit_length())  # a few sizes, and so few compilations
    reach = 1 + (heights.max() - heights) / 10  # the tails have further to go
    with jax.enable_x64(True):
        state = _start(np.zeros(padded))
        for length in np.geomspace(rate, rate / _DECAY, STEPS):
            simplices, _ = upper_hull(points, heights)
            masses = corner_masses(determinants(points[simplices]), heights[simplices])
            subgradient = np.bincount(simplices.ravel(), masses.ravel(), padded)
            subgradient[:count] -= weights
            update, state = _update(subgradient, state)
            heights = heights - length * reach * np.asarray(update)[:count]
    return heights
