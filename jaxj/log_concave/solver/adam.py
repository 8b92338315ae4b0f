"""Adam on the heights of the points, which is what changes the triangulation.

It lowers ∫ exp(tent) − w · heights, whose subgradient is each vertex's mass less its weight. That
is stiff from one point to the next and slack over long distances. So Adam runs on three things at
once: the subgradient, its blur over near points, and its blur along the triangulation, whose
long simplices follow the directions in which the density is flat.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxj.backend.compile import ahead_of_time
from jaxj.geometry.facets import rows_as_matrix
from jaxj.geometry.simplices import determinants
from jaxj.geometry.triangulate import upper_hull
from jaxj.log_concave.solver.integrals import corner_masses

_NEIGHBOURS_PER_DIMENSION = 4
_PASSES_ALONG_SIMPLICES = 4
_MAX_SPACING = 30  # times the median
_PERSISTENT = 0.4  # an update this large has kept its sign
_STEP_GROWTH = 1.3
_TINY = 1e-300

# The subgradient changes with every flip of the triangulation, so the memory is short.
_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12, nesterov=True)

Vector = Float[np.ndarray, " m"]


def _at_rest(width: int) -> optax.ScaleByAdamState:
    zeros = np.zeros((3, width))
    return optax.ScaleByAdamState(np.int32(0), zeros, zeros)


@functools.cache
def _update(width: int) -> Callable[..., Any]:
    return ahead_of_time(_ADAM.update, np.zeros((3, width)), _at_rest(width))


class Reading(NamedTuple):
    """What a step found before it moved."""

    likelihood: float  # a lower bound
    vertex_share: float


class Descent:
    """`whitened` are the points in coordinates where distance means the same in each direction."""

    def __init__(
        self,
        points: Float[np.ndarray, "m d"],
        whitened: Float[np.ndarray, "m d"],
        weights: Vector,
        heights: Vector,
    ) -> None:
        self.points = points
        self.weights = weights
        self.heights = heights
        count, dim = points.shape
        ranks = np.arange(1, min(_NEIGHBOURS_PER_DIMENSION * dim, count) + 1)
        distances, neighbours = KDTree(whitened).query(whitened, ranks)
        spacings = distances[:, min(4, count - 1) : 8].mean(1)
        self.spacing = float(np.median(spacings))
        self._reach = np.minimum(spacings / self.spacing, _MAX_SPACING)
        self._multipliers = np.ones(count)
        closeness = np.exp(-2 * (distances / distances[:, -1:]) ** 2)
        self._average = rows_as_matrix(neighbours, closeness / closeness.sum(1)[:, None], count)
        self._gather = self._average.T.tocsr()
        self._gathered_weights = self._gather @ weights + _TINY
        # A few sizes, and so few compilations.
        self._width = max(4096, 1 << (count - 1).bit_length())
        self._state = _at_rest(self._width)

    def step(self, rate: float, blur: float, max_multiplier: float = 1) -> Reading:
        """`blur` is the blurred steps' length over that of the subgradient's own."""
        count = len(self.points)
        simplices, _ = upper_hull(self.points, self.heights)
        heights = self.heights - self.heights.max()
        corners = corner_masses(determinants(self.points[simplices]), heights[simplices])
        heights -= np.log(corners.sum())
        corners /= corners.sum()
        masses = np.bincount(simplices.ravel(), corners.ravel(), count)
        subgradient = masses - self.weights
        along, pulled = self._along_simplices(simplices, corners, masses)

        gradients = np.zeros((3, self._width))
        gradients[:, :count] = subgradient, self._over_neighbours(subgradient), along(pulled)
        with jax.enable_x64(True):
            updates, self._state = _update(self._width)(gradients, self._state)
        own, near, lengthwise = np.asarray(updates)[:, :count]
        # A point that keeps going one way has far to go, so its steps grow until it turns.
        multiplier = np.where(
            abs(own) > _PERSISTENT, _STEP_GROWTH * self._multipliers, (1 + self._multipliers) / 2
        )
        self._multipliers = np.minimum(multiplier, max_multiplier)
        blurred = self._over_neighbours(self.weights * near) + along(lengthwise)
        self.heights = heights - rate * (self._reach * self._multipliers * own + blur * blurred)
        return Reading(float(self.weights @ heights), float(np.mean(masses > 0)))

    def _over_neighbours(self, amounts: Vector) -> Vector:
        """The amounts per unit of weight, averaged over near points. The more dimensions, the more
        passes it takes to reach as far."""
        for _ in range(self.points.shape[1] - 1):
            means = self._average @ (self._gather @ amounts / self._gathered_weights)
            amounts = self.weights * means
        return means

    def _along_simplices(
        self,
        simplices: Int[np.ndarray, "simplices corners"],
        corners: Float[np.ndarray, "simplices corners"],
        masses: Vector,
    ) -> tuple[Callable[[Vector], Vector], Vector]:
        """A blur, and the subgradient per unit of mass. A point beneath the tent acts through the
        vertices near it, and moves with them."""
        shares = rows_as_matrix(simplices, corners, len(masses))
        to_vertices = shares.T
        simplex_masses = corners.sum(1) + _TINY
        is_vertex = masses > 0
        vertices_near = self._average @ is_vertex.astype(float) + 1e-9

        def blur(field: Vector) -> Vector:
            for _ in range(_PASSES_ALONG_SIMPLICES):
                field = to_vertices @ (shares @ field / simplex_masses) / (masses + _TINY)
            return np.where(is_vertex, field, self._average @ field / vertices_near)

        weights = self.weights + self._gather @ (self.weights * ~is_vertex / vertices_near)
        return blur, np.where(is_vertex, 1 - weights / np.maximum(masses, 1e-30), 0)
