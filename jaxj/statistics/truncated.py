"""A normal variable that is known to lie in an interval."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

Row = Float[np.ndarray, " n"]

_LOG_ROOT = np.log(2 * np.pi) / 2
_NARROW = 1e-3  # deviations, under which the formulas cancel and an interval is as good as flat


def truncated_normal(
    ends: Float[np.ndarray, "2 n"], mean: Any, variance: Any
) -> tuple[Row, Row, Row]:
    """Its log-probability, mean and variance. Equal ends are an exact value, with a log-density."""
    (low, high), deviation = ends, np.sqrt(variance)
    with np.errstate(all="ignore"):
        first, last = (low - mean) / deviation, (high - mean) / deviation
        sign = np.where(first > -last, -1, 1)  # to the lower tail, where the digits are
        first, last = np.sort([sign * first, sign * last], axis=0)
        logs = log_ndtr(last) + np.log(-np.expm1(log_ndtr(first) - log_ndtr(last)))
        at_first, at_last = (np.exp(-(end**2) / 2 - _LOG_ROOT - logs) for end in (first, last))
        shift = at_first - at_last
        inward = np.nan_to_num(first * at_first) - np.nan_to_num(last * at_last)
        spread = np.clip(1 + inward - shift**2, 0, 1)
        is_narrow = last - first < _NARROW
        log_width = np.log(np.where(low == high, 1, high - low) / deviation)
        flat = log_width - (first + last) ** 2 / 8 - _LOG_ROOT
        return (
            np.where(is_narrow, flat, logs),
            np.where(is_narrow, (low + high) / 2, mean + sign * deviation * shift),
            np.where(is_narrow, (high - low) ** 2 / 12, variance * spread),
        )
