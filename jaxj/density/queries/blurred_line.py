"""A one-dimensional density plus a standard normal, in closed form."""

import functools
from types import ModuleType, SimpleNamespace
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from jaxj.backend.arrays import log_sum_exp, namespace, stop_gradient
from jaxj.backend.opaque import opaque
from jaxj.density.queries.line import from_both_ends
from jaxj.density.queries.roots import invert_distribution
from jaxj.mesh.segments import Row, Segments

_OUT_OF_REACH = 40  # deviations, past which Φ is zero in float64


# JAX's own rules for the last two would be lost in a scan, and the code under them gives NaN.
# In jax 0.12.1 the second derivative of erfcx takes only scalars.
_TRACED = SimpleNamespace(
    erf=jax.scipy.special.erf,
    ndtr=jax.scipy.special.ndtr,
    ndtri=jax.scipy.special.ndtri,
    erfcx=functools.partial(opaque, jax.numpy.vectorize(jax.scipy.special.erfcx)),
    log_ndtr=functools.partial(opaque, jax.scipy.special.log_ndtr),
)


def _special(xp: ModuleType) -> Any:
    return scipy.special if xp is np else _TRACED


def log_prob(segments: Segments, z: Row) -> Row:
    xp = namespace(segments, z)
    infinite = xp.isinf(z)
    logs = log_sum_exp(log_terms(segments, xp.where(infinite, 0, z)[:, None]))
    return xp.where(infinite, -np.inf, logs)


def log_terms(segments: Segments, z: Float[Any, "n #segments"]) -> Float[Any, "n segments"]:
    """The log of each segment's part of the density.

    There the integrand is a normal curve, so its integral is a difference of Φ. That is written
    relative to the curve's highest point on the segment, so that nothing overflows or cancels.
    """
    xp = namespace(segments, z)
    special = _special(xp)
    left, right = segments.ends.T[:, None]
    first, last = segments.values.T[:, None]
    length = right - left
    slope = (last - first) / xp.where(length == 0, 1, length)
    peak = z + slope
    top = xp.clip(peak, left, right)

    near = abs(peak - top) / 2**0.5
    width = length / 2**0.5
    flank = special.erfcx(near) - xp.exp(-width * (2 * near + width)) * special.erfcx(near + width)
    body = special.erf((right - peak) / 2**0.5) - special.erf((left - peak) / 2**0.5)
    area = xp.where((left < peak) & (peak < right), body, flank) / 2
    log_area = xp.log(xp.maximum(area, np.finfo(z.dtype).tiny))
    return first + slope * (top - left) - (z - top) ** 2 / 2 + log_area


def tail_terms(
    segments: Segments, z: Float[Any, "n #segments"], log_unit: Float[Any, "n 1"] | None = None
) -> Float[Any, "n segments"]:
    """Each segment's part of the cdf, ∫ exp ψ(x) Φ(z − x) dx, in units of exp `log_unit`.

    By parts, that is the density's term plus the end values of exp ψ · Φ, over the slope. Where the
    slope is so small that this cancels, two terms of a series in the slope take over.
    """
    xp = namespace(segments, z)
    special = _special(xp)
    left, right = segments.ends.T[:, None]
    first, last = segments.values.T[:, None]
    length = xp.where(right > left, right - left, 1)
    is_level = abs(last - first) < float(np.finfo(z.dtype).eps) ** (1 / 3)
    slope = (last - first) / length
    shift = 0 if log_unit is None else log_unit

    def normal_cdf(t: Any, log_weight: Any) -> Any:
        if log_unit is None:
            return xp.exp(log_weight) * special.ndtr(t)
        return xp.exp(log_weight - log_unit + special.log_ndtr(t))

    ends = normal_cdf(z - right, last) - normal_cdf(z - left, first)
    by_parts = (ends + xp.exp(log_terms(segments, z) - shift)) / xp.where(is_level, 1, slope)
    middle = xp.where(is_level, (first + last) / 2, xp.minimum(first, last))

    def integrals_of_normal_cdf(t: Any) -> tuple[Any, Any]:
        """The first and the second, times exp ψ at the middle."""
        bell = xp.exp(middle - shift - t**2 / 2) / (2 * np.pi) ** 0.5
        step = normal_cdf(t, middle)
        return t * step + bell, ((t**2 + 1) * step + t * bell) / 2

    # Past ten deviations Φ is one, and these polynomials would only cancel.
    near = xp.minimum(z, right + 10)
    once_left, twice_left = integrals_of_normal_cdf(near - left)
    once_right, twice_right = integrals_of_normal_cdf(near - right)
    moment = twice_left - twice_right - length * (once_left + once_right) / 2
    series = once_left - once_right + slope * moment
    return xp.where(is_level, series, by_parts).clip(0)


def tail(segments: Segments, z: Row, question: str) -> Row:
    return from_both_ends(question, segments, z, _lower_tail, _log_lower_tail)


def _lower_tail(segments: Segments, z: Row) -> Row:
    xp = namespace(segments, z)
    z = xp.clip(z, segments.ends[0, 0] - _OUT_OF_REACH, segments.ends[-1, 1] + _OUT_OF_REACH)
    return tail_terms(segments, z[:, None]).sum(1)


def _log_lower_tail(segments: Segments, z: Row) -> Row:
    xp = namespace(segments, z)
    is_empty = z == -np.inf
    z = xp.minimum(xp.where(is_empty, 0, z), segments.ends[-1, 1] + _OUT_OF_REACH)
    # The tail is within a modest factor of the greater of these two.
    log_unit = stop_gradient(xp.maximum(log_prob(segments, z), segments.log_lower_tail(z)))
    total = tail_terms(segments, z[:, None], log_unit[:, None]).sum(1)
    # So far out that the terms cancel to nothing, that factor is below the logarithm's rounding.
    return xp.where(is_empty, -np.inf, log_unit + xp.log(xp.where(total == 0, 1, total)))


def icdf(segments: Segments, p: Row) -> Row:
    xp = namespace(segments, p)
    usable = (p > 0) & (p < 1)
    beyond = xp.where(usable, xp.where(p <= 0.5, p, 1 - p), 0.5)
    halves = _lower_quantile(segments, beyond), -_lower_quantile(segments.mirrored(), beyond)
    ends = xp.where(p == 0, -np.inf, xp.where(p == 1, np.inf, np.nan))
    return xp.where(usable, xp.where(p <= 0.5, *halves), ends)


def _lower_quantile(segments: Segments, p: Row) -> Row:
    def evaluate(law: Segments, z: Row) -> tuple[Row, Row]:
        return tail_terms(law, z[:, None]).sum(1), xp.exp(log_prob(law, z))

    xp = namespace(segments, p)
    shift = _special(xp).ndtri(p)
    lower, upper = segments.ends[0, 0] + shift, segments.ends[-1, 1] + shift
    return invert_distribution(evaluate, segments, p, lower, upper)
