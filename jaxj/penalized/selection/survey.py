"""A first look at a sample, from which its mesh and its penalty are made."""

from typing import NamedTuple

import numpy as np

from jaxj.data.cells import Scatter
from jaxj.data.sample import Sample
from jaxj.data.ties import Ties
from jaxj.geometry.whitening import Ellipsoid
from jaxj.penalized.selection.pilot import Pilot, thin

_MAX_POINTS = 16384


class Survey(NamedTuple):
    """The pilot mixture is in the whitened coordinates of `ellipsoid`."""

    sample: Sample
    ties: Ties
    size: float
    scatter: Scatter
    ellipsoid: Ellipsoid
    pilot: Pilot

    @classmethod
    def of(cls, sample: Sample, ties: Ties, size: float) -> "Survey":
        scatter = Scatter.of(ties, sample.bounds)
        points, weights = thin(scatter.points, scatter.weights, _MAX_POINTS)
        ellipsoid = Ellipsoid.robust(points, weights, size)
        if not (
            ellipsoid.colouring.diagonal() > 1e-12 * sample.ellipsoid.colouring.diagonal()
        ).all():
            ellipsoid = sample.ellipsoid  # the few rows that span the space were thinned away
        pilot = Pilot.of(ellipsoid.whiten(points), weights, size)
        return cls(sample, ties, size, scatter, ellipsoid, pilot)

    def typical_cluster(self) -> Ellipsoid:
        colouring = np.linalg.cholesky(self.pilot.pooled()).T @ self.ellipsoid.colouring
        return Ellipsoid(self.ellipsoid.centre, colouring)
