"""Estimating the tail that carries a default fit on past its mesh.

Each column's law in it is the sum of two parts. A Student law about as wide as the column stands
for a surprise, and has a fraction of one row. A generalized Pareto law, fitted to each side's last
rows, has the mass that those forecast beyond the mesh. Both fall from the median outward,
or from zero where the rows end on an atom there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import log_sum_exp
from jaxj.data.bounds import Bounds
from jaxj.density.tail import Tail
from jaxj.mesh import Mesh
from jaxj.penalized.domain.axis import Axis
from jaxj.penalized.domain.statistics import Zero
from jaxj.penalized.penalties.reference import TAIL_ROWS
from jaxj.special.integrals import log_J
from jaxj.statistics.groups import Groups
from jaxj.statistics.pareto import Pareto

# The weight of the Student law, in rows. More costs every ordinary row, and less makes a stray one
# dearer.
SURPRISE_ROWS = 0.5
# Where the rows end on an atom at zero, the tail has at most this within their last digit past it.
# With none, a zero that arithmetic has moved would be all but impossible.
ROWS_PAST_ZERO = 0.5
# The Pareto law is fitted to this share of the rows, or to so many times √n if that is fewer. More
# reach into the body, and fewer leave its shape to chance.
EXCESS_SHARE = 0.2
EXCESS_ROOTS = 3.0
# The prior mean of that shape. With no prior, a few rows often get a tail that has no mean.
TYPICAL_SHAPE = 0.5
# Its hazard at the mesh's edge, times the distance there, past which it is brief and is cut down.
# For a power law that product is the exponent.
FORECAST_HAZARD = 4.0
# It is followed until it expects this many rows further out: a return period of 20 samples.
FORECAST_ROWS = 0.05

Knots = Float[np.ndarray, " knots"]

_DEGREES = 3  # of the Student law: the fewest that leave a variance
_HALF_STUDENT = 3**0.5 * np.pi / 4  # its mass on one side, over its height and its scale
_NEAR = 64  # knots on each side, to a thousand times the mesh's reach
_FAR = np.array([4.0, 16, 64, 256, 1500])  # more, in the log of the distance. float64 spans 1,420
_MOST_UNSEEN = 3  # rows expected where none are, which chance allows once in twenty samples
_MOST_EXCESSES = 400  # a thinned part of them is enough for two parameters


def tail_for(
    points: Groups, size: float, bounds: Bounds, mesh: Mesh, zeros: Sequence[Zero | None]
) -> Tail | None:
    """None if every side has a bound."""
    if np.isfinite(bounds.limits).all():
        return None
    vertices = mesh.chart.vertices()
    edges = np.array([vertices.min(0), vertices.max(0)])
    limits = np.where(np.isfinite(bounds.limits), edges, bounds.limits)
    size = round(size, 6)  # or the last digit of a sum of weights could move a threshold
    columns = [
        _Column.flat(limits[:, k])
        if bounds.periodic[k]
        else _Column.of(Axis.of(x, points.shares), size, limits[:, k], edges[:, k], zeros[k])
        for k, x in enumerate(points.means.T)
    ]
    forecasts = [np.exp(_log_mass(each.knots, each.forecast)) for each in columns]
    weight = SURPRISE_ROWS / size + max(forecasts)
    values = []
    for (_, _, knots, surprise, forecast), mass in zip(columns, forecasts, strict=True):
        rest = surprise - _log_mass(knots, surprise) + np.log(weight - mass)
        logs = np.logaddexp(rest, forecast)
        values.append(logs - _log_mass(knots, logs))
    centres, scales, knots = (np.array([each[part] for each in columns]) for part in range(3))
    return Tail(np.array(np.log(weight)), limits, centres, scales, knots, np.array(values))


class _Column(NamedTuple):
    """The two parts as log-densities of u, as `Tail` has it. The first is up to a constant."""

    centre: float
    scale: float
    knots: Knots
    surprise: Knots
    forecast: Knots

    @classmethod
    def flat(cls, limits: Float[np.ndarray, " 2"]) -> "_Column":
        knots = np.log(2) * np.linspace(-1, 1, 2 * (_NEAR + len(_FAR)) - 1)
        return cls(limits.mean(), np.ptp(limits) / 2, knots, abs(knots), knots - np.inf)

    @classmethod
    def of(
        cls,
        axis: Axis,
        size: float,
        limits: Float[np.ndarray, " 2"],
        edges: Float[np.ndarray, " 2"],
        zero: Zero | None,
    ) -> "_Column":
        least = 1e-6 * (np.ptp(axis.quantiles(0.1, 0.9)) or np.ptp(edges))
        centre = float(np.clip(axis.quantiles(0.5)[0], edges[0] + least, edges[1] - least))
        if zero is not None and not (limits == 0).any():
            centre, least = 0.0, zero.last_digit / 4
        else:
            zero = None
        outward = [
            Axis(centre - axis.values[::-1], axis.weights[::-1]),
            Axis(axis.values - centre, axis.weights),
        ]
        spreads = [max(_spread(side), least) for side in outward]
        scale = min(spreads)
        sides = []
        for k, side in enumerate(outward):
            edge, limit = abs(edges[k] - centre), abs(limits[k] - centre)
            u = _knots(max(edge, spreads[k]) / scale, limit / scale)
            distances = scale * np.expm1(u[:_NEAR] if np.isinf(limit) else u)
            surprise = _student(distances / spreads[k])
            forecast = np.full(len(distances), -np.inf)
            if np.isinf(limit) and side.values[-1] > 0:
                forecast = _forecast(side, size, edge, distances)
            if zero is not None:
                height = min(ROWS_PAST_ZERO / size / (_HALF_STUDENT * least), zero.height)
                forecast = np.logaddexp(forecast, np.log(height) + _student(distances / least))
            sides.append((u, _of_u(surprise, u), _of_u(forecast, u) + np.log(scale)))
        below, above = np.array(sides)
        below[0] *= -1
        centres = np.maximum(below[:, :1], above[:, :1])
        return cls(centre, scale, *np.hstack([below[:, :0:-1], centres, above[:, 1:]]))


def _student(scores: Float[np.ndarray, " near"]) -> Float[np.ndarray, " near"]:
    """The log-density, less that at the centre."""
    return -(_DEGREES + 1) / 2 * np.log1p(scores**2 / _DEGREES)


def _spread(side: Axis) -> float:
    """The root mean square of the distances on one side, which are the positive ones."""
    distances = side.values.clip(0)
    unit = distances[-1] or 1.0  # kept apart, since its square may overflow
    return float(unit * (2 * side.weights @ (distances / unit) ** 2) ** 0.5)


def _knots(edge: float, limit: float) -> Knots:
    """From the centre outward. The edge and the limit are in units of the scale."""
    if np.isfinite(limit):
        return np.linspace(0, np.log1p(limit), _NEAR + len(_FAR))
    near = np.linspace(0, np.log1p(1e3 * edge), _NEAR)
    return np.append(near, near[-1] + _FAR)


def _of_u(logs: Float[np.ndarray, " near"], u: Knots) -> Knots:
    """From a log-density of the distance. At any further knots it falls as the Student law does."""
    near, far = u[: len(logs)], u[len(logs) :]
    return np.append(logs + near, logs[-1] + near[-1] - _DEGREES * (far - near[-1]))


def _forecast(
    side: Axis, size: float, edge: float, distances: Float[np.ndarray, " near"]
) -> Float[np.ndarray, " near"]:
    """The log-density of a new row at these distances past the edge, and level within it."""
    if (found := _pareto(side, size)) is None:
        return np.full(len(distances), -np.inf)
    law, threshold, log_share = found
    beyond = np.append(edge, np.maximum(distances, edge)) - threshold
    log_sf, logs = (log_share + each(beyond) for each in (law.log_sf, law.log_prob))
    # Where the rows stop short it is high and brief, and to carry that level inward would be dear.
    excess = logs[0] - log_sf[0] + np.log(edge / FORECAST_HAZARD) if logs[0] > -np.inf else 0
    logs = np.minimum(logs[1:], logs[0] - 2 * max(excess, 0))
    # Past where the rows can say anything it falls as the Student law does, and keeps a variance.
    is_unseen = (log_sf[1:] < np.log(FORECAST_ROWS / size)) & (distances >= edge)
    last = np.append(is_unseen[:-1], True).argmax()
    fall = (_DEGREES + 1) * np.log(np.maximum(distances / distances[last], 1))
    return np.minimum(logs, np.where(fall > 0, logs[last] - fall, np.inf))


def _pareto(side: Axis, size: float) -> tuple[Pareto, float, float] | None:
    """The law of the excesses, their threshold and the log of their share, if there are any.

    The threshold rises while the law expects several rows past the last, as an atom can make it do.
    """
    found = None
    share = min(EXCESS_SHARE, EXCESS_ROOTS / size**0.5)
    while found is None or share * size >= TAIL_ROWS:
        (threshold,) = side.quantiles(1 - share)
        is_past = side.values > threshold
        if np.count_nonzero(is_past) < 2:
            break
        shares = side.weights[is_past] / side.weights[is_past].sum()
        shares, rows, _ = Groups(shares, side.values[is_past, None]).thinned(_MOST_EXCESSES)
        law = Pareto.of(rows[:, 0] - threshold, shares, share * size, TYPICAL_SHAPE)
        (log_unseen,) = np.log(share * size) + law.log_sf(side.values[-1:] - threshold)
        surplus = max(log_unseen - np.log(_MOST_UNSEEN), 0)
        found = law, threshold, np.log(share) - surplus
        if not surplus:
            break
        share /= 2
    return found


def _log_mass(knots: Knots, logs: Knots) -> float:
    ends = np.column_stack([logs[:-1], logs[1:]]).clip(-1e5)
    return float(log_sum_exp(np.log(np.diff(knots)) + log_J(ends)))
