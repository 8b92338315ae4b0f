"""A fit to each column of some draws, and to each pair of columns, by itself."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.workers import each_result
from jaxj.data.draws import Draws
from jaxj.density import Density
from jaxj.fitting.result import AtomWarning
from jaxj.fitting.status import Status
from jaxj.penalized.estimator import fit

Message = tuple[str, type[Warning]]


class Estimate(NamedTuple):
    """The density of some columns, or None if they have none, and the warnings that are due."""

    columns: tuple[int, ...]
    density: Density | None
    messages: tuple[Message, ...]


def estimates(draws: Draws, workers: int | None) -> Iterator[Estimate]:
    """In no particular order."""
    axes = range(draws.x.shape[1])
    subsets = [*itertools.combinations(axes, 1), *itertools.combinations(axes, 2)]
    return each_result(_estimate, [_Task.of(draws, columns) for columns in subsets], workers)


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


def _estimate(task: _Task) -> Estimate:
    columns, values, options = task
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(np.column_stack(values), **options)
        except ValueError as error:
            return _without_density(columns, f"they cannot be fitted. {error}")
    if result.status == Status.on_a_curve:
        return _without_density(columns, "they lie on a curve and have no density.")
    # A column's atom is reported once, and not again for each of its pairs.
    due = [each for each in caught if len(columns) == 1 or each.category is not AtomWarning]
    messages = tuple((str(each.message), each.category) for each in due)
    return Estimate(columns, result.density, messages)


def _without_density(columns: tuple[int, ...], reason: str) -> Estimate:
    message = f"The draws are shown as they are, since {reason}"
    return Estimate(columns, None, ((message, RuntimeWarning),))
