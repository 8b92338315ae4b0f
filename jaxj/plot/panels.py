"""What goes in each panel of a corner plot: a density's marginals, or fits to some draws."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.data.draws import Draws
from jaxj.density import Density
from jaxj.density.density import already_normalized
from jaxj.density.mesh_law import tail_of
from jaxj.mesh import Mesh
from jaxj.penalized import pairwise
from jaxj.plot.curves import Curve, curve_on_line, density_curve
from jaxj.plot.grid import GridDensity
from jaxj.plot.particles import Particles
from jaxj.plot.subject import Subject

_MASS_DRAWN = 0.9995
_FEW_DRAWS = 100  # which leave five outside a 95% region


class Panel(NamedTuple):
    """One column's curve of log-densities, or a pair's area, or else draws that have no density."""

    columns: tuple[int, ...]
    curve: tuple[Curve, Curve] | None = None
    area: Density | GridDensity | None = None
    points: Float[np.ndarray, "_ _"] = np.empty((0, 2))
    messages: tuple[pairwise.Message, ...] = ()

    def turned(self) -> "Panel":
        """The pair with its axes exchanged."""
        area = self.area
        if isinstance(area, GridDensity):
            area = GridDensity(area.y.T, area.x.T, area.logs.T, area.masses.T)
        elif area is not None:
            chart, tail = area.mesh.chart, tail_of(area)
            mesh = Mesh(chart.vertices()[:, ::-1], chart.simplices, dtype=chart.dtype)
            area = already_normalized(
                mesh, area.values, None if tail is None else tail.take([1, 0])
            )
        return self._replace(columns=self.columns[::-1], area=area, points=self.points[:, ::-1])


def of_density(subject: Subject) -> Iterator[Panel]:
    law = subject.density
    dim = law.mesh.dim
    particles = Particles.of(law) if dim > 2 else None
    if particles is None:
        box = subject.view(np.log(float(law.hdr_level(_MASS_DRAWN))) - 1e-3)
    else:
        box = particles.box()
    for axis, ends in enumerate(box.T):
        yield Panel((axis,), curve=density_curve(law, axis, ends, particles))
    for pair in itertools.combinations(range(dim), 2):
        yield Panel(pair, area=law if particles is None else particles.pair(*pair))


def of_draws(draws: Draws, workers: int | None) -> Iterator[Panel]:
    for columns, density, messages in pairwise.estimates(draws, workers):
        if density is None:
            yield Panel(columns, points=draws.x[:, columns].astype(float), messages=messages)
        elif len(columns) == 2:
            yield Panel(columns, area=density, messages=messages)
        else:
            yield Panel(columns, curve=curve_on_line(density), messages=messages)


def warn_if_few(draws: Draws) -> None:
    """Call this from the public function itself, as the next."""
    if draws.weights is None:
        return
    size = draws.weights.sum() ** 2 / (draws.weights @ draws.weights)
    if size < min(_FEW_DRAWS, len(draws.weights) / 10):
        warnings.warn(
            f"The weights leave an effective sample size of {size:.3g}, of {len(draws.weights)} "
            "draws, so the regions cannot be trusted. Draw from a proposal that is closer to the "
            "target, or temper the weights.",
            RuntimeWarning,
            stacklevel=3,
        )


def warn_of(panels: list[Panel], names: tuple[str, ...] | None) -> None:
    """Call this from the public function itself, so that the warnings name its caller."""
    constants = {
        panel.columns[0] for panel in panels if len(panel.columns) == 1 and panel.curve is None
    }
    for panel in panels:
        if len(panel.columns) == 2 and constants.intersection(panel.columns):
            continue
        title = " and ".join(repr(names[k]) if names else f"column {k}" for k in panel.columns)
        for message, category in panel.messages:
            warnings.warn(f"In the panel of {title}: {message}", category, stacklevel=3)
