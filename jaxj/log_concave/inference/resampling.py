"""Log-concave fits of many reweightings of the same values, and their distribution functions."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxj.backend.arrays import ArrayLike
from jaxj.data import reading
from jaxj.density.queries import blurred_line
from jaxj.fitting.result import ConvergenceWarning
from jaxj.log_concave.solver import active_set
from jaxj.log_concave.solver.cloud import checked_sample
from jaxj.log_concave.solver.integrals import pair_masses
from jaxj.mesh.segments import Segments

_POINTS_PER_BATCH = 2**16
_STRIDE = 4.0  # between the copies of [0, 1] on which a batch's fits are laid end to end
_POINT_MASS = 1e-9  # the width given to a resample whose values all tie

Counts = Int[np.ndarray, "fits values"]


def as_column(x: ArrayLike, name: str) -> Float[np.ndarray, " n"]:
    """A checked one-dimensional sample. The errors are those of a fit, with this name."""
    try:
        rows = checked_sample(reading.read(x)[0], None).rows.x
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the sample {name}: {error}") from None
    if rows.shape[1] != 1:
        raise ValueError(f"{name} must be one column, but has shape {rows.shape}. Pick one.")
    return rows[:, 0].astype(float)


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """The work is on the host, so the key seeds NumPy."""
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))
    except TypeError as error:
        raise TypeError("key must be a concrete JAX key, such as jax.random.key(0).") from error


def batches(total: int, points: int) -> Iterator[int]:
    """Sizes that add up to `total`, and keep a batch's arrays small."""
    size = max(1, _POINTS_PER_BATCH // points)
    return (min(size, total - start) for start in range(0, total, size))


def pool(x: np.ndarray, y: np.ndarray) -> tuple[Float[np.ndarray, " values"], Any]:
    """The distinct values of two samples, scaled to [0, 1], and which of them each row has."""
    both = np.append(x, y)
    return np.unique(((both - both.min()) / np.ptp(both)).round(14), return_inverse=True)


def count(picks: Int[np.ndarray, "fits n"], values: int) -> Counts:
    slots = picks + values * np.arange(len(picks))[:, None]
    return np.bincount(slots.ravel(), minlength=len(picks) * values).reshape(-1, values)


class Fits(NamedTuple):
    """Densities on [0, 1], as one list of segments."""

    segments: Segments
    owners: Int[np.ndarray, " segments"]
    variances: Float[np.ndarray, " fits"]  # of the samples, unbiased

    @classmethod
    def of(cls, values: Float[np.ndarray, " values"], counts: Counts) -> "Fits":
        sizes = counts.sum(1)
        means = counts @ values / sizes
        variances = (counts * (values - means[:, None]) ** 2).sum(1) / (sizes - 1)
        owners, places = np.nonzero(counts)
        x = values[places]
        weights = counts[owners, places] / sizes[owners]
        copies = np.where(weights == 1, 2, 1)
        x, weights, owners = (np.repeat(part, copies) for part in (x, weights / copies, owners))
        x[np.cumsum(copies)[copies == 2] - 1] += _POINT_MASS

        lines = active_set.Lines(x, weights, owners)
        knots, heights, converged, _ = active_set.solve_all(lines)
        if not converged:
            warnings.warn("A resample's fit did not converge.", ConvergenceWarning, stacklevel=2)
        ends = active_set.pairs(knots)[lines.lengths(knots) > 0]
        return cls(Segments(x[ends], heights[ends]), owners[ends[:, 0]], variances)

    @property
    def shifts(self) -> Float[np.ndarray, " fits"]:
        return _STRIDE * np.arange(len(self.variances))

    def in_a_row(self) -> Segments:
        """Each fit moved by its shift. Their masses add up, one for each fit."""
        ends = self.segments.ends + self.shifts[self.owners, None]
        moved_lengths = np.maximum(np.diff(ends), np.spacing(ends[:, :1]))
        ends[:, 1:] = ends[:, :1] + moved_lengths
        rounding = np.log(np.diff(self.segments.ends) / moved_lengths)
        return Segments(ends, self.segments.values + rounding)

    def cdf_in_a_row(self, t: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Each fit's distribution function, at points moved by its shift."""
        return self.in_a_row().lower_tail(t) - (t / _STRIDE).round()

    def smoothed_cdf(self, t: Float[np.ndarray, "points fits"]) -> Float[np.ndarray, "points fits"]:
        """That of each fit plus the normal law that restores its sample's variance."""
        ends, values = self.segments
        masses = pair_masses(np.diff(ends)[:, 0], values)
        means = np.bincount(self.owners, np.einsum("sij,si->s", masses, ends))
        arms = ends - means[self.owners, None]
        fitted = np.bincount(self.owners, np.einsum("sij,si,sj->s", masses, arms, arms))
        deviations = (np.maximum(self.variances - fitted, _POINT_MASS**2) ** 0.5)[self.owners]
        scaled = Segments(ends / deviations[:, None], values + np.log(deviations)[:, None])
        with np.errstate(all="ignore"):
            terms = blurred_line.tail_terms(scaled, t[:, self.owners] / deviations)
        return np.add.reduceat(terms, np.searchsorted(self.owners, np.arange(len(means))), 1)
