"""Each column by itself: how it is coded for later links, and its link before that is fitted."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.fixed import Fixed
from jaxj.chain.grain import Grain, Tally, nearest_of
from jaxj.chain.links import NumberLink
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.law import frame_of
from jaxj.conditional.ensemble.model import Model
from jaxj.conditional.ensemble.response import Cells, Ends, Response, side_of_zero
from jaxj.data.covariates import Covariates
from jaxj.data.weights import WeightSums
from jaxj.fitting.result import Fit
from jaxj.penalized.estimator import fit
from jaxj.recording.lattice import Lattice

# Of an atom's mass, the parts that are left out on each side of the interval that it is fitted
# by. The whole interval may reach far into a faint tail.
_MARGINS = np.array([0.05, 0.5, 0.95])

Row = Float[np.ndarray, " n"]


class Margin(NamedTuple):
    """A column of numbers. Its link is the marginal law, whatever the covariates."""

    link: NumberLink
    tally: Tally
    fit: Fit

    @classmethod
    def of(
        cls, x: Row, weights: Row | None, size: float, covariates: Covariates, folds: int
    ) -> "Margin":
        """From the values that it has, which are worth `size` rows."""
        values, of_row = np.unique(x, return_inverse=True)
        lattice = Lattice.through(values)
        if lattice is not None:  # on which 5.3 − 5.2 and 0.1 are one value
            _, first, merged = np.unique(lattice.nearest(values), True, True)
            values, of_row = values[first], merged[of_row]
        totals = np.bincount(of_row, weights)
        counts = ties = size * totals / totals.sum()
        if weights is not None and WeightSums.of(np, weights).fractional and size <= len(x):
            ties = np.minimum(counts, np.bincount(of_row))  # one heavy row is no atom
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the chain has its own notes, from the fit's status
            pooled = fit(x, weights=weights, effective_size=size)
        marginal, tally = pooled.density, Tally(values, counts, ties)
        model = Model.idle(covariates, marginal, folds)
        grain = Grain.of(tally, lattice, model.axis, frame_of(marginal)[0])
        return cls(NumberLink(grain, model, Fixed(marginal)), tally, pooled)

    @property
    def is_discrete(self) -> bool:
        """Whether nearly every row has a cell."""
        grain, (values, counts, _) = self.link.grain, self.tally
        return bool(counts @ (grain.cells(values)[1] > 0) > 0.95 * counts.sum())

    def response(self, x: Row) -> Response:
        """Each row's latent number, in the column's own coordinates."""
        grain, axis = self.link.grain, self.link.model.axis
        values, _ = grain.cells(x)
        latent, _ = grain.latent(values)
        inner = _inner_cells(grain, axis)
        if len(grain.atoms):
            place = nearest_of(grain.atoms, values)
            latent = np.where(values == grain.atoms[place], inner[1, place], latent)
        latent = latent + grain.origin
        cells_of = functools.partial(_cells, grain, inner + grain.origin)
        extremes = np.array([np.nanmin(latent), np.nanmax(latent)])
        outermost = cells_of(np.tile(extremes, (2, 1)), np.random.default_rng(0))[0].diagonal()
        limits = side_of_zero(grain.extremes, outermost)
        return Response(latent, latent, None, cells_of, bool(np.isfinite(limits).any()), limits)


def _inner_cells(grain: Grain, axis: Axis) -> Float[np.ndarray, "3 atoms"]:
    """The two ends and the middle of each atom's interval."""
    if len(grain.atoms) == 0:
        return np.zeros((3, 0))
    latent, slopes = grain.latent(grain.atoms)
    low, high = (axis.ranks(latent + side * slopes * grain.widths / 2) for side in (-1, 1))
    ranks = (low + _MARGINS[:, None] * (high - low)).ravel()
    return axis.at_ranks(ranks, np.zeros(len(ranks), bool)).reshape(3, -1)


def _cells(
    grain: Grain, inner: Float[np.ndarray, "3 atoms"], ends: Ends, rng: np.random.Generator
) -> Cells:
    latent = ends[0]
    _, slopes = grain.latent(grain.recorded(latent - grain.origin))
    cells = latent + slopes * grain.lattice.step * np.array([[-0.5], [0.5]])
    if inner.size:
        own = inner[:, nearest_of(inner[1], latent)]
        cells = np.where(latent == own[1], own[::2], cells)
    return cells, cells[0] == cells[1]
