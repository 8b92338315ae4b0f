"""A default mesh while it is made."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxj.geometry.bisection import Bisection, PerSimplex
from jaxj.mesh import Mesh
from jaxj.penalized.domain.refinement import Forecast, worth_cutting

# Of the vertices, from one fit to the next. All the fits then take under twice the last.
LEAST_GROWTH = 2.0


class AdaptiveMesh(NamedTuple):
    """A triangulation that bisection can refine.

    Attributes:
        grid: The triangulation, in coordinates of its own.
        as_mesh: Makes a mesh of it, in the user's.
        least_size: That of a simplex which may still be cut.
        is_cut: Whether it would have had more vertices, but for the limit on them.
    """

    grid: Bisection
    as_mesh: Callable[[Bisection], Mesh]
    least_size: float
    is_cut: bool

    def mesh(self) -> Mesh:
        return self.as_mesh(self.grid)

    def refined(self, forecast: Forecast, limit: int) -> "AdaptiveMesh":
        """Bisected until no further cut repays its price.

        The next fit costs as much as the last, however little is added. So the best further cuts
        then make up a least growth.
        """
        grid = copy.deepcopy(self.grid)
        grid.start_again(*forecast.points, forecast.weights)

        def repaid(grid: Bisection) -> PerSimplex:
            return worth_cutting(forecast.priorities(grid), grid.dim)

        is_whole = grid.refine(repaid, self.least_size, np.inf, limit)
        least = LEAST_GROWTH * len(self.grid.vertices)
        grid.refine(forecast.priorities, self.least_size, least, limit)
        return self._replace(grid=grid, is_cut=not is_whole)
