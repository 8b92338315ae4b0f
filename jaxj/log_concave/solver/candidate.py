"""A concave log-density on one triangulation, which can be improved without changing that."""

import functools
import math

import numpy as np
from jaxtyping import Float

from jaxj.log_concave.solver.cloud import Cloud, Estimate
from jaxj.log_concave.solver.integrals import corner_masses, overreach
from jaxj.log_concave.solver.interior_point import InteriorPoint
from jaxj.log_concave.solver.tent import Tent
from jaxj.log_concave.solver.working_set import Heights, Members
from jaxj.special.integrals import rough_second_derivatives

_MAX_TILTS = 20


class Candidate:
    """The least concave function above some heights, normalized, with the data's true weights.

    `scale` is about how far its values are from the best on its triangulation.
    """

    _values: Float[np.ndarray, " k"]

    def __init__(
        self, cloud: Cloud, members: Members, heights: Float[np.ndarray, " m"], scale: float
    ) -> None:
        self.tent = Tent.over(cloud, members, heights)
        self._interpolation = self.tent.interpolation(cloud)
        self._weights = self._interpolation.T @ cloud.weights
        self._scale = scale
        self._set(heights[np.searchsorted(members, self.tent.knots)])
        self.gap = np.inf

    @property
    def heights(self) -> Heights:
        return self._interpolation @ self._values

    @property
    def likelihood(self) -> float:
        return float(self._weights @ self._values)

    def solve(self, gap: float) -> None:
        """Go on until the likelihood still to gain on this triangulation is at most `gap`."""
        self._set(self._solver.run(gap))
        self.gap = self._solver.gap

    def or_better(self, other: "Candidate") -> "Candidate":
        """A triangulation that rounding has spoilt would not fill the same hull."""
        fills = math.isclose(other.tent.sizes.sum(), self.tent.sizes.sum(), rel_tol=1e-7)
        return other if fills and other.likelihood > self.likelihood else self

    def estimate(self) -> Estimate:
        """With the best affine function added, which gives it the sample's mean exactly."""
        tent = self.tent
        basis = np.column_stack([tent.vertices, np.ones(len(tent.vertices))])
        corners = basis[tent.simplices]
        masses = corner_masses(tent.sizes, self._values[tent.simplices])
        hessian = np.tensordot(
            corners, rough_second_derivatives(masses) @ corners, ((0, 1), (0, 1))
        )
        for _ in range(_MAX_TILTS):
            gradient = self._weights @ basis - np.tensordot(masses, corners)
            tilt = np.linalg.solve(hessian, gradient)
            if gradient @ tilt < 1e-20:
                break
            step = basis @ tilt
            depths = self._values.max() - self._values
            self._values = self._values + step / overreach(depths, step).max()
            masses = corner_masses(tent.sizes, self._values[tent.simplices])
        self._values = self._values - np.log(masses.sum())
        return Estimate(tent.knots, tent.simplices, self.heights)

    @functools.cached_property
    def _solver(self) -> InteriorPoint:
        return InteriorPoint(self.tent, self._weights, self._values, self._scale)

    def _set(self, values: Float[np.ndarray, " k"]) -> None:
        values = values - values.max()
        mass = corner_masses(self.tent.sizes, values[self.tent.simplices]).sum()
        self._values = values - np.log(mass)
