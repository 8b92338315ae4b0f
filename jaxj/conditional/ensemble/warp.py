"""The scale on which a response moves with its covariates: its own, or about its logarithm."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace
from jaxj.statistics.groups import weighted_quantiles
from jaxj.statistics.truncated import truncated_normal

Row = Float[Any, "..."]

_WIDTHS = 0.01, 0.1, 0.4, 1.5  # that are tried, as shares of the median size
_STRAIGHT = 1e3  # a width, in ranges of the data, at which the warp is a line
_ROUNDS = 20  # of EM, which censored rows need


class Warp(NamedTuple):
    """t = (asinh((y − origin) / width) − centre) / scale."""

    origin: Float[Any, ""]
    width: Float[Any, ""]
    centre: Float[Any, ""]
    scale: Float[Any, ""]

    @classmethod
    def best(
        cls,
        ends: Float[np.ndarray, "2 n"],
        zero: float | None,
        features: Float[np.ndarray, "n k"],
        weights: Float[np.ndarray, " n"],
    ) -> "Warp":
        """That under which a linear model with normal errors is likeliest (Box and Cox 1964).

        `zero` is where the response is zero, if it keeps to one side of that.
        """
        is_finite = np.isfinite(ends)
        values, shares = ends[is_finite], np.tile(weights, (2, 1))[is_finite]
        middle = _median(values, shares)
        candidates = [(middle, _STRAIGHT * np.ptp(values))]
        if zero is not None:
            size = _median(abs(values - zero), shares * (values != zero))
            candidates += [(zero, share * size) for share in _WIDTHS]
        fits = [cls._fitted(*each, ends, features, weights) for each in candidates]
        return max(fits, key=lambda each: each[0])[1]

    @classmethod
    def _fitted(
        cls,
        origin: float,
        width: float,
        ends: Float[np.ndarray, "2 n"],
        features: Float[np.ndarray, "n k"],
        weights: Float[np.ndarray, " n"],
    ) -> tuple[float, "Warp"]:
        raw = np.arcsinh((ends - origin) / width)
        finite = raw[np.isfinite(raw)]
        warp = cls(*map(np.asarray, (origin, width, finite.mean(), finite.std())))
        warped = warp(ends)
        is_exact = warped[0] == warped[1]
        design = np.column_stack([np.ones(len(weights)), features])
        weighted = design.T * weights
        hat = np.linalg.solve(weighted @ design + np.eye(design.shape[1]), weighted)
        means, variance = np.zeros(len(weights)), 1.0
        for _ in range(1 if is_exact.all() else _ROUNDS):
            _, values, spreads = truncated_normal(warped, means, variance)
            means = design @ (hat @ values)
            variance = np.average((values - means) ** 2 + spreads, weights=weights) + 1e-12
        logs, _, _ = truncated_normal(warped, means, variance)
        logs[is_exact] += warp.log_slope(ends[0, is_exact])
        centre = np.average(values, weights=weights)
        scale = np.average((values - centre) ** 2 + spreads, weights=weights) ** 0.5
        centre, scale = (
            np.asarray(warp.centre + centre * warp.scale),
            np.asarray(warp.scale * scale),
        )
        return float(weights @ logs), warp._replace(centre=centre, scale=scale)

    def __call__(self, y: Row) -> Row:
        return (
            namespace(self, y).arcsinh((y - self.origin) / self.width) - self.centre
        ) / self.scale

    def log_slope(self, y: Row) -> Row:
        xp = namespace(self, y)
        return -xp.log(xp.hypot(y - self.origin, self.width)) - xp.log(self.scale)

    def inverse(self, t: Row) -> Row:
        return self.origin + self.width * namespace(self, t).sinh(self.centre + self.scale * t)


def _median(values: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"]) -> float:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    return float(weighted_quantiles(values[order], weights[order], np.array([0.5]))[0])
