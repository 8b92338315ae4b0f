"""Known laws under each kind of censoring and truncation, and the score of an estimate of one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxj

Rng = np.random.Generator
Rows = np.ndarray  # each is low, high, left, right
Scheme = Callable[[np.ndarray, Rng], Rows]


class Blend(NamedTuple):
    """Of two of SciPy's laws, with this share of the first."""

    share: float
    first: Any
    second: Any

    def cdf(self, t: np.ndarray) -> np.ndarray:
        return self.share * self.first.cdf(t) + (1 - self.share) * self.second.cdf(t)

    def pdf(self, t: np.ndarray) -> np.ndarray:
        return self.share * self.first.pdf(t) + (1 - self.share) * self.second.pdf(t)

    def rvs(self, size: int, random_state: Rng) -> np.ndarray:
        draws = [law.rvs(size=size, random_state=random_state) for law in self[1:]]
        return np.where(random_state.random(size) < self.share, *draws)


def _rows(low: Any, high: Any, left: Any = -np.inf, right: Any = np.inf) -> Rows:
    return np.column_stack(np.broadcast_arrays(low, high, left, right))


def followed_up(longest: float, latest_entry: float = 0) -> Scheme:
    """Right censoring at a uniform time, after a uniform entry if that can be late."""

    def observe(x: np.ndarray, rng: Rng) -> Rows:
        entry = rng.uniform(0, latest_entry, len(x))
        end = entry + rng.uniform(0, longest, len(x))
        left = entry if latest_entry else -np.inf
        return _rows(np.minimum(x, end), np.where(x <= end, x, np.inf), left)[x >= entry]

    return observe


def detection_limits(*limits: float) -> Scheme:
    def observe(x: np.ndarray, rng: Rng) -> Rows:
        limit = rng.choice(limits, len(x))
        return _rows(np.where(x < limit, -np.inf, x), np.maximum(x, limit))

    return observe


def visits(count: int, first: float, last: float) -> Scheme:
    """At uniform times. One visit gives current-status data."""

    def observe(x: np.ndarray, rng: Rng) -> Rows:
        times = rng.uniform(first, last, (count, len(x)))
        low = np.where(times < x, times, -np.inf).max(0)
        return _rows(low, np.where(times >= x, times, np.inf).min(0))

    return observe


def brackets(*edges: float) -> Scheme:
    def observe(x: np.ndarray, rng: Rng) -> Rows:
        ends = np.array([-np.inf, *edges, np.inf])
        place = np.searchsorted(ends, x)
        return _rows(ends[place - 1], ends[place])

    return observe


def reported_by(longest: float) -> Scheme:
    """Right truncation, at a uniform delay."""

    def observe(x: np.ndarray, rng: Rng) -> Rows:
        right = rng.uniform(0, longest, len(x))
        return _rows(x, x, -np.inf, right)[x <= right]

    return observe


def sliding_windows(first: float, last: float, width: float) -> Scheme:
    def observe(x: np.ndarray, rng: Rng) -> Rows:
        left = rng.uniform(first, last - width, len(x))
        return _rows(x, x, left, left + width)[(left <= x) & (x <= left + width)]

    return observe


class Study(NamedTuple):
    law: Any
    observe: Scheme
    bounds: tuple[float, None] | None = (0, None)

    def rows(self, n: int, seed: int) -> Rows:
        rng = np.random.default_rng(seed)
        return self.observe(self.law.rvs(size=5 * n + 100, random_state=rng), rng)[:n]

    def fit(self, rows: Rows) -> jaxj.Fit:
        return jaxj.fit(as_censored(rows), bounds=self.bounds)

    def loss(self, density: Any, n: int) -> float:
        """In the mean log-likelihood of new rows, against the law itself. A row that the estimate
        rules out costs log n, as it would beside a fallback of weight 1/n."""
        rows = self.rows(20_000, seed=2**20)
        ratios = chances(rows, density.cdf, density.prob) / chances(
            rows, self.law.cdf, self.law.pdf
        )
        return -float(np.log((n * ratios + 1) / (n + 1)).mean())


def as_censored(rows: Rows) -> jaxj.Censored:
    low, high, left, right = rows.T
    return jaxj.Censored(low, high, window=(left, right))


def chances(rows: Rows, cdf: Callable[..., Any], pdf: Callable[..., Any]) -> np.ndarray:
    """P(interval | window) for each row, with the density for an exact one."""
    is_finite = np.isfinite(rows)
    below = (rows > 0).astype(float)
    below[is_finite] = cdf(rows[is_finite])
    own = below[:, 1] - below[:, 0]
    is_exact = rows[:, 0] == rows[:, 1]
    own[is_exact] = pdf(rows[is_exact, 0])
    return own.clip(0) / (below[:, 3] - below[:, 2]).clip(1e-300)


def turnbull(rows: Rows, steps: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    """The rows' finite ends, and Turnbull's (1976) distribution function there, by EM.

    It is for intervals with few distinct ends.
    """
    ends = np.unique(np.append(rows, [-np.inf, np.inf]))
    holds, sees = (
        1.0 * ((first[:, None] <= ends[:-1]) & (ends[1:] <= last[:, None]))
        for first, last in (rows.T[:2], rows.T[2:])
    )
    holds *= sees
    masses = 1.0 * holds.any(0)
    for _ in range(steps):
        expected = (1 / (sees @ masses)) @ sees
        masses *= (1 / (holds @ masses)) @ holds / expected.clip(1e-300)
        masses /= masses.sum()
    return ends[1:-1], np.cumsum(masses)[:-1]


_TWO_PEAKS = Blend(0.4, stats.gamma(16, scale=0.1), stats.gamma(40, scale=0.1))

STUDIES = {
    "Weibull, right-censored": Study(stats.weibull_min(1.5), followed_up(2.5)),
    "falling hazard, right-censored": Study(stats.weibull_min(0.6), followed_up(4)),
    "log-logistic, 75% right-censored": Study(stats.fisk(2), followed_up(1.2)),
    "two peaks, right-censored": Study(_TWO_PEAKS, followed_up(8)),
    "40% cured": Study(Blend(0.6, stats.lognorm(0.7), stats.norm(1e3)), followed_up(10)),
    "lognormal, detection limits": Study(stats.lognorm(2), detection_limits(0.5, 1, 3)),
    "normal, detection limits": Study(stats.norm(), detection_limits(-0.5, 0), None),
    "gamma, four visits": Study(stats.gamma(3), visits(4, 0, 8)),
    "two peaks, six visits": Study(_TWO_PEAKS, visits(6, 0, 6)),
    "logistic, current status": Study(stats.logistic(13, 0.7), visits(1, 9, 18)),
    "log-logistic, current status": Study(stats.fisk(1.2), visits(1, 0, 8)),
    "incomes, in brackets": Study(stats.burr12(2.5, 1.2), brackets(0.3, 0.5, 0.75, 1, 1.5, 2, 3)),
    "Gompertz, late entry": Study(stats.gompertz(0.05), followed_up(2, latest_entry=3)),
    "gamma, reporting delays": Study(stats.gamma(2), reported_by(8)),
    "normal, sliding windows": Study(stats.norm(), sliding_windows(-3, 3, 2), None),
}
