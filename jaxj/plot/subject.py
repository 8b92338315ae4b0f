"""What a picture shows: a density, its data, and the names of its axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxj._inputs import as_points
from jaxj._names import column_names, in_fitted_order, in_order, names_of
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.density import Density
from jaxj.density.density import already_normalized
from jaxj.density.law import require_one
from jaxj.density.mesh_law import normalized_values
from jaxj.fitting.result import Fit

MASSES = (0.25, 0.5, 0.75, 0.9, 0.99)


class Subject(NamedTuple):
    density: Density
    fit: Fit | None
    points: Float[np.ndarray, "n d"]
    names: tuple[str, ...] | None

    @classmethod
    def of(cls, source: Any, data: Any) -> "Subject":
        fit = source if isinstance(source, Fit) else None
        density = source if fit is None else fit.density
        if not isinstance(density, Density):
            raise TypeError(
                f"density must be a Fit or a Density, not {type(source).__name__}. For a mixture, "
                "draw each of its .density.components."
            )
        require_one(density, "A plot")
        mesh = density.mesh
        if isinstance(data, Censored):
            boxes = Boxes.of(data, None)
            data = boxes.low[boxes.is_exact.all(1)]
        data = in_fitted_order(density, data)
        names = column_names(data) or (fit.names if fit else None) or names_of(density)
        density = already_normalized(mesh, normalized_values(density))
        points = mesh.mapping.checked_query(points_of(data, mesh.dim)).points
        return cls(density, fit, points, names)

    @property
    def cure_fraction(self) -> float:
        share = None if self.fit is None else self.fit.cure_fraction
        return 0.0 if share is None else float(share)

    def as_observed(self, view: Float[np.ndarray, "2 d"]) -> Float[np.ndarray, "2 d"]:
        """Without the room that a mesh leaves for open rows, where the data say nothing."""
        if self.fit is None or self.fit.tails is None:
            return view
        first, last = self.fit.tails.ends
        last = np.minimum(view[1], last)
        # Below a detection limit or a first visit, a bound is often near, and worth showing.
        first = np.maximum(view[0], first - (last - first) / 4)
        return np.where(first < last, [first, last], view)

    def along(self, axis: int, ends: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 2"]:
        """Two ends on one axis, widened to the data, and then `as_observed`."""
        shown = np.append(ends, self.points[:, axis])
        view = np.tile([[shown.min()], [shown.max()]], self.points.shape[1])
        return self.as_observed(view)[:, axis]

    def view(self, floor: float) -> Float[np.ndarray, "2 d"]:
        """The box around the data and the region where ψ is above a floor."""
        values = np.asarray(self.density.values, float)
        mapping = self.density.mesh.mapping
        # Follow each edge down from its higher end, as far as the floor.
        first, second = np.broadcast_arrays(
            mapping.simplices[..., None], mapping.simplices[:, None]
        )
        descends = (values[first] >= values[second]) & (values[first] >= floor)
        high, low = first[descends], second[descends]
        share = np.minimum((values[high] - floor) / (values[high] - values[low] + 1e-9), 1)[:, None]
        vertices = mapping.vertices()
        shown = np.vstack([(1 - share) * vertices[high] + share * vertices[low], self.points])
        return np.array([shown.min(0), shown.max(0)])


def points_of(
    data: Any, dim: int, names: tuple[str, ...] | None = None
) -> Float[np.ndarray, "n d"]:
    """A table is read by these names, if it has them."""
    points = np.empty(0) if data is None else as_points(in_order(names, data), dim, "data")
    return np.array(points, float).reshape(-1, dim)


def scatter(ax: Axes, points: Float[np.ndarray, "n d"], colour: Any) -> None:
    if len(points):
        size = np.clip(1000 / len(points), 0.5, 6)
        look: dict[str, Any] = {"s": size, "color": colour, "linewidths": 0}
        ax.scatter(*points.T, rasterized=len(points) > 5000, **look)


def checked_masses(masses: Sequence[float]) -> Float[np.ndarray, " k"]:
    """From the largest down, which is the order of rising density."""
    array = np.unique(np.asarray(masses, float))[::-1]
    if len(array) == 0 or not ((array > 0) & (array < 1)).all():
        raise ValueError(f"masses must be numbers between 0 and 1, such as (0.5, 0.9): {masses}.")
    return array
