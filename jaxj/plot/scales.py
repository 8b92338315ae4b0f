"""How an axis shows a coordinate: as it is, on a scale such as the logarithm, or as an angle."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.projections.polar import ThetaAxis

from jaxj.density import Density

_RANGES = {"log": (0, np.inf), "logit": (0, 1), "functionlog": (0, np.inf)}
_TAIL = 2e-4  # the mass beyond each end of a stretched axis, which leaves room for a 99% contour
_STEP = 1e-5  # of the central difference that gives a scale's slope

Places = Float[np.ndarray, "..."]


class Scale(NamedTuple):
    """A coordinate of a density, on one of matplotlib's axes."""

    axis: Axis
    law: Density
    column: int

    @property
    def is_linear(self) -> bool:
        return self.axis.get_scale() == "linear"

    @property
    def is_angle(self) -> bool:
        return isinstance(self.axis, ThetaAxis)

    @property
    def limits(self) -> tuple[float, float]:
        """Between which the scale is defined."""
        return _RANGES.get(self.axis.get_scale(), (-np.inf, np.inf))

    @property
    def period(self) -> Float[np.ndarray, " 2"] | None:
        """Its ends, if it is periodic and goes once around polar axes."""
        chart = self.law.mesh.chart
        if not (self.is_angle and chart.topology.periodic[self.column]):
            return None
        places = chart.vertices()[:, self.column]
        return np.array([places.min(), places.max()])

    def placed(self, t: Places) -> Places:
        """In the axes' data coordinates. Zero stays zero, so radians stay radians."""
        return t if self.period is None else t * (2 * np.pi / np.ptp(self.period))

    def stretched(self, t: Places) -> Places:
        """In the units that the axis spaces evenly, such as decades."""
        return self.axis.get_transform().transform(t.ravel()).reshape(t.shape)

    def unstretched(self, u: Places) -> Places:
        return self.axis.get_transform().inverted().transform(u.ravel()).reshape(u.shape)

    def log_widths(self, t: Places) -> Places:
        """What turns a log-density into one per unit of the axis: log |dt/du|."""
        if self.is_linear:
            return np.zeros_like(t)
        u = self.stretched(t)
        step = _STEP * np.ptp(u)
        return np.log(abs(self.unstretched(u + step) - self.unstretched(u - step)) / (2 * step))

    def shows(self, t: Places) -> Bool[np.ndarray, "..."]:
        lower, upper = self.limits
        return (lower < t) & (t < upper)

    def ends(self, linear: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 2"]:
        """What is worth drawing, given what would be on a plain axis."""
        if self.period is not None:
            return self.period
        if self.is_linear:
            return linear
        marginal = self.law.marginal(self.column)
        lower, upper = self.limits
        first, last = np.asarray(marginal.cdf([lower, upper]), float)
        shares = first + (last - first) * np.array([_TAIL, 1 - _TAIL])
        ends = np.asarray(marginal.icdf(shares), float)
        if not lower < ends[0] < ends[1] < upper:
            raise ValueError(
                f"A {self.axis.get_scale()} axis shows only what lies between {lower} and {upper}, "
                "and this density has next to no mass there. Use a linear axis."
            )
        return ends

    def evenly(self, ends: Float[np.ndarray, " 2"], count: int) -> Float[np.ndarray, " count"]:
        first, last = self.stretched(ends)
        return self.unstretched(np.linspace(first, last, count))

    def unit(self, name: str) -> str:
        """Such as "log₁₀ x"."""
        scale = self.axis.get_scale()
        if scale == "log":
            base = f"{getattr(self.axis.get_transform(), 'base', 10):.4g}"
            scale = {"10": "log₁₀", "2": "log₂", "2.718": "log"}.get(base, f"log_{base}")
        return name if self.is_linear else f"{scale} {name}"

    def mark_period(self) -> None:
        """Polar axes count in degrees, so any other period than a turn gets its own ticks."""
        if self.is_angle:
            self.axis.axes.yaxis.set_major_locator(ticker.MaxNLocator(4, prune="lower"))
        if self.period is None or np.isclose(length := np.ptp(self.period), 2 * np.pi, 1e-4):
            return
        count = next((count for count in (8, 12, 7, 10, 6) if length % count == 0), 8)
        turns = np.arange(count) / count
        marks = self.period[0] + (length * turns - self.period[0]) % length
        self.axis.set_major_locator(ticker.FixedLocator((2 * np.pi * turns).tolist()))
        self.axis.set_major_formatter(ticker.FixedFormatter([f"{mark:.4g}" for mark in marks]))


def scales_of(ax: Axes, law: Density) -> list[Scale]:
    """In the plane, one for each axis. Otherwise every column goes along the first."""
    axes = [ax.xaxis, ax.yaxis] if law.mesh.dim == 2 else [ax.xaxis] * law.mesh.dim
    return [Scale(axis, law, column) for column, axis in enumerate(axes)]


def density_label(scales: list[Scale]) -> str:
    """It names the unit if a scale has changed it."""
    if all(scale.is_linear for scale in scales):
        return "density"
    units = [scale.unit(name) for scale, name in zip(scales, "xy", strict=False)]
    return f"density per unit of {' and '.join(units)}"
