"""`hdr_level` for other laws, by simplices on which their log-density is nearly linear.

The pieces need not meet facet to facet, since each is integrated on its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import AnyArray, is_traced
from jaxj.density.density import Density
from jaxj.density.mesh_law import parts_in_float64
from jaxj.density.queries.projection import Projection
from jaxj.density.queries.regions import as_pieces
from jaxj.mesh import integrals
from jaxj.special.integrals import J

_MOST_PIECES = 100_000
_GOOD_ENOUGH = 1e-5  # the mean error in the log-density
_SPLIT_SHARE = 0.3  # of the pieces, in each round
_NUDGE = 1e-4  # a corner is read this far toward the centre, on its own side of any jump

LogProb = Callable[[Float[np.ndarray, "... d"]], AnyArray]


class _Pieces(NamedTuple):
    corners: Float[np.ndarray, "pieces corners d"]
    heights: Float[np.ndarray, "pieces corners"]  # whose J is each piece's probability
    logs: Float[np.ndarray, "pieces corners"]  # the law's log-density at the corners
    worst_edge: Int[np.ndarray, "pieces 2"]
    error: Float[np.ndarray, " pieces"]  # at that edge's middle, times the probability

    @classmethod
    def of(cls, corners: np.ndarray, heights: np.ndarray, log_prob: LogProb) -> "_Pieces":
        count = corners.shape[1]
        edges = np.transpose(np.triu_indices(count, 1))
        inner = corners + _NUDGE * (corners.mean(1, keepdims=True) - corners)
        points = np.hstack([inner, inner[:, edges].mean(2)])
        logs, middles = np.hsplit(np.asarray(log_prob(points), float), [count])
        # Rounding may put the corner of a sliver outside every component.
        logs = np.maximum(logs, logs.max(1, keepdims=True).clip(-1e3) - 50)
        errors = np.minimum(abs(middles - logs[:, edges].mean(2)), 1)
        return cls(corners, heights, logs, edges[errors.argmax(1)], J(heights) * errors.max(1))

    def halves(self, chosen: Int[np.ndarray, " k"], log_prob: LogProb) -> "_Pieces":
        ends = self.worst_edge[chosen]

        def halve(at_corners: np.ndarray) -> np.ndarray:
            middles = at_corners[chosen[:, None], ends].mean(1)
            both = np.stack([at_corners[chosen]] * 2)
            both[[[0], [1]], np.arange(len(chosen)), ends.T] = middles
            return np.concatenate(both)

        return _Pieces.of(halve(self.corners), halve(self.heights) - np.log(2), log_prob)


def of_mixture(
    components: Sequence[Density], proportions: AnyArray, log_prob: LogProb, mass: AnyArray
) -> Float[np.ndarray, "*batch"]:
    """Each component's simplices are halved where the mixture's log-density bends the most."""
    _require_concrete(components, proportions, mass)
    corners, heights, points, log_masses = [], [], [], []
    for component, share in zip(components, np.asarray(proportions, float), strict=True):
        chart, values, tail = parts_in_float64(component)
        if tail is not None:
            offsets, logs = tail.rule()
            points.append(chart.frame.origin + offsets)
            log_masses.append(logs + np.log(share))
            values = values + tail.log_shares[0]
        corners.append(chart.vertices()[chart.simplices])
        heights.append(integrals.corner_heights(chart, values) + np.log(share))
    pieces = _Pieces.of(np.concatenate(corners), np.concatenate(heights), log_prob)
    while pieces.error.sum() > _GOOD_ENOUGH and len(pieces.error) < _MOST_PIECES:
        kept, chosen = np.split(
            np.argsort(pieces.error), [int((1 - _SPLIT_SHARE) * len(pieces.error))]
        )
        pairs: Any = zip(pieces, pieces.halves(chosen, log_prob), strict=True)
        pieces = _Pieces(*(np.concatenate([old[kept], new]) for old, new in pairs))
    if not points:
        return _levels(pieces.heights, pieces.logs, mass)
    x = np.concatenate(points)
    of_tails = as_pieces(np.concatenate(log_masses), np.asarray(log_prob(x), float), x.shape[1])
    pairs = zip((pieces.heights, pieces.logs), of_tails, strict=True)
    all_heights, all_logs = (np.concatenate(pair) for pair in pairs)
    return np.where(mass == 1, 0, _levels(all_heights, all_logs, mass))


def of_blurred_line(
    density: Density, deviation: AnyArray, log_prob: LogProb, mass: AnyArray
) -> Float[np.ndarray, "*batch"]:
    """Further than a few deviations from every vertex, the blurred log-density is straight."""
    _require_concrete(density, deviation, mass)
    step = float(deviation) / 128
    knots = density.mesh.chart.vertices()[:, 0]
    nearest = np.unique(np.round((knots - knots[0]) / step))
    t = knots[0] + step * np.unique(nearest[:, None] + np.arange(-1024, 1025))
    logs = np.asarray(log_prob(t[:, None]), float)
    ends = np.column_stack([logs[:-1], logs[1:]])
    return _levels(ends + np.log(np.diff(t))[:, None], ends, mass)


def _levels(
    heights: Float[np.ndarray, "pieces k"], logs: Float[np.ndarray, "pieces k"], mass: AnyArray
) -> Float[np.ndarray, "*batch"]:
    depth = Projection(heights - np.log(J(heights).sum()), (-logs,))
    with np.errstate(all="ignore"):
        return np.exp(-depth.icdf(np.asarray(mass, float).ravel())).reshape(mass.shape)


def _require_concrete(*trees: object) -> None:
    if is_traced(trees):
        raise TypeError(
            "hdr_level of a mixture or a smoothed density chooses its own pieces, so it cannot be "
            "traced. Call it outside jit, vmap and grad."
        )
