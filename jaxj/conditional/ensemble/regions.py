"""The highest-density region of one row's law."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from jaxj.conditional.ensemble import queries
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.network import Heads

# Quantiles, between which the log-density is taken as linear. So many even points fill the valleys.
_PROBES = 2000


def intervals(axis: Axis, heads: Heads, mass: float) -> Float[np.ndarray, "pieces 2"]:
    """Their mass is exact."""
    least = min(1e-3 * (1 - mass), 1e-4)
    far = np.geomspace(least, 1 / _PROBES, 50)
    shares = np.concatenate([far, np.arange(1, _PROBES) / _PROBES, 1 - far])
    (quantiles,) = queries.icdf(axis, heads, shares[None])
    probes = np.union1d(quantiles, np.linspace(quantiles.min(), quantiles.max(), _PROBES))
    # A region that reaches a limit ends on it.
    probes = np.union1d(probes, axis.limits[np.isfinite(axis.limits)])
    logs = queries.log_prob(axis, heads, probes[None])[0].clip(-1e4)

    def above(level: float) -> Float[np.ndarray, "pieces 2"]:
        padded, places = np.pad(logs, 1, constant_values=-1e5), np.pad(probes, 1, "edge")
        (before,) = np.nonzero(np.diff(padded > level))
        along = (level - padded[before]) / (padded[before + 1] - padded[before])
        return (places[before] + along * np.diff(places)[before]).reshape(-1, 2)

    def excess(level: float) -> float:
        ends = above(level).reshape(1, -1)
        return np.diff(queries.cumulative(axis, heads, ends, "cdf"))[0, ::2].sum() - mass

    return above(brentq(excess, logs.min() - 1, logs.max(), xtol=1e-10))
