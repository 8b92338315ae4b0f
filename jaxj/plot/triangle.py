"""The axes of a corner plot, which later plots on its figure find again."""

import itertools
import weakref
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxj.plot import labels
from jaxj.plot.layers import Layer
from jaxj.plot.levels import percentages
from jaxj.space import Space

_PANEL = 1.3, 2.2  # inches: the least side, and the most
_SIDE = 9  # inches that the panels share, within those limits
_MARGINS = 0.95, 0.15  # inches: beside the labelled sides, and beside the others


class _Contents(NamedTuple):
    names: tuple[str, ...] | None
    dim: int
    masses: Float[np.ndarray, " k"]
    layers: list[tuple[Layer, str | None, Float[np.ndarray, " _"]]]


# By the first panel. They hold no axes, which would keep the figure alive.
_CONTENTS: "weakref.WeakKeyDictionary[Axes, _Contents]" = weakref.WeakKeyDictionary()


class Triangle(NamedTuple):
    axes: np.ndarray
    contents: _Contents

    @classmethod
    def on(cls, figure: Figure | None) -> "Triangle | None":
        """The one that the figure holds, if any."""
        if figure is not None and not hasattr(figure, "add_subplot"):
            raise TypeError(
                f"figure must be a matplotlib Figure, not {type(figure).__name__}. To draw on an "
                "earlier corner plot, pass axes[0, 0].figure."
            )
        held = [] if figure is None else figure.axes
        for start, ax in enumerate(held):
            if ax in _CONTENTS:
                dim = _CONTENTS[ax].dim
                return cls(np.reshape(np.array(held[start:][: dim**2]), (dim, dim)), _CONTENTS[ax])
        return None

    @classmethod
    def new(
        cls,
        figure: Figure | None,
        space: Space,
        dim: int,
        masses: Float[np.ndarray, " k"],
        room: float = 0.0,
    ) -> "Triangle":
        """`room` is for long ticks, in inches."""
        figure = _new_figure(dim, room) if figure is None else figure
        axes = figure.subplots(dim, dim, sharex="col", squeeze=False)
        for row, column in itertools.product(range(dim), repeat=2):
            ax = axes[row, column]
            if column > row:
                ax.set_axis_off()
            # Only the outer panels have ticks, which take most of the time to render.
            ax.xaxis.set_visible(row == dim - 1)
            ax.yaxis.set_visible(column == 0 and row > 0)
        for axis in range(dim):
            axes[-1, axis].xaxis.set_major_locator(_ticks())
            axes[axis, 0].yaxis.set_major_locator(_ticks())
            labels.name_axis(axes[-1, axis].xaxis, space, axis, f"axis {axis}")
            axes[-1, axis].tick_params("x", labelrotation=45)
            if axis:
                labels.name_axis(axes[axis, 0].yaxis, space, axis, f"axis {axis}")
        figure.align_labels([*axes[-1], *axes[:, 0]])
        _CONTENTS[axes[0, 0]] = contents = _Contents(space.names, dim, masses, [])
        return cls(axes, contents)

    @property
    def masses(self) -> Float[np.ndarray, " k"]:
        return self.contents.masses

    def places_of(self, names: tuple[str, ...] | None, dim: int) -> list[int]:
        """Each column's panel: by name if it shares any with the plot, and otherwise in order."""
        own = self.contents.names or ()
        is_named = names is not None and not set(names).isdisjoint(own)
        if names is not None and is_named and set(names) <= set(own):
            return [own.index(name) for name in names]
        if is_named or dim != self.contents.dim:
            raise ValueError(
                f"The figure holds a corner plot of {list(own) or self.contents.dim} and this one "
                f"has {list(names or ()) or dim} columns. Draw the one with more columns first, or "
                "use a new figure."
            )
        return list(range(dim))

    def add_layer(self, colour: Any, label: str | None, masses: Float[np.ndarray, " k"]) -> Layer:
        layer = Layer.after(len(self.contents.layers), colour)
        self.contents.layers.append((layer, label, masses))
        return layer

    def finish(self) -> None:
        """Give each coordinate one view in all its panels, and write the legend."""
        axes = self.axes
        for axis in range(len(axes)):
            diagonal = axes[axis, axis]
            for ax in axes[axis, :axis]:
                if ax.has_data():
                    ends = np.column_stack([ax.dataLim.intervaly, [0, 0]])
                    diagonal.update_datalim(ends, updatey=False)
            diagonal.autoscale_view()
            for ax in axes[axis, :axis]:
                ax.set_ylim(diagonal.get_xlim())
        layers = self.contents.layers
        handles: list[Any] = [
            Line2D([], [], color=layer.colour, label=labels.entry(label))
            for layer, label, _ in layers
            if label
        ]
        if len(axes) > 1:
            key = layers[0][0] if len(layers) == 1 else Layer("0.4", True)
            pairs = zip(key.shades(len(self.masses)), percentages(self.masses), strict=True)
            handles += [Patch(color=shade, label=f"{text} of the mass") for shade, text in pairs]
            for layer, _, own in layers:
                if not np.array_equal(own, self.masses):
                    text = f"{', '.join(percentages(own))} of the mass"
                    handles.append(Patch(color=layer.colour, label=text))
        if handles:
            labels.legend(axes[0, -1], handles=handles, loc="upper right", frameon=False)


def _new_figure(dim: int, room: float) -> Figure:
    """Its margins are fixed, since a layout engine takes seconds over a hundred panels."""
    wide, narrow = _MARGINS[0] + room, _MARGINS[1]
    side = dim * np.clip(_SIDE / dim, *_PANEL) + wide + narrow
    figure = pyplot.figure(figsize=(side, side), layout="none")
    start, end = wide / side, 1 - narrow / side
    figure.subplots_adjust(start, start, end, end, wspace=0.1, hspace=0.1)
    return figure


def _ticks() -> MaxNLocator:
    return MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)
