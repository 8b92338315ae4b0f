"""A log-concave density on the host, where no new shape costs a compilation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import ConvexHull, KDTree

from jaxj.density import Density
from jaxj.density.mesh_law import normalized_values
from jaxj.geometry.frame import Frame
from jaxj.geometry.simplices import barycentric_gradients, determinants, is_flat
from jaxj.geometry.triangulate import upper_hull
from jaxj.log_concave.solver.cloud import Cloud, Start
from jaxj.log_concave.solver.integrals import pair_masses


class Envelope(NamedTuple):
    """Values at vertices, in the data's units. It evaluates the least concave function above."""

    vertices: Float[np.ndarray, "k d"]
    simplices: Int[np.ndarray, "simplices corners"]
    values: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, density: Density) -> "Envelope":
        mesh = density.mesh
        values = np.asarray(normalized_values(density), float)
        return cls(mesh.chart.vertices(), np.asarray(mesh.simplices), values)

    def extrapolate(self, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The lowest of its planes at each point."""
        frame = Frame.around(self.vertices, np.dtype(float))
        local = frame.to_local(self.vertices)[0]
        simplices = upper_hull(local, self.values)[0]
        simplices = simplices[~is_flat(local[simplices], np.full(len(simplices), 1e-9))]
        slopes = np.einsum(
            "sij,si->sj", barycentric_gradients(local[simplices]), self.values[simplices]
        )
        intercepts = self.values[simplices[:, 0]] - (slopes * local[simplices[:, 0]]).sum(1)
        return _lowest(slopes, intercepts, frame.to_local(x)[0])

    def contains(self, x: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        if x.shape[1] == 1:
            return (self.vertices.min() <= x[:, 0]) & (x[:, 0] <= self.vertices.max())
        frame = Frame.around(self.vertices, np.dtype(float))
        sides = -ConvexHull(frame.to_local(self.vertices)[0], qhull_options="Qt Q12").equations
        local, rounding = frame.to_local(x)
        return _lowest(sides[:, :-1], sides[:, -1], local) >= -rounding

    def start(self, cloud: Cloud) -> Start:
        """A warm start. Points beyond the support begin a little below the lowest value."""
        heights = np.maximum(self.extrapolate(cloud.originals), self.values.min() - 1)
        nearest = KDTree(cloud.points).query(cloud.frame.to_local(self.vertices)[0])[1]
        return Start(np.unique(nearest), heights + float(cloud.frame.log_scale))

    def covariance(self) -> Float[np.ndarray, "d d"]:
        """In float64, since what matters is its small difference from the sample's."""
        corners = (self.vertices - self.vertices[self.values.argmax()])[self.simplices]
        masses = pair_masses(determinants(corners), self.values[self.simplices] - self.values.max())
        masses /= masses.sum()
        corners = corners - np.einsum("sij,sia->a", masses, corners)
        return (corners.mT @ masses @ corners).sum(0)


def _lowest(
    slopes: Float[np.ndarray, "planes d"],
    intercepts: Float[np.ndarray, " planes"],
    z: Float[np.ndarray, "n d"],
) -> Float[np.ndarray, " n"]:
    chunks = np.array_split(z, 1 + len(z) * len(slopes) // 2**18)
    return np.concatenate([(chunk @ slopes.T + intercepts).min(1) for chunk in chunks])
