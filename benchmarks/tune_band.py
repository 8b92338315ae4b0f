"""Simulate the quantiles in `jaxj/log_concave/band.py`.

Usage: python -m benchmarks.tune_band
"""

import numpy as np
from scipy import stats

from jaxj.log_concave.solver.active_set import Lines, solve_all

LEVELS = 0.5, 0.8, 0.9, 0.95, 0.99, 0.999
SIZE, BATCH, BATCHES = 2000, 30, 100


def pivots(rng):
    """Standardized errors at a few points, for each of a batch of normal samples."""
    x = np.sort(rng.normal(size=(BATCH, SIZE)), axis=1)
    owners = np.repeat(np.arange(BATCH), SIZE)
    knots, heights, _, _ = solve_all(Lines(x.ravel(), np.full(x.size, 1 / SIZE), owners))
    points = np.linspace(-1.2, 1.2, 7)
    for owner in range(BATCH):
        own = knots[owners[knots] == owner]
        places = x.ravel()[own]
        density = np.exp(np.interp(points, places, heights[own]))
        lengths = np.diff(places)[np.searchsorted(places, points) - 1]
        yield (density - stats.norm.pdf(points)) * np.sqrt(SIZE * lengths / density)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    errors = np.abs([row for _ in range(BATCHES) for row in pivots(rng)])
    print(dict(zip(LEVELS, np.quantile(errors, LEVELS).round(2).tolist(), strict=True)))
