"""Generalized Pareto laws for the excesses over a high quantile (Pickands 1975)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import log_sum_exp

Places = Float[np.ndarray, " n"]
PerLaw = Float[np.ndarray, " laws"]

_HEAVY = np.geomspace(0.005, 50, 32)  # rates, in units of the median excess
_SHORT = -1 / (1 + np.geomspace(0.01, 30, 16))  # those of laws that end, in units of the largest


class Pareto(NamedTuple):
    """A posterior mixture of laws with survival (1 + rate · excess)^(−1 / shape)."""

    rates: PerLaw
    shapes: PerLaw
    log_weights: PerLaw

    @classmethod
    def of(cls, excesses: Places, shares: Places, count: float, typical_shape: float) -> "Pareto":
        """From positive excesses in order, whose shares sum to one, and which are worth `count`.

        Each rate gets its likeliest shape, as in Zhang and Stephens (2009). The shapes have a
        Laplace prior of this scale, which draws a short sample toward an exponential tail.
        """
        median = excesses[np.searchsorted(np.cumsum(shares), 0.5)]
        rates = np.append(_SHORT / excesses[-1], _HEAVY / median)
        shapes = np.log1p(rates[:, None] * excesses[None]) @ shares
        log_likelihoods = count * (np.log(median * rates / shapes) - shapes)
        logs = log_likelihoods - abs(shapes) / typical_shape + np.log(np.gradient(shapes))
        return cls(rates, shapes, logs - log_sum_exp(logs))

    def log_sf(self, excesses: Places) -> Places:
        return self._mixed(excesses, 0, 1 / self.shapes)

    def log_prob(self, excesses: Places) -> Places:
        return self._mixed(excesses, np.log(self.rates / self.shapes), 1 + 1 / self.shapes)

    def _mixed(self, excesses: Places, log_factors: PerLaw | int, powers: PerLaw) -> Places:
        bases = 1 + excesses[:, None] * self.rates[None]
        logs = self.log_weights + log_factors - powers * np.log(np.where(bases > 0, bases, 1))
        return log_sum_exp(np.where(bases > 0, logs, -np.inf))
