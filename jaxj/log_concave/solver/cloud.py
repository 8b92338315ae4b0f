"""The data as the solvers see them, and the way back from a solution to a `Density`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import ArrayLike, is_traced, to_device, working_dtype
from jaxj.data.rows import as_rows
from jaxj.data.sample import Sample
from jaxj.density import Density
from jaxj.geometry.checks import check_scale
from jaxj.geometry.facets import renumber
from jaxj.geometry.frame import Frame, split_digits
from jaxj.geometry.simplices import is_flat
from jaxj.mesh import Mesh
from jaxj.recording.sketch import distinct_rows
from jaxj.space.names import Names


class Estimate(NamedTuple):
    """A concave log-density of the whitened points, which integrates to one."""

    knots: Int[np.ndarray, " k"]  # indices of points
    simplices: Int[np.ndarray, "simplices corners"]  # indices of knots
    heights: Float[np.ndarray, " n"]  # its value at every point


class Start(NamedTuple):
    """A guess at the knots and at every point's height. It need not be concave."""

    knots: Int[np.ndarray, " k"]
    heights: Float[np.ndarray, " n"]


class Outcome(NamedTuple):
    estimate: Estimate
    converged: bool
    steps: int


def checked_sample(x: ArrayLike, weights: ArrayLike | None, names: Names = None) -> Sample:
    """A usable sample, on the host."""
    rows = as_rows(x, weights)
    check_concrete(rows)
    return Sample.of(rows.on_host(), names=names)


def check_concrete(rows: object) -> None:
    if is_traced(rows):
        raise TypeError(
            "A log-concave fit searches for its own mesh, so it cannot run under jit, vmap or "
            "grad. Fit outside and pass the result in, or use jaxj.fit with a mesh."
        )


class Cloud(NamedTuple):
    """Distinct whitened points, with positive weights that sum to one."""

    points: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    rounding: Float[np.ndarray, " n"]  # how far rounding may have moved each point
    originals: Float[np.ndarray, "n d"]
    of_row: Int[np.ndarray, " rows"]  # each row's point, or −1 if it has no weight
    frame: Frame
    dtype: np.dtype

    @classmethod
    def of(cls, sample: Sample) -> "Cloud":
        """Merge ties. Points go left to right on a line, and otherwise outward."""
        rows = sample.rows
        weights = np.ones(len(rows.x)) if rows.weights is None else rows.weights.astype(float)
        counted = np.flatnonzero(weights > 0)
        dtype = working_dtype(rows.x)
        check_scale(rows.x[counted].astype(float), dtype)
        # These are the numbers that a mesh can hold: 48 bits of each, in float32.
        x = np.add(*split_digits(rows.x[counted].astype(float), dtype), dtype=float)
        frame = Frame.around(x, np.dtype(float))
        merge = _merge_on_line if sample.dim == 1 else _merge_outward
        originals, of_counted = merge(x, frame)
        of_row = np.full(len(weights), -1)
        of_row[counted] = of_counted
        merged = np.bincount(of_counted, weights[counted] / weights.max())
        points, rounding = frame.to_local(originals)
        rounding *= 1 if dtype == np.float64 else 16
        return cls(points, merged / merged.sum(), rounding, originals, of_row, frame, dtype)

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
        mesh = Mesh(self.originals[knots], simplices, dtype=self.dtype)
        return Density(mesh, to_device(self.log_prob(estimate)[knots], self.dtype))


def _merge_on_line(x: Float[np.ndarray, "n 1"], frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Points that only rounding keeps apart are one."""
    distinct, of_row = distinct_rows(x)
    points, rounding = frame.to_local(distinct)
    is_new = np.append(True, np.diff(points[:, 0]) > 4 * rounding[1:])
    kept = distinct[is_new]
    kept[-1] = distinct[-1]
    return kept, (np.cumsum(is_new) - 1)[of_row]


def _merge_outward(x: Float[np.ndarray, "n d"], frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """This order depends neither on the order of the rows nor on an affine map."""
    distinct, of_row = distinct_rows(x)
    offsets = (distinct - x.mean(0)) @ frame.whitening
    outward = np.argsort((offsets**2).sum(1), kind="stable")
    return distinct[outward], np.argsort(outward)[of_row]
