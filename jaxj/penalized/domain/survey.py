"""A first look at a sample, from which its mesh is made."""

from typing import NamedTuple

import numpy as np

from jaxj import _tuning as tuning
from jaxj.data.sample import Sample
from jaxj.recording.recording import Recording
from jaxj.statistics import gaussian_mixture
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.gaussian_mixture import GaussianMixture
from jaxj.statistics.groups import Groups


class Survey(NamedTuple):
    """In `points`, rounded rows fill their cells. The pilot is whitened by `ellipsoid`."""

    sample: Sample
    recording: Recording
    size: float
    points: Groups
    ellipsoid: Ellipsoid
    pilot: GaussianMixture

    @classmethod
    def of(cls, sample: Sample, recording: Recording, size: float) -> "Survey":
        points = _spread_rows(sample, recording)
        plain = sample.ellipsoid
        some = points.thinned(4 * tuning.GUIDES)
        robust = Ellipsoid.robust(plain.whiten_groups(some), size)
        centre = plain.centre + robust.centre @ plain.colouring
        ellipsoid = Ellipsoid(centre, robust.colouring @ plain.colouring)
        if not (robust.colouring.diagonal() > 1e-12).all():
            ellipsoid = plain  # the few rows that span the space were thinned away
        pilot = gaussian_mixture.pilot(ellipsoid.whiten_groups(some), np.float64(size))
        return cls(sample, recording, size, points, ellipsoid, pilot)

    def typical_cluster(self) -> Ellipsoid:
        colouring = np.linalg.cholesky(self.pilot.pooled_covariance()).T @ self.ellipsoid.colouring
        return Ellipsoid(self.ellipsoid.centre, colouring)


def _spread_rows(sample: Sample, recording: Recording) -> Groups:
    sketch = recording.sketch
    shares = sketch.weights / sketch.weights.sum()
    cells = recording.cells
    if cells is None:
        return Groups(shares, sketch.points)
    nodes = sample.bounds.wrap(cells.nodes())
    lower, upper = sample.bounds.limits
    rule = cells.rule(((lower <= nodes) & (nodes <= upper)).all(1))
    weights = (shares[cells.row] * cells.shares)[cells.cell] * rule
    return Groups(weights[weights > 0], nodes[weights > 0])
