"""What a picture shows: a density, its data, and the names of its axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxj._inputs import as_points
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.density import Density
from jaxj.density.density import already_normalized
from jaxj.density.law import require_one
from jaxj.density.mesh_law import normalized_values, renamed, tail_of
from jaxj.fitting.result import Fit
from jaxj.plot.levels import vertex_logs
from jaxj.space import Space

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
        space = mesh.space
        if isinstance(data, Censored):
            boxes = Boxes.of(data.with_columns(space.names), None)
            data = boxes.low[boxes.is_exact.all(1)]
        elif data is not None:
            data, space = space.adopt(data, mesh.dim)
        law = already_normalized(mesh, normalized_values(density), tail_of(density))
        points = mesh.chart.checked_query(points_of(data, mesh.dim, space)).points
        return cls(renamed(law, space), fit, points, space.names)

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
        values = vertex_logs(self.density)
        chart = self.density.mesh.chart
        # Follow each edge down from its higher end, as far as the floor.
        first, second = np.broadcast_arrays(chart.simplices[..., None], chart.simplices[:, None])
        descends = (values[first] >= values[second]) & (values[first] >= floor)
        high, low = first[descends], second[descends]
        share = np.minimum((values[high] - floor) / (values[high] - values[low] + 1e-9), 1)[:, None]
        vertices = chart.vertices()
        shown = np.vstack([(1 - share) * vertices[high] + share * vertices[low], self.points])
        shown = np.vstack([shown, self._tail_above(floor)])
        return np.array([shown.min(0), shown.max(0)])

    def leaves_the_mesh(self, mass: float) -> bool:
        """Whether the highest-density region with this mass reaches into the tail."""
        law = self.density
        if not law.tail_weight:
            return False
        points = self._tail_above(float(np.log(law.hdr_level(mass))))
        return bool((np.asarray(law.mesh.locate(points).simplex) < 0).any())

    def _tail_above(self, floor: float) -> Float[np.ndarray, "k d"]:
        """Points at which the tail alone is higher than a floor."""
        if (tail := tail_of(self.density)) is None:
            return self.points[:0]
        product = tail.on()
        points, _ = product.rule()
        return points[product.log_shares[1] + product.log_prob(points) >= floor]


def points_of(data: Any, dim: int, space: Space) -> Float[np.ndarray, "n d"]:
    points = np.empty(0) if data is None else as_points(space.read(data, dim), dim, "data")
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
