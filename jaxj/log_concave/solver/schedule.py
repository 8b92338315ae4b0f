"""How far each round moves the heights, and when the rounds are over."""

import numpy as np
from jaxtyping import Float

from jaxj.log_concave.solver.first_order import LEAST_TOL

_FEW_STEPS = 10
_MANY_STEPS = 20
_CHEAP_HULL = 500  # points, above two dimensions
_CLOSING = 20  # the gain, in tolerances, below which a fit is near its end
_DECAY = 3  # of the rate, from a round's first step to its last
_MAX_RATE = 0.03
_SLOW = 6  # rounds
_MOMENTUM = 0.5
# A round can stall by steps too short or too long. So once the gains are small, rounds take
# turns to assume that these many tolerances are left.
_ASSUMED = 1, 0.05


class Schedule:
    """The gains so far, and what follows from them.

    Args:
        count: The number of points.
        dim: Their dimension.
        rounds_to_try_all: How many rounds it takes for each point to have been a member.
        tol: The shortfall to accept.
        is_smooth: Whether nearly every point is a knot, which leaves the loss few corners.
        likelihood: That of the first fit.
        gain: A guess at what the first round could gain.
    """

    def __init__(
        self,
        count: int,
        dim: int,
        rounds_to_try_all: float,
        tol: float,
        is_smooth: bool,
        likelihood: float,
        gain: float,
    ) -> None:
        self.gain = gain
        self._count = count
        self._is_planar = dim == 2
        self._rounds_to_try_all = rounds_to_try_all
        self._tol = tol
        self._is_smooth = is_smooth
        self._history = [likelihood]
        self._rate = 0.0

    @property
    def rounds(self) -> int:
        return len(self._history) - 1

    @property
    def momentum(self) -> float:
        """The share of the last round's move to carry on with.

        A slow fit has a crease that forms or shifts only a little in each round.
        """
        return _MOMENTUM if self.rounds >= _SLOW else 0

    def record(self, gain: float, best_likelihood: float) -> None:
        self.gain = gain
        self._history.append(best_likelihood)

    def next_rates(self) -> Float[np.ndarray, " steps"]:
        """Heights that are off by δ cost about δ²/2 in likelihood, so the rate follows √gain."""
        # In the plane most points lie on flat pieces, whose triangulation long steps only scramble.
        boldness = 0.04 if self._is_planar else 0.1
        assumed = _ASSUMED[self.rounds % len(_ASSUMED)] * self._tol
        wanted = boldness * max(self.gain, assumed, 1e-12) ** 0.5
        self._rate = min(_MAX_RATE, max(self._rate / 3, wanted))
        return np.geomspace(self._rate, self._rate / _DECAY, self._steps())

    def _steps(self) -> int:
        """Longer runs of Adam escape more stalls, which matters near the end of a tight fit."""
        if self._is_planar:
            is_thorough = self._tol < LEAST_TOL and self.gain < _CLOSING * self._tol
        else:
            is_thorough = self._count <= _CHEAP_HULL
        return _MANY_STEPS if is_thorough else _FEW_STEPS

    def shortfall(self) -> float:
        """An estimate: twice the gain of the last third of the rounds, and of at least two.

        The fewer of the points a round can try, the more rounds it takes to halve the shortfall. A
        run that has been long has a slow tail too.
        Where each tries most of them and the gains are collapsing, the last gain is enough, unless
        that could be a stall. A smooth loss has none, and in the plane they come late.
        """
        history = self._history
        window = max(2, len(history) // 3)
        if len(history) <= window:
            return np.inf
        previous, last = np.diff(history[-3:])
        if self._rounds_to_try_all <= 5 and last > 0:
            if self._is_smooth and 5 * last <= previous:
                return 3 * last
            if self._is_planar and self._tol >= LEAST_TOL and 2 * last <= previous:
                return 1.25 * last
        halving = self._rounds_to_try_all**0.5 / 1.5
        return (history[-1] - history[-1 - window]) * max(
            2, halving / window, min(self.rounds / 3, 4)
        )
