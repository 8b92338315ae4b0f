"""What censored and truncated rows cannot tell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.data.boxes import EVERYWHERE
from jaxj.density import Density
from jaxj.space.names import column_name

Names = tuple[str, ...] | None

_SLIGHT = 1e-3


class Tails(NamedTuple):
    """The mass outside the range that was observed. The data fix how much it is, but not where.

    Attributes:
        ends: The first and the last point that was observed in each column. One is infinite if no
            row is open on its side.
        masses: The fit's mass below the first, and above the last.
    """

    ends: Float[np.ndarray, "2 d"]
    masses: Float[np.ndarray, "2 d"]

    @classmethod
    def of(cls, ends: Float[np.ndarray, "2 d"], density: Density, cured: float = 0) -> "Tails":
        masses = np.zeros_like(ends)
        for side, axis in np.argwhere(np.isfinite(ends)):
            box = np.tile(EVERYWHERE, density.mesh.dim)
            box[1 - side, axis] = ends[side, axis]
            masses[side, axis] = density.probability(*box).item()
        return cls(ends, (1 - cured) * masses + np.array([[0], [cured]]))

    def notes(self, names: Names) -> list[str]:
        return self.lower_notes(names) + [
            f"{_share(mass)} of the mass{where} lies past {end:.6g}, the last point that was "
            "observed. The data do not say where, so the mean and the quantiles above "
            f"{1 - max(mass, _SLIGHT):.3g} are not identified."
            for where, end, mass in self._side(1, names)
        ]

    def lower_notes(self, names: Names) -> list[str]:
        return [
            f"{_share(mass)} of the mass{where} lies below {end:.6g}, the first point that was "
            f"observed. The data do not say where, so the mean and the quantiles under {mass:.3g} "
            "are not identified."
            for where, end, mass in self._side(0, names)
            if mass >= _SLIGHT
        ]

    def _side(self, side: int, names: Names) -> list[tuple[str, float, float]]:
        ends, masses = self.ends[side], self.masses[side]
        return [
            (f" in {column_name(axis, names)}" if len(ends) > 1 else "", ends[axis], masses[axis])
            for axis in np.flatnonzero(np.isfinite(ends)).tolist()
        ]


def _share(mass: float) -> str:
    return f"{mass:.1%}" if mass >= _SLIGHT else f"Less than {_SLIGHT:.1%}"
