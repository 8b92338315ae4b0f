"""A multivariate normal law for rows with gaps, which are NaN."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_STEPS = 20  # of EM. Each leaves about the share of its error that is missing
_PRIOR_ROWS = 1.0  # that are uncorrelated, so that collinear columns have a precision
_BLOCK = 2**22  # numbers in the covariances of the rows that are conditioned at once


class Gaps(NamedTuple):
    """The law of each row's missing entries, in their order, given the rest.

    A row with fewer than the most has slots to spare, whose column is one past the last.
    """

    columns: Int[np.ndarray, "rows slots"]
    means: Float[np.ndarray, "rows slots"]
    factors: Float[np.ndarray, "rows slots slots"]  # lower Cholesky


class Normal(NamedTuple):
    mean: Float[np.ndarray, " d"]
    precision: Float[np.ndarray, "d d"]

    @classmethod
    def of(cls, z: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"]) -> "Normal":
        """By EM (Dempster, Laird and Rubin 1977), for columns of about unit scale."""
        dim, shares = z.shape[1], weights / weights.sum()
        law = cls(np.zeros(dim), np.eye(dim))
        prior = _PRIOR_ROWS / len(z)
        for _ in range(_STEPS if np.isnan(z).any() else 1):
            filled, hidden = np.pad(z, [(0, 0), (0, 1)]), np.zeros((dim + 1) ** 2)
            for rows in blocks_with_gaps(z):
                columns, means, factors = law.gaps_of(z[rows])
                filled[rows[:, None], columns] = means
                pairs = columns[:, :, None] * (dim + 1) + columns[:, None]
                parts = shares[rows, None, None] * (factors @ factors.mT)
                hidden += np.bincount(pairs.ravel(), parts.ravel(), len(hidden))
            mean = shares @ filled[:, :dim]
            centred = filled[:, :dim] - mean
            covariance = (centred.T * shares) @ centred + hidden.reshape(dim + 1, -1)[:dim, :dim]
            law = cls(mean, np.linalg.inv((covariance + prior * np.eye(dim)) / (1 + prior)))
        return law

    def gaps_of(self, z: Float[np.ndarray, "rows d"]) -> Gaps:
        dim, is_missing = len(self.mean), np.isnan(z)
        slots = is_missing.sum(1).max(initial=0)
        columns = np.sort(np.where(is_missing, np.arange(dim), dim), 1)[:, :slots]
        precision = np.pad(self.precision, (0, 1))[columns[:, :, None], columns[:, None]]
        covariance = np.linalg.inv(precision + (columns == dim)[:, :, None] * np.eye(slots))
        pulls = np.pad(np.where(is_missing, 0, z - self.mean) @ self.precision, [(0, 0), (0, 1)])
        shifts = np.einsum("rij,rj->ri", covariance, np.take_along_axis(pulls, columns, 1))
        means = np.append(self.mean, 0)[columns] - shifts
        return Gaps(columns, means, np.linalg.cholesky(covariance))


def blocks_with_gaps(z: Float[np.ndarray, "n d"]) -> list[Int[np.ndarray, " rows"]]:
    """The rows that have any, in blocks that bound the memory of `gaps_of`."""
    counts = np.isnan(z).sum(1)
    rows = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
    totals = np.cumsum(counts[rows] ** 2) // _BLOCK
    return np.split(rows, np.flatnonzero(np.diff(totals)) + 1) if len(rows) else []
