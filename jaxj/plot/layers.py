"""Several densities on one set of axes: their colours, their legend and their common view."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import to_rgb

from jaxj.plot import labels

_OPACITY = 0.7  # of a later layer, through which the earlier ones show

# What each earlier layer's colour bar says. An entry goes when its axes are cleared.
_BARS: "weakref.WeakKeyDictionary[Collection, list[str]]" = weakref.WeakKeyDictionary()


class Layer(NamedTuple):
    """One density's look, where it fills an area."""

    colour: Any
    is_first: bool

    @classmethod
    def after(cls, count: int, colour: Any = None) -> "Layer":
        """The one that goes on top of so many others."""
        return cls(f"C{count}" if colour is None else colour, count == 0)

    def shades(self, count: int) -> Float[np.ndarray, "count 4"]:
        """From faint to full."""
        strengths = np.linspace(0.15 if count > 3 else 0.35, 1, count)[:, None]
        colour = np.array([to_rgb(self.colour)])
        if self.is_first:
            return np.hstack([1 - strengths * (1 - colour), np.ones_like(strengths)])
        return np.hstack([colour.repeat(count, 0), _OPACITY * strengths])

    @property
    def ink(self) -> Float[np.ndarray, " 3"]:
        """For points, which must show on every shade."""
        return 0.35 * np.array(to_rgb(self.colour))

    def outline(self, bands: Collection) -> None:
        bands.set(edgecolor=self.colour, linewidth=0.5, antialiased=True)

    def add_to_legend(self, ax: Axes, label: str) -> None:
        ax.plot([], [], "s", color=self.colour, label=label)
        labels.legend(ax)


def bars_on(ax: Axes) -> list[list[str]]:
    """The labels of the levels, for each density that fills part of the axes."""
    return [_BARS[drawn] for drawn in ax.collections if drawn in _BARS]


def remember(drawn: Collection, texts: list[str]) -> None:
    _BARS[drawn] = texts


@contextlib.contextmanager
def framed(ax: Axes) -> Iterator[list[Float[np.ndarray, "_ 2"]]]:
    """Yields a list, for points that have to be seen. What is drawn meanwhile asks for no more.

    A mesh reaches far past what is worth seeing. Setting the limits would crop it, but would also
    hide whatever else is drawn there, before or after. So the axes go on scaling themselves.
    """
    earlier = ax.dataLim.get_points().copy()
    wanted: list[Float[np.ndarray, "_ 2"]] = []
    yield wanted
    ax.dataLim.set_points(earlier)
    ax.update_datalim(np.vstack(wanted))
    ax.autoscale_view()
