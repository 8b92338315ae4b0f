"""Choosing the points that may be knots in each round."""

import numpy as np
from jaxtyping import Float, Int

from jaxj.geometry.triangulate import upper_hull
from jaxj.log_concave.solver.cloud import Cloud
from jaxj.log_concave.solver.tent import Tent
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.groups import Groups

FLAT = 3e-3  # of `convex_term`. A knot that bends less is dropped. A small tol lowers it

Members = Int[np.ndarray, " m"]
Heights = Float[np.ndarray, " n"]


class WorkingSet:
    def __init__(self, cloud: Cloud, tol: float) -> None:
        count, dim = cloud.points.shape
        self.cloud = cloud
        self.rng = np.random.default_rng(0)
        # A tight tolerance has to try every point in the end, and a loose one does not.
        eagerness = np.clip(0.2 * max(tol, 1e-9) ** -0.4, 2.5, 16)
        self.additions = max(480, (dim - 1) * max(300, round(eagerness * count**0.5)))
        self.waiting = np.ones(count)  # rounds since each point was last a member
        robust = Ellipsoid.robust(Groups(cloud.weights, cloud.points), count)
        self.whitened = robust.whiten(cloud.points)
        # It is strictly convex, and only linear far out, where an outlier may be.
        self.convex_term = np.sqrt(4 + (self.whitened**2).sum(1))

    def jitter(self, heights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """Heights in general position, which leave Qhull no tie to break."""
        return heights + (1e-9 + 1e-11 * np.ptp(heights)) * self.rng.random(len(heights))

    def true_knots(self, knots: Members, heights: Heights, flat: float) -> Members:
        """A slightly convex addition sinks the flat vertices beneath the hull."""
        lifted = self.jitter(heights[knots] + flat * self.convex_term[knots])
        return knots[np.unique(upper_hull(self.cloud.points[knots], lifted)[0])]

    def extend(self, knots: Int[np.ndarray, " k"], heights: Heights, count: int) -> Members:
        """Add points at random, favouring the tails and those that have waited longest."""
        priority = np.log(self.waiting) - heights / 2 + self.rng.gumbel(size=len(heights))
        priority[knots] = np.inf
        size = min(len(knots) + count, len(heights))
        members = np.sort(np.argpartition(-priority, size - 1)[:size])
        self.waiting[members] = 1e-3
        self.waiting += 1
        return members

    def share_weights(
        self, members: Members, heights: Heights
    ) -> tuple[Members, Float[np.ndarray, " m"]]:
        """Hand each other point's weight to the members around it, on the same flat piece."""
        if len(members) == len(heights):
            return members, self.cloud.weights
        lifted = self.jitter(heights[members] - FLAT / 10 * self.convex_term[members])
        tent = Tent.over(self.cloud, members, lifted)
        return tent.knots, tent.interpolation(self.cloud).T @ self.cloud.weights
