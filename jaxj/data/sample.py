"""A user's data are checked here, once, and become a `Sample` that others only read.

Its sums are in float64 on every device. The mesh is laid out from them by discrete choices, which
float32's rounding would now and then tip another way.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.data import faults
from jaxj.data.bounds import Bounds
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Chunk, Rows, Tally, reduce_in_float64
from jaxj.data.table import Table
from jaxj.data.weights import WeightSums
from jaxj.geometry import checks
from jaxj.space.names import column_name
from jaxj.statistics.ellipsoid import Ellipsoid, Moments

_Frame = tuple[Float[Any, " d"], Float[Any, "d d"]]  # a centre and a whitening


class Sample(NamedTuple):
    """Finite rows that span their space, with usable weights.

    Attributes:
        rows: The points, where the user had them.
        weight_sums: What the weights say of the sample's size.
        box: The least and the greatest value of each column, among rows of positive weight.
        ellipsoid: The weighted mean and covariance.
        bounds: The limits that the user gave.
        names: The columns' names, if they had any.
        boxes: As in a `Table`, and so are the `others`.
        others: If there are any, the box and the ellipsoid are rough ones, from the rows' ends.
    """

    rows: Rows
    weight_sums: WeightSums
    box: Float[np.ndarray, "2 d"]
    ellipsoid: Ellipsoid
    bounds: Bounds
    names: tuple[str, ...] | None
    boxes: Boxes | None = None
    others: Boxes | None = None

    @classmethod
    def of(
        cls,
        rows: Rows,
        bounds: Bounds | None = None,
        names: tuple[str, ...] | None = None,
        spans: bool = True,
    ) -> "Sample":
        """Raises an error that names the first thing wrong with the rows, which are concrete.

        On a network or a surface they need not span their space, and then the ellipsoid is a ball.
        """
        if spans:
            checks.check_orientation(rows.x.shape, "x")
        bounds = bounds or Bounds.of(None, False, rows.x.shape[1])
        rows = rows._replace(x=bounds.wrap(rows.x))
        tally = reduce_in_float64(_check_and_sum, rows, bounds.limits.astype(rows.x.dtype))
        counts, weight_sums = tally.sums
        firsts, negated_lower, upper = tally.maxima
        outside = "x is outside bounds in {}. Drop those rows, or widen the bounds."
        faults.raise_first(counts, firsts, len(rows.x), outside)
        weight_sums.check()
        box = np.stack([-negated_lower, upper])
        weight_sums.check_size()
        ellipsoid = _mean_and_covariance(rows, box) if spans else _ball(box)
        return cls(rows, weight_sums, box, ellipsoid, bounds, names)

    @classmethod
    def of_table(
        cls, table: Table, bounds: Bounds | None, names: tuple[str, ...] | None, spans: bool = True
    ) -> "Sample":
        """The same for rows of any kind. Only boxes need the bounds."""
        points, boxes, others = table
        if boxes is None:
            return cls.of(points, bounds, names, spans)
        assert bounds is not None
        if spans:
            boxes.check_informative()
        with np.errstate(all="ignore"):
            box = np.where(
                bounds.periodic, bounds.limits, boxes.finite_range().clip(*bounds.limits)
            )
            centre, spread = boxes.centre_and_spread()
        ellipsoid = Ellipsoid(centre, np.diag(spread)) if spans else _ball(bounds.limits)
        return cls(points, boxes.weight_sums(), box, ellipsoid, bounds, names, boxes, others)

    @property
    def table(self) -> Table:
        return Table(self.rows, self.boxes, self.others)

    @property
    def dim(self) -> int:
        return self.rows.x.shape[1]

    @property
    def size(self) -> float:
        """The sample size by the weights alone, with no regard to ties."""
        return float(self.weight_sums.sample_size())

    def column_name(self, axis: int) -> str:
        return column_name(axis, self.names)

    def extent(self, ellipsoid: Ellipsoid) -> Float[np.ndarray, "2 d"]:
        """The box around the rows and the centre, in an ellipsoid's whitened coordinates."""
        negated_lower, upper = reduce_in_float64(_extent, self.rows, _frame(ellipsoid)).maxima
        return np.stack([-negated_lower, upper])


def _check_and_sum(xp: Any, chunk: Chunk, limits: Float[Any, "2 d"]) -> Tally:
    columns = chunk.columns()
    counted = (chunk.weights > 0)[None]
    outside = ((columns < limits[0][:, None]) | (columns > limits[1][:, None])).any(0)
    counts, firsts = faults.find(xp, chunk, outside)
    least = float(np.finfo(columns.dtype).min)
    ends = [xp.where(counted, side, least).max(1) for side in (-columns, columns)]
    return Tally((counts, WeightSums.of(xp, chunk.weights.astype(float))), (firsts, *ends))


def _frame(ellipsoid: Ellipsoid) -> _Frame:
    return ellipsoid.centre, ellipsoid.whitening


def _whiten(xp: Any, chunk: Chunk, frame: _Frame) -> Float[Any, "d rows"]:
    """The rows as columns, with zeros for those of no weight."""
    centre, whitening = frame
    centred = chunk.columns() - centre[:, None]
    centred = xp.where((chunk.weights > 0)[None], centred, 0)
    return sum(row[:, None] * part[None] for row, part in zip(whitening, centred, strict=True))


def _extent(xp: Any, chunk: Chunk, frame: _Frame) -> Tally:
    z = _whiten(xp, chunk, frame)
    return Tally((), xp.stack([-z.min(1), z.max(1)]))


def _moments(xp: Any, chunk: Chunk, frame: _Frame) -> Tally:
    z = _whiten(xp, chunk, frame)
    weighted = z * chunk.weights[None]
    return Tally(
        (chunk.weights.sum(dtype=float), weighted.sum(1), (weighted[:, None] * z[None]).sum(2))
    )


def _ball(box: Float[np.ndarray, "2 d"]) -> Ellipsoid:
    width = np.ptp(box, axis=0).max()
    if width == 0:
        raise ValueError("x has only one distinct point, so it has no density. Supply more.")
    return Ellipsoid(box.mean(0), width / 12**0.5 * np.eye(box.shape[1]))


def _mean_and_covariance(rows: Rows, box: Float[np.ndarray, "2 d"]) -> Ellipsoid:
    """Raises an error if the sample lies in a hyperplane."""
    checks.check_full_rank(np.diag(box[1] - box[0]), np.zeros(box.shape[1]), "x")

    def moments(ellipsoid: Ellipsoid) -> Moments:
        total, first, second = reduce_in_float64(_moments, rows, _frame(ellipsoid)).sums
        return Moments(first / total, second / total, float(np.finfo(float).eps))

    ellipsoid = Ellipsoid.from_moments(moments, *box)
    rounding = checks.rounding_of(ellipsoid.centre, ellipsoid.colouring, rows.x.dtype)
    checks.check_full_rank(ellipsoid.colouring, rounding, "x")
    return ellipsoid
