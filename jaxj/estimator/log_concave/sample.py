"""The data as the solvers see them, and the way back from a solution to a `Density`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxj._arrays import ArrayLike, is_traced, to_device, working_dtype
from jaxj._pytree import assemble
from jaxj.density import Density
from jaxj.estimator import data
from jaxj.estimator.rows import Rows
from jaxj.mesh import Mesh
from jaxj.mesh.frame import Frame, split_digits
from jaxj.mesh.geometry import is_flat
from jaxj.mesh.topology import renumber


class Estimate(NamedTuple):
    """A concave log-density of the whitened points, which integrates to one."""

    knots: Int[np.ndarray, " k"]  # indices of points
    simplices: Int[np.ndarray, "simplices d+1"]  # indices of knots
    heights: Float[np.ndarray, " n"]  # its value at every point


class Start(NamedTuple):
    """A guess at the knots and at every point's height. It need not be concave."""

    knots: Int[np.ndarray, " k"]
    heights: Float[np.ndarray, " n"]


class Outcome(NamedTuple):
    estimate: Estimate
    converged: bool
    steps: int


def checked_rows(x: ArrayLike, weights: ArrayLike | None) -> Rows:
    """Usable rows, on the host."""
    rows = data.as_rows(x, weights)
    if is_traced(rows, jnp.zeros(())):
        raise TypeError(
            "A log-concave fit searches for its own mesh, so it cannot run under jit, vmap or "
            "grad. Fit outside and pass the result in, or use jaxj.fit with a mesh."
        )
    rows = Rows(np.asarray(rows.x), None if weights is None else np.asarray(rows.weights))
    data.mean_and_covariance(rows, data.survey(rows))
    return rows


class Sample(NamedTuple):
    """Distinct whitened points, with positive weights that sum to one."""

    points: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    rounding: Float[np.ndarray, " n"]  # how far rounding may have moved each point
    originals: Float[np.ndarray, "n d"]
    of_row: Int[np.ndarray, " rows"]  # each row's point, or −1 if it has no weight
    frame: Frame
    dtype: np.dtype

    @classmethod
    def of(cls, rows: Rows) -> "Sample":
        """Merge ties. Points go left to right on a line, and otherwise outward."""
        weights = np.ones(len(rows.x)) if rows.weights is None else rows.weights.astype(float)
        dtype, counted = working_dtype(rows.x), np.flatnonzero(weights > 0)
        # These are the numbers that a mesh can hold: 48 bits of each, in float32.
        x = np.add(*split_digits(rows.x[counted].astype(float), dtype), dtype=float)
        frame = Frame.around(x, np.dtype(float))
        points, rounding = frame.to_local(x)
        order = np.argsort(x[:, 0]) if x.shape[1] == 1 else np.lexsort(x.T)
        fresh = np.append(True, np.diff(x[order], axis=0).any(1))
        if x.shape[1] == 1:
            fresh[1:] = np.diff(points[order, 0]) > 4 * rounding[order[1:]]
        distinct, of_row = order[fresh], np.full(len(weights), -1)
        of_row[counted[order]] = np.cumsum(fresh) - 1
        if x.shape[1] == 1:
            distinct[-1] = order[-1]
        else:
            # This order depends neither on the order of the rows nor on an affine map.
            outward = np.argsort(((points[distinct] - points.mean(0)) ** 2).sum(1), kind="stable")
            distinct, of_row[counted] = distinct[outward], np.argsort(outward)[of_row[counted]]
        merged = np.bincount(of_row[counted], weights[counted] / weights.max())
        rounding = rounding[distinct] * (1 if dtype == np.float64 else 16)
        return cls(
            points[distinct], merged / merged.sum(), rounding, x[distinct], of_row, frame, dtype
        )

    def log_prob(self, estimate: Estimate) -> Float[np.ndarray, " n"]:
        """The log-density at each point, in the data's units."""
        return estimate.heights - float(self.frame.log_scale)

    def density(self, estimate: Estimate) -> Density:
        simplices = estimate.simplices
        if self.dtype == np.float32 and self.points.shape[1] > 1:
            # Data rounded to float32 leave steep slivers along the boundary. They are thinner
            # than a float32 mesh can resolve, and so within the tolerance of its neighbours.
            corners = self.points[estimate.knots[simplices]]
            resolution = np.finfo(np.float32).eps * abs(corners).sum(2).min(1)
            simplices = simplices[~is_flat(corners, resolution)]
        used, simplices = renumber(simplices)
        knots = estimate.knots[used]
        mesh = Mesh._with_dtype(self.originals[knots], simplices, self.dtype)
        # The values are normalized already, and `Density` would compile for each new shape.
        values = to_device(self.log_prob(estimate)[knots], self.dtype)
        return assemble(Density, mesh=mesh, values=values)
