"""Many log-linear densities on one set of knots, each cut to its own limits."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import fusion_barrier, namespace, with_rank
from jaxj.density.queries.line import place_of_share
from jaxj.mesh.segments import Segments, sums_before
from jaxj.special.integrals import J

Knots = Float[np.ndarray, " knots"]
Values = Float[Any, "*batch knots"]
Place = Float[Any, "..."]
Which = Int[Any, "..."]


def between(knots: Knots, values: Values, lower: Place, upper: Place) -> Segments:
    """Each density's segments, cut to one interval. Those outside it have no length."""
    xp = namespace(values, lower, upper)
    left, right = (with_rank(each.astype(values.dtype), values.ndim) for each in _ends(knots))
    slopes = (values[..., 1:] - values[..., :-1]) / (right - left)
    ends = [xp.clip(xp.asarray(end)[..., None], left, right) for end in (lower, upper)]
    heights = [values[..., :-1] + slopes * (end - left) for end in ends]
    return Segments(*(xp.stack(xp.broadcast_arrays(*pair), -1) for pair in (ends, heights)))


def mass_between(knots: Knots, values: Values, lower: Place, upper: Place) -> Place:
    return fusion_barrier(between(knots, values, lower, upper).masses().sum(-1))


def interpolate(knots: Knots, values: Values, which: Which, at: Place) -> Place:
    """ψ of each point's own density, by its flat index. It is level past the knots."""
    xp = namespace(values, at)
    places = xp.asarray(knots.astype(at.dtype))
    index = _segment_of(places, at)
    share = xp.clip((at - places[index]) / xp.diff(places)[index], 0, 1)
    flat, index = values.reshape(-1), which * len(knots) + index
    return flat[index] * (1 - share) + flat[index + 1] * share


class Pieces(NamedTuple):
    """A table of such densities with their running masses, so that a point costs one J."""

    knots: Float[Any, " knots"]
    values: Float[Any, "count knots"]
    limits: Float[Any, "2 count"]
    masses: Float[Any, "count segments"]
    before: Float[Any, "count segments"]

    @classmethod
    def with_mirror_images(
        cls, knots: Knots, values: Any, masses: Any, lower: Place, upper: Place
    ) -> "Pieces":
        """From arrays whose first two axes are parts and rows. The images follow the rows."""
        xp = namespace(values, lower, upper)
        values, masses = (
            xp.concatenate([each, each[..., ::-1]], 1)
            .reshape(-1, each.shape[-1])
            .astype(lower.dtype)
            for each in (values, masses)
        )
        limits = xp.stack([xp.hstack([lower, -upper]).ravel(), xp.hstack([upper, -lower]).ravel()])
        return cls(
            xp.asarray(knots.astype(lower.dtype)), values, limits, masses, sums_before(masses)
        )

    @property
    def totals(self) -> Float[Any, " count"]:
        return self.before[:, -1] + self.masses[:, -1]

    def lower_tail(self, which: Which, at: Place) -> Place:
        xp = namespace(self, at)
        index = _segment_of(self.knots, at)
        left, right, first, last = self._corners(which, index)
        length = xp.where(at < left, left, xp.where(at > right, right, at)) - left
        reached = first + (last - first) * length / xp.where(right > left, right - left, 1)
        return self.before[which, index] + length * J(xp.stack([first, reached], -1))

    def lower_quantile(self, which: Which, share: Place) -> Place:
        """Of each density by itself, once it is normalized."""
        xp = namespace(self, share)
        wanted = share * self.totals[which]
        index = xp.maximum((self.before[which] < wanted[..., None]).sum(-1) - 1, 0)
        left, right, first, last = self._corners(which, index)
        mass = self.masses[which, index]
        within = xp.minimum((wanted - self.before[which, index]) / xp.where(mass > 0, mass, 1), 1)
        return left + place_of_share(within, last - first) * (right - left)

    def _corners(self, which: Which, index: Which) -> tuple[Place, ...]:
        """The ends of some segments, within their limits, and ψ there."""
        xp = namespace(self, which)
        left, right = self.knots[index], self.knots[index + 1]
        flat, place = self.values.reshape(-1), which * len(self.knots) + index
        slopes = (flat[place + 1] - flat[place]) / (right - left)
        ends = [xp.clip(limit[which], left, right) for limit in self.limits]
        return *ends, *(flat[place] + slopes * (end - left) for end in ends)


def _ends(knots: Knots) -> tuple[Float[np.ndarray, " segments"], Float[np.ndarray, " segments"]]:
    return knots[:-1], knots[1:]


def _segment_of(knots: Float[Any, " knots"], at: Place) -> Which:
    return namespace(knots, at).searchsorted(knots[1:-1], at, side="right")
