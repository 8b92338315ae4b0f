"""The triangulation under the least concave function above some of the points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from jaxj.estimator.log_concave.sample import Sample
from jaxj.mesh.geometry import barycentric_gradients, determinants, is_flat
from jaxj.mesh.topology import find_hinges, find_neighbours, renumber
from jaxj.mesh.triangulate import upper_hull

_MAX_WALK = 500


class Tent(NamedTuple):
    """`simplices` index the knots, and `knots` index the sample's points."""

    knots: Int[np.ndarray, " k"]
    vertices: Float[np.ndarray, "k d"]
    simplices: Int[np.ndarray, "simplices d+1"]
    sizes: Float[np.ndarray, " simplices"]  # |D_j|
    gradients: Float[np.ndarray, "simplices d+1 d"]  # of the barycentric coordinates
    hinges: Int[np.ndarray, "hinges 2"]

    @classmethod
    def over(
        cls, sample: Sample, members: Int[np.ndarray, " m"], heights: Float[np.ndarray, " m"]
    ) -> "Tent":
        """The heights must be in general position."""
        simplices = members[upper_hull(sample.points[members], heights)[0]]
        # Points in a line along the boundary can leave slivers there, as thin as rounding.
        simplices = simplices[
            ~is_flat(sample.points[simplices], 4 * sample.rounding[simplices].max(1))
        ]
        corners = sample.points[simplices]
        knots, simplices = renumber(simplices)
        sizes = determinants(corners)
        gradients, hinges = barycentric_gradients(corners), find_hinges(simplices)
        return cls(knots, sample.points[knots], simplices, sizes, gradients, hinges)

    def stencils(self) -> tuple[Int[np.ndarray, "hinges d+2"], Float[np.ndarray, "hinges d+2"]]:
        """The knots of each hinge, and weights on them whose sum is ≥ 0 where ψ is concave."""
        owners = self.hinges // self.simplices.shape[1]
        # Extrapolating from the larger of the two simplices rounds less.
        rows, larger = np.arange(len(owners)), self.sizes[owners].argmax(1)
        near, apex = owners[rows, larger], self.simplices.ravel()[self.hinges[rows, 1 - larger]]
        weights = np.column_stack(
            [self._barycentric(near, self.vertices[apex]), -np.ones(len(near))]
        )
        return np.column_stack([self.simplices[near], apex]), weights / abs(weights).sum(
            1, keepdims=True
        )

    def interpolation(self, points: Float[np.ndarray, "n d"]) -> sparse.csr_array:
        """The matrix that takes values at the knots to values at all the sample's points."""
        size = self.simplices.shape[1]
        columns, shares = np.zeros((len(points), size), int), np.zeros((len(points), size))
        columns[self.knots, 0], shares[self.knots, 0] = np.arange(len(self.knots)), 1
        if len(rest := np.flatnonzero(shares[:, 0] == 0)):
            simplex = self._locate(points[rest])
            inside = np.maximum(self._barycentric(simplex, points[rest]), 0)
            columns[rest], shares[rest] = (
                self.simplices[simplex],
                inside / inside.sum(1, keepdims=True),
            )
        starts = np.arange(len(points) + 1) * size
        return sparse.csr_array(
            (shares.ravel(), columns.ravel(), starts), (len(points), len(self.knots))
        )

    def _barycentric(
        self, simplex: Int[np.ndarray, " n"], points: Float[np.ndarray, "n d"]
    ) -> Float[np.ndarray, "n d+1"]:
        offsets = points - self.vertices.take(self.simplices[:, 0].take(simplex), 0)
        result = np.einsum("nij,nj->ni", self.gradients.take(simplex, 0), offsets)
        result[:, 0] += 1
        return result

    def _locate(self, points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
        """Walk from the nearest centroid. A `Mesh` would compile anew for every tent."""
        simplex = KDTree(self.vertices[self.simplices].mean(1)).query(points, eps=1)[1]
        neighbours, walking, lost = (
            find_neighbours(self.simplices, self.hinges),
            np.arange(len(points)),
            [],
        )
        for _ in range(_MAX_WALK):
            at = simplex[walking]
            coordinates = self._barycentric(at, points.take(walking, 0))
            facet = coordinates.argmin(1)
            outside, onward = (
                coordinates[np.arange(len(at)), facet] < -1e-10,
                neighbours[at, facet],
            )
            lost.append(walking[outside & (onward < 0)])
            moving = outside & (onward >= 0)
            walking = walking[moving]
            simplex[walking] = onward[moving]
            if len(walking) == 0:
                break
        for index in np.concatenate([walking, *lost]):
            simplex[index] = (
                self._barycentric(np.arange(len(neighbours)), points[[index]]).min(1).argmax()
            )
        return simplex
