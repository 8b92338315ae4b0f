"""The triangulation under the least concave function above some of the points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxj.backend.arrays import dot
from jaxj.geometry.facets import Stencils, find_hinges, find_neighbours, renumber, rows_as_matrix
from jaxj.geometry.point_search import Locator, Tree
from jaxj.geometry.simplices import (
    barycentric_coordinates,
    barycentric_gradients,
    determinants,
    facet_planes,
    is_flat,
)
from jaxj.geometry.triangulate import upper_hull
from jaxj.log_concave.solver.cloud import Cloud


class Tent(NamedTuple):
    """`simplices` index the knots, and `knots` index the sample's points."""

    knots: Int[np.ndarray, " k"]
    vertices: Float[np.ndarray, "k d"]
    simplices: Int[np.ndarray, "simplices corners"]
    sizes: Float[np.ndarray, " simplices"]  # |D_j|
    gradients: Float[np.ndarray, "simplices corners d"]  # of the barycentric coordinates
    hinges: Int[np.ndarray, "hinges 2"]

    @classmethod
    def over(
        cls, cloud: Cloud, members: Int[np.ndarray, " m"], heights: Float[np.ndarray, " m"]
    ) -> "Tent":
        """The heights must be in general position."""
        simplices = members[upper_hull(cloud.points[members], heights)[0]]
        # Points in a line along the boundary can leave slivers there, as thin as rounding.
        simplices = simplices[
            ~is_flat(cloud.points[simplices], 4 * cloud.rounding[simplices].max(1))
        ]
        corners = cloud.points[simplices]
        knots, simplices = renumber(simplices)
        sizes = determinants(corners)
        gradients = barycentric_gradients(corners)
        return cls(knots, cloud.points[knots], simplices, sizes, gradients, find_hinges(simplices))

    def stencils(self) -> Stencils:
        """Each is scaled to a unit sum of absolute values, and is ≥ 0 where ψ is concave."""
        # Extrapolating from the larger of the two simplices rounds less.
        sizes = self.sizes[self.hinges // self.simplices.shape[1]]
        hinges = np.where(sizes[:, :1] >= sizes[:, 1:], self.hinges, self.hinges[:, ::-1])
        knots, weights = Stencils.of(self.vertices, self.simplices, self.gradients, hinges)
        return Stencils(knots, -weights / abs(weights).sum(1, keepdims=True))

    def interpolation(self, cloud: Cloud) -> sparse.csr_array:
        """The matrix that takes values at the knots to values at all the cloud's points."""
        count = len(cloud.points)
        size = self.simplices.shape[1]
        columns = np.zeros((count, size), int)
        shares = np.zeros((count, size))
        columns[self.knots, 0] = np.arange(len(self.knots))
        shares[self.knots, 0] = 1
        if len(rest := np.flatnonzero(shares[:, 0] == 0)):
            simplex, shares[rest] = self._locate(cloud.points[rest], cloud.rounding[rest])
            columns[rest] = self.simplices[simplex]
        return rows_as_matrix(columns, shares, len(self.knots))

    def _locate(
        self, points: Float[np.ndarray, "n d"], rounding: Float[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n corners"]]:
        corners = self.vertices[self.simplices]
        planes, _ = facet_planes(corners, self.gradients)
        locator = Locator(Tree.of(corners), planes, find_neighbours(self.simplices, self.hinges))
        simplex = locator.find(points, 1e-10 + 16 * rounding)
        # A point in a sliver that was dropped belongs to the simplex that it is least far out of.
        if len(lost := np.flatnonzero(simplex < 0)):
            simplex[lost] = locator.find(points[lost], np.full(len(lost), np.inf))
        shares = barycentric_coordinates(points, corners[simplex], self.gradients[simplex]).clip(0)
        return simplex, shares / dot(shares, np.ones_like(shares))[:, None]
