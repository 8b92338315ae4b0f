"""What goes in each panel of a corner plot: a density's marginals, or fits to some draws."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._workers import each_result
from jaxj.data.draws import Draws
from jaxj.density import Density
from jaxj.density.density import already_normalized
from jaxj.fitting.result import AtomWarning
from jaxj.fitting.status import Status
from jaxj.mesh import Mesh
from jaxj.penalized.estimator import fit
from jaxj.plot.curves import Curve, density_curve
from jaxj.plot.grid import GridDensity
from jaxj.plot.particles import Particles
from jaxj.plot.subject import Subject

_MASS_DRAWN = 0.9995

Message = tuple[str, type[Warning]]


class Panel(NamedTuple):
    """One column's curve of log-densities, or a pair's area, or else draws that have no density."""

    columns: tuple[int, ...]
    curve: tuple[Curve, Curve] | None = None
    area: Density | GridDensity | None = None
    points: Float[np.ndarray, "_ _"] = np.empty((0, 2))
    messages: tuple[Message, ...] = ()

    def turned(self) -> "Panel":
        """The pair with its axes exchanged."""
        area = self.area
        if isinstance(area, GridDensity):
            area = GridDensity(area.y.T, area.x.T, area.logs.T, area.masses.T)
        elif area is not None:
            mapping = area.mesh.mapping
            mesh = Mesh(mapping.vertices()[:, ::-1], mapping.simplices, dtype=mapping.dtype)
            area = already_normalized(mesh, area.values)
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
    axes = range(draws.x.shape[1])
    subsets = [*itertools.combinations(axes, 1), *itertools.combinations(axes, 2)]
    return each_result(_fitted, [_Task.of(draws, columns) for columns in subsets], workers)


class _Task(NamedTuple):
    """It holds views of its own columns, so that neither memory nor a helper gets whole tables."""

    columns: tuple[int, ...]
    values: list[Float[np.ndarray, " n"]]
    options: dict[str, Any]

    @classmethod
    def of(cls, draws: Draws, columns: tuple[int, ...]) -> "_Task":
        size = np.fmin.reduce(draws.sizes[list(columns)])
        options = {
            "weights": draws.weights,
            "bounds": draws.limits[:, columns].T,
            "effective_size": None if np.isnan(size) else size,
        }
        return cls(columns, [draws.x[:, axis] for axis in columns], options)


def _fitted(task: _Task) -> Panel:
    columns, values, options = task
    x = np.column_stack(values)
    points = x.astype(float)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(x, **options)
        except ValueError as error:
            message = f"The draws are shown as they are, since they cannot be fitted. {error}"
            return Panel(columns, points=points, messages=((message, RuntimeWarning),))
    messages = tuple((str(each.message), each.category) for each in caught)
    if result.status == Status.on_a_curve:
        message = "The draws are shown as they are, since they lie on a curve and have no density."
        return Panel(columns, points=points, messages=((message, RuntimeWarning),))
    if len(columns) == 2:
        # A column's atom is reported once, for its own panel.
        messages = tuple(message for message in messages if message[1] is not AtomWarning)
        return Panel(columns, area=result.density, messages=messages)
    ends = np.array([points.min(), points.max()])
    return Panel(columns, curve=density_curve(result.density, 0, ends), messages=messages)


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
