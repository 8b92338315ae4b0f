"""The statistics of a sample, from which its mesh is made."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj.data.boxes import EVERYWHERE
from jaxj.data.sample import Sample
from jaxj.mesh.capacity import padded
from jaxj.penalized.domain.imputation import GUIDES, Imputation
from jaxj.recording.columns import Column
from jaxj.recording.recording import Recording
from jaxj.statistics import gaussian_mixture
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.gaussian_mixture import PILOT_GROUPS, GaussianMixture
from jaxj.statistics.groups import Groups


class Zero(NamedTuple):
    """An atom at zero: the density in its cell, and the column's least step."""

    height: float
    last_digit: float


class SampleStatistics(NamedTuple):
    """What a mesh is made from.

    Attributes:
        sample: The rows.
        recording: Their ties.
        size: How many independent observations they are worth.
        points: The rows, with those that are rounded or censored filling their cells or boxes.
        widths: Those of each point's cell, if any has one.
        is_atom: Whether each point's row is an atom, if any can be.
        imputation: The last of the points, which stand for boxes, if there are any.
    """

    sample: Sample
    recording: Recording
    size: float
    points: Groups
    widths: Float[np.ndarray, "n d"] | None = None
    is_atom: Bool[np.ndarray, " n"] | None = None
    imputation: Imputation | None = None

    @classmethod
    def of(cls, sample: Sample, recording: Recording, size: float) -> "SampleStatistics":
        statistics = cls._of_points(sample, recording, size)
        if sample.others is None:
            return statistics
        shares, points, _ = statistics.points
        shares = shares * (recording.sketch.weights.sum() / sample.weight_sums.total)
        imputation = Imputation.of(
            sample, recording.boxes or sample.others, Groups(shares, points), size
        )
        more, imputed, _ = imputation.points
        widths, is_atom = (
            None if part is None else padded(part, len(shares) + len(more))
            for part in (statistics.widths, statistics.is_atom)
        )
        every = Groups(np.append(shares, more), np.vstack([points, imputed]))
        return cls(sample, recording, size, every, widths, is_atom, imputation)

    @classmethod
    def _of_points(cls, sample: Sample, recording: Recording, size: float) -> "SampleStatistics":
        sketch = recording.sketch
        shares = sketch.weights / sketch.weights.sum()
        cells = recording.cells
        if cells is None:
            is_atom = None if recording.columns else recording.are_atoms()
            return cls(sample, recording, size, Groups(shares, sketch.points), None, is_atom)
        nodes = sample.bounds.wrap(cells.nodes())
        lower, upper = sample.bounds.limits
        rule = cells.rule(((lower <= nodes) & (nodes <= upper)).all(1))
        weights = (shares[cells.row] * cells.shares)[cells.cell] * rule
        kept = weights > 0
        cell = cells.cell[kept]
        points = Groups(weights[kept], nodes[kept])
        is_atom = recording.are_atoms()[cells.row[cell]]
        return cls(sample, recording, size, points, cells.widths()[cell], is_atom)

    @property
    def room(self) -> Float[np.ndarray, "2 d"]:
        """As in an `Imputation`."""
        return (
            np.tile(EVERYWHERE, self.sample.dim)
            if self.imputation is None
            else self.imputation.room
        )

    def observed(self) -> "SampleStatistics":
        """Without the points in any room past the last finite ends, which say nothing of detail."""
        if np.isinf(self.room).all():
            return self
        lower, upper = np.where(np.isinf(self.room), self.room, self.sample.box)
        shares, points, _ = self.points
        is_inside = ((lower <= points) & (points <= upper)).all(1)
        size = max(min(self.size * shares[is_inside].sum(), is_inside.sum()), 2)
        shares = np.append(shares[is_inside], [1 / self.size] * 2)
        inside = Groups(shares / shares.sum(), np.vstack([points[is_inside], self.sample.box]))
        return SampleStatistics(self.sample, self.recording, size, inside)

    @property
    def is_sharp(self) -> Bool[np.ndarray, "2 d"]:
        """Whether the rows end on an atom, on each side of each column."""
        columns = self.recording.columns
        are_last = np.transpose([each.values[[0, -1]] for each in columns]) == self.sample.box
        return np.transpose([column.is_sharp for column in columns]) & are_last

    def zeros(self) -> list[Zero | None]:
        """For each column, the atom at zero on which it ends, if there is one."""
        ends_on_zero = (self.is_sharp & (self.sample.box == 0)).any(0)
        return [
            _zero_of(column) if is_so else None
            for column, is_so in zip(self.recording.columns, ends_on_zero, strict=True)
        ]


def _zero_of(column: Column) -> Zero:
    (index,) = np.flatnonzero(column.values == 0)
    share = column.counts[index] / column.counts.sum()
    return Zero(share / column.layers[0].widths[index], column.last_digit)


class Clusters(NamedTuple):
    """A pilot mixture, in the whitened coordinates of `ellipsoid`. It shapes a mesh above one
    dimension."""

    ellipsoid: Ellipsoid
    pilot: GaussianMixture

    @classmethod
    def of(cls, statistics: SampleStatistics) -> "Clusters":
        plain = statistics.sample.ellipsoid
        some = statistics.points.thinned(GUIDES)
        robust = Ellipsoid.robust(plain.whiten_groups(some), statistics.size)
        centre = plain.centre + robust.centre @ plain.colouring
        ellipsoid = Ellipsoid(centre, robust.colouring @ plain.colouring)
        if not (robust.colouring.diagonal() > 1e-12).all():
            ellipsoid = plain  # the few rows that span the space were thinned away
        white = ellipsoid.whiten_groups(some)
        size = np.float64(statistics.size)
        return cls(ellipsoid, gaussian_mixture.pilot(white, size, PILOT_GROUPS[0]))

    def typical(self) -> Ellipsoid:
        colouring = np.linalg.cholesky(self.pilot.pooled_covariance()).T @ self.ellipsoid.colouring
        return Ellipsoid(self.ellipsoid.centre, colouring)

    def guides(self, points: Groups) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
        """Some of the points, and as many draws from the pilot, which fill the gaps between them.
        Each is weighted by how fine the detail around it is."""
        pilot = self.pilot
        count = GUIDES
        shares, some, _ = points.thinned(count)
        noise = np.random.default_rng(0).normal(size=(count, some.shape[1]))
        chosen = np.searchsorted(np.cumsum(pilot.shares), (np.arange(count) + 0.5) / count)
        factors = np.linalg.cholesky(pilot.covariances)
        draws = pilot.means[chosen] + np.einsum("nij,nj->ni", factors[chosen], noise)
        z = np.vstack([self.ellipsoid.whiten(some), draws])
        log_scales = pilot.log_scales @ pilot.responsibilities(z)
        weights = np.append(shares, np.full(count, 1 / count)) * np.exp(-2 * log_scales)
        return self.ellipsoid.centre + z @ self.ellipsoid.colouring, weights
