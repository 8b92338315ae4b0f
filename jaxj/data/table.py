"""The rows of a fit, whatever their kind, as one table. They may be traced."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import ArrayLike, is_traced, namespace
from jaxj.data.bounds import Bounds
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.data.rows import Rows, as_rows
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import measure_of


class Table(NamedTuple):
    """Each part has every row, so that an error can give its index.

    Attributes:
        points: The exact rows that have no window. The others have no weight here.
        boxes: All the rows, or None if they are all such points.
        others: The same, with no weight on the points.
    """

    points: Rows
    boxes: Boxes | None = None
    others: Boxes | None = None

    @classmethod
    def of(cls, x: Any, weights: ArrayLike | None, mesh: Mesh | None) -> "Table":
        """For numbers, as `reading.read` gives them."""
        dim = None if mesh is None else mesh.dim
        if not isinstance(x, Censored):
            return cls(as_rows(x, weights, dim))
        boxes = Boxes.of(x, weights)
        if boxes.are_points:
            return cls(as_rows(x.low, weights, dim))
        table = cls._of_boxes(boxes, x.low.dtype)
        return table if mesh is None else table.on(mesh)

    @classmethod
    def _of_boxes(cls, boxes: Boxes, dtype: np.dtype) -> "Table":
        xp = namespace(boxes.ends)
        x = xp.where(boxes.is_exact, boxes.low / 2, 0) + xp.where(boxes.is_exact, boxes.high / 2, 0)
        x = x.astype(dtype) if xp is np else x
        if boxes.are_points:
            return cls(Rows(x, boxes.weights))
        is_point = boxes.is_point()
        points, others = (
            namespace(boxes).where(each, boxes.weights, 0) for each in (is_point, ~is_point)
        )
        return cls(Rows(x, points), boxes, boxes._replace(weights=others))

    def within(self, limits: Float[Any, "2 d"], periodic: tuple[bool, ...]) -> "Table":
        """As `Boxes.on` has them."""
        if self.boxes is None:
            return self
        window = self.boxes.window
        if window is not None and not is_traced(window):
            _check_closed_windows(window, periodic)
        if window is None and not any(periodic):
            return self
        with np.errstate(invalid="ignore"):
            return self._of_boxes(self.boxes.on(limits, periodic), self.points.x.dtype)

    def on(self, mesh: Mesh) -> "Table":
        """Raises an error if the rows have no meaning there."""
        if self.boxes is None:
            return self
        _check_suit(self.boxes, mesh)
        return self.within(*Bounds.of_mesh(mesh))


def _check_suit(boxes: Boxes, mesh: Mesh) -> None:
    if mesh.dim != boxes.dim:
        raise ValueError(
            f"The mesh has {mesh.dim} dimensions, but x has {boxes.dim} columns. Make them agree."
        )
    if (measure := measure_of(mesh)) in ("network", "surface") and not is_traced(boxes):
        is_exact = boxes.counted().is_exact
        if (is_exact.any(1) & ~is_exact.all(1)).any():
            raise ValueError(
                f"A row that is exact in only some columns has no meaning on a {measure}, where "
                "one coordinate need not have a density. Give that value a narrow interval."
            )


def _check_closed_windows(window: tuple[Any, Any], periodic: tuple[bool, ...]) -> None:
    if (np.isinf(window[0]) != np.isinf(window[1]))[:, np.array(periodic)].any():
        raise ValueError(
            "A window with one open end has no meaning on a periodic axis. Give it both ends, as "
            "in (22, 30) for the hours from 22 to 6."
        )
