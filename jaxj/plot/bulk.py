"""The part of a density's curve that is worth the room: neither a faint tail nor a thin spike."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from jaxj.plot.curves import Curve

_MASS_IN_VIEW = 0.97, 0.997  # the least and the most
_VISIBLE = 1 / 200  # of the density at the median draw, which is a pixel or two
_STRAY = 0.01  # of the mass at either end, which is left out if it lies far from the rest
_STRAY_DISTANCE = 2  # times the width of the rest
_SPIKE_WIDTH = 0.05  # of the view. What is higher over less than this may be cut off
_SPIKE_HEIGHT = 3  # times the rest, above which it is
_HEADROOM = 1.3  # over the rest
_LEAST_FILL = 0.08  # of the view that is then under the curve. Far narrow clusters fill 0.06
_LEAST_MASS = 0.02  # under that part of the curve, or it is only the floor between clusters


class Bulk(NamedTuple):
    """The first and the last point of a curve to show, and the height to show it to."""

    first: int
    last: int
    top: float

    @classmethod
    def of(cls, u: Curve, heights: Curve) -> "Bulk":
        """From the density at some places along the axis, with NaN at any gap."""
        heights = np.nan_to_num(heights)
        steps = np.nan_to_num(abs(np.diff(u)))
        lengths = np.append(steps, 0) / 2 + np.append(0, steps) / 2
        order = np.argsort(-heights)
        held = np.cumsum((heights * lengths)[order])
        middle, high, low = np.interp([0.5, *_MASS_IN_VIEW], held / held[-1], heights[order])
        is_seen = heights >= min(max(_VISIBLE * middle, low), high)
        totals = np.cumsum(heights * lengths)
        inner = np.sort(u[np.searchsorted(totals, totals[-1] * np.array([_STRAY, 1 - _STRAY]))])
        reach = _STRAY_DISTANCE * np.ptp(inner)
        (seen,) = np.nonzero(is_seen & ~((u < inner[0] - reach) | (u > inner[1] + reach)))
        # The point before may be outside, and the line from it is still to be seen.
        known = np.flatnonzero(np.isfinite(u))
        first = known[max(np.searchsorted(known, seen[0]) - 1, 0)]
        last = known[min(np.searchsorted(known, seen[-1]) + 1, len(known) - 1)]

        width = abs(u[last] - u[first])
        rest = np.interp(_SPIKE_WIDTH * width, np.cumsum(lengths[order]), heights[order])
        top = _HEADROOM * rest
        area = np.minimum(heights, top) @ lengths
        is_worth_seeing = area > max(_LEAST_FILL * width * top, _LEAST_MASS * held[-1])
        is_cut = is_worth_seeing and heights.max() > _SPIKE_HEIGHT * rest
        return cls(int(first), int(last), float(top if is_cut else heights.max()))


def mark_spikes(ax: Axes, t: Curve, heights: Curve, top: float, colour: Any) -> None:
    """An arrow and a height for each peak above the top, for as long as the view cuts it off."""
    heights = np.nan_to_num(heights)
    if ax.name == "polar" or heights.max() <= top:
        return
    runs = np.flatnonzero(np.diff(heights > top, prepend=False, append=False)).reshape(-1, 2)
    peaks = np.array([start + heights[start:end].argmax() for start, end in runs])
    highest = peaks[heights[peaks].argmax()]
    row = sum(
        text.get_text().startswith("▲ ") or text.get_text().endswith(" ▲") for text in ax.texts
    )
    marks = []
    for peak in peaks:
        is_left = ax.transLimits.transform(ax.transScale.transform((t[peak], top)))[0] < 0.5
        words = ["▲", f"cut off: {heights[peak]:.3g}"] if peak == highest else ["▲"]
        mark = ax.annotate(
            " ".join(words if is_left else words[::-1]),
            (t[peak], 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(-3 if is_left else 3, -1 - 10 * row),
            textcoords="offset points",
            ha="left" if is_left else "right",
            va="top",
            color=colour,
            fontsize="small",
            path_effects=[withStroke(linewidth=2, foreground=ax.get_facecolor())],
        )
        marks.append(mark)

    def follow_the_view(changed: Axes) -> None:
        for mark, peak in zip(marks, peaks, strict=True):
            mark.set_visible(heights[peak] > changed.viewLim.ymax)

    ax.callbacks.connect("ylim_changed", follow_the_view)
    follow_the_view(ax)
