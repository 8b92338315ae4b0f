"""How the survival curve and the hazard on a line follow small changes in ψ: the delta method.

The log of the mass below a point moves by the mean change in ψ below it, and likewise above. Within
one segment those are combinations of four numbers: the mean change before the segment, the changes
at its ends, and the mean change after it.
"""

from typing import Any

from jaxtyping import Float, Int

from jaxj.backend.arrays import namespace
from jaxj.mesh.segments import Segments, sums_before
from jaxj.special.integrals import first_derivatives

Index = Int[Any, " n"]
Offsets = Float[Any, " n"]
Weights = Float[Any, "n 4"]


def by_segment(segments: Segments, changes: Segments) -> Float[Any, "segments 4 k"]:
    """The four numbers, for a batch of k changes."""
    before = _mean_before(segments, changes)
    after = _mean_before(segments.mirrored(), changes.mirrored())[:, ::-1]
    parts = [before, changes.values[..., 0], changes.values[..., 1], after]
    return namespace(segments).stack(parts).transpose(2, 0, 1)


def weights_at(segments: Segments, t: Offsets, is_hazard: bool) -> tuple[Index, Weights]:
    """Each point's segment, and the weights of its four numbers in the change of the log hazard,
    or else of the log odds of lying below the point."""
    index, part = segments.cut_at(t)
    place = part.ends[:, 1]
    at_the_point, below = _up_to(segments, index, place)
    _, above = _up_to(segments.mirrored(), len(segments.ends) - 1 - index, -place)
    return index, (at_the_point if is_hazard else below) - above[:, ::-1]


def _up_to(segments: Segments, index: Index, t: Offsets) -> tuple[Weights, Weights]:
    """The weights of the change at points in these segments, and of its mean below them."""
    xp = namespace(segments, t)
    left, right = segments.ends[index].T
    first, last = segments.values[index].T
    along = (t - left) / (right - left)
    part = xp.stack([first, first + along * (last - first)], 1)
    of_end, of_point = ((t - left)[:, None] * first_derivatives(part)).T
    before = sums_before(segments.masses())[index]
    zero = xp.zeros_like(along)
    at_the_point = xp.stack([zero, 1 - along, along, zero], 1)
    masses = xp.stack([before, of_end, zero, zero], 1) + of_point[:, None] * at_the_point
    total = masses.sum(1, keepdims=True)
    return at_the_point, xp.where(total > 0, masses / xp.where(total > 0, total, 1), at_the_point)


def _mean_before(segments: Segments, changes: Segments) -> Float[Any, "k segments"]:
    xp = namespace(segments, changes)
    corners = segments.lengths()[:, None] * first_derivatives(segments.values)
    masses = sums_before(corners.sum(1))
    totals = sums_before((corners[None] * changes.values).sum(2))
    return totals / xp.where(masses > 0, masses, 1)[None]
