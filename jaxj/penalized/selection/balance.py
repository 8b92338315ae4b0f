"""Steps in the log of a penalty's weight, toward where its energy equals the fit's freedom."""

import numpy as np


class Balance:
    """The secant method on log(freedom / energy), the excess, which falls as the weight rises.

    It would fall one for one if the fit stood still. The fit follows, so steps must go further.
    """

    def __init__(self, least_gain: float, most_gain: float, longest: float = np.inf) -> None:
        self._gains = least_gain, most_gain
        self._longest = longest
        self._last: tuple[float, float] | None = None

    def step(self, log_weight: float, excess: float) -> float:
        least, most = self._gains
        gain = least
        if self._last is not None and log_weight != self._last[0]:
            fall = (self._last[1] - excess) / (log_weight - self._last[0])
            gain = max(least, 1 / max(fall, 1 / most))
        self._last = log_weight, excess
        return float(np.clip(gain * excess, -self._longest, self._longest))
