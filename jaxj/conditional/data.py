"""A response and its covariates, checked against each other."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.data import reading
from jaxj.data.columns import Numbers, check_aligned
from jaxj.data.covariates import Design
from jaxj.data.sample import Sample
from jaxj.data.table import Table
from jaxj.penalized.domain.support import Support
from jaxj.recording.recording import Recording
from jaxj.recording.resolution import as_resolution
from jaxj.recording.sketch import SKETCH_ROWS

LEAST_ROWS = 5  # one for each fold

Index = Int[np.ndarray, " rows"]


class Data(NamedTuple):
    """The response as `fit` reads it, and the covariates.

    Attributes:
        counted: The rows that have weight.
        some: Those of them from which scales and repeats are read.
        has_bounds: Whether the user said anything of the response's limits.
    """

    sample: Sample
    recording: Recording
    design: Design
    weights: Float[np.ndarray, " n"] | None
    counted: Index | range
    some: Index
    has_bounds: bool

    @classmethod
    def of(cls, y: Any, x: Any, weights: Any, bounds: Any, domain: Any, resolution: Any) -> "Data":
        check_aligned("y, x and any weights", y, x, weights)
        try:
            numbers, space = reading.read(y, None, domain)
            table = Table.of(numbers, weights, None)
            support = Support.of(table, space, domain, bounds, False, None)
            with np.errstate(all="ignore"):
                recording = support.recording(as_resolution(resolution, space, support.sample.dim))
        except (TypeError, ValueError) as error:
            raise type(error)(_about_y(str(error))) from None
        count = len(table.points.x)
        if weights is not None:
            weights = np.asarray((table.boxes or table.points).weights, float)
        counted = range(count) if weights is None or weights.all() else np.flatnonzero(weights)
        check_size(len(counted))
        most = min(len(counted), SKETCH_ROWS[0])
        some = np.sort(np.random.default_rng(0).choice(len(counted), most, replace=False))
        some = some if isinstance(counted, range) else counted[some]
        design = Design.of(x, weights, some, count)
        return cls(support.sample, recording, design, weights, counted, some, bounds is not None)

    @property
    def size(self) -> float:
        """What the rows are worth, by their responses alone.

        Of a large sample with ties, `fit` takes a part and counts only that. Here all are used.
        """
        sketch, size = self.recording.sketch, self.recording.size
        return self.sample.size if sketch.rate < 1 and size == sketch.counts.sum() else float(size)

    def by_levels(self) -> Design:
        """The covariates as categories. Whole numbers are taken for labels."""
        for axis, column in enumerate(self.design.columns):
            if isinstance(column, Numbers) and (
                column.unit or (column.values[self.some] % 1 > 0).any()
            ):
                raise ValueError(
                    "For a response in several columns the covariates must be categories, but "
                    f"{self.design.covariates.name(axis)} is a quantity. Cut it into groups, or "
                    "fit each column of y by itself."
                )
        return self.design.as_categories(self.weights)


def check_size(size: float) -> None:
    if size < LEAST_ROWS:
        raise ValueError(
            f"fit_conditional needs {LEAST_ROWS} rows or more, and with their weights and repeats "
            f"these count as {size:.0f}. Supply more, or use fit with no covariates."
        )


def _about_y(message: str) -> str:
    """`fit` calls its data x."""
    message = re.sub(r"(?<!')\bx\b(?! and y)", "y", message)
    return message.replace("have fit ", "have fit_conditional ")
