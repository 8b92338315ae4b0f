"""The automatic fit's total-variation error beside kernel estimates, on known laws.

Usage: python -m benchmarks.accuracy [n ...]
"""

import sys

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import jaxj
from benchmarks.laws import HARDEST, LAWS, total_variation
from benchmarks.measure import header, row

TARGET_MEAN, TARGET_WORST = 0.6, 1.0  # of the ratio to gaussian_kde, at n = 2,000
REPEATS = {1: 10, 2: 3, 3: 2}


def cross_validated_kde(x):
    """`gaussian_kde` with the factor of best leave-one-out likelihood on up to 1,000 rows."""
    z = x @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))).T
    squares = cdist(z[:1000], z, "sqeuclidean").astype(np.float32)
    np.fill_diagonal(squares, np.inf)
    if len(x) > 2000:  # further rows add nothing at any plausible bandwidth
        squares = np.partition(squares, len(x) // 2, axis=1)[:, : len(x) // 2]
    factors = stats.gaussian_kde(x.T).factor * np.geomspace(0.1, 2, 14)
    scores = [
        logsumexp(-squares / (2 * h**2), 1).mean() - x.shape[1] * np.log(h)
        for h in factors.tolist()
    ]
    return stats.gaussian_kde(x.T, factors[np.argmax(scores)])


def errors(law, n, seed, bounds=None):
    rng = np.random.default_rng(seed)
    x, points = law.draw(rng, n), law.draw(rng, 4000)
    result = jaxj.fit(x, bounds=bounds)
    assert result.converged
    estimates = (
        result.density.prob(points),
        stats.gaussian_kde(x.T)(points.T),
        cross_validated_kde(x)(points.T),
    )
    return [total_variation(law, estimate, points) for estimate in estimates]


def hardest():
    header("n = 2000", "over `gaussian_kde`", "the same, given `bounds`")
    for law in HARDEST:
        means = (
            np.mean([errors(law, 2000, seed, bounds) for seed in range(10)], 0)
            for bounds in (None, (0, 1))
        )
        row(law.name, *(f"{ours / kde:.2f}" for ours, kde, _ in means))


def main():
    hardest()
    for n in map(int, sys.argv[1:] or [200, 2000, 20_000]):
        header(f"n = {n}", "d", "error", "over `gaussian_kde`", "over cross-validated KDE")
        ratios = []
        for law in LAWS:
            seeds = range(REPEATS[law.dim] if n <= 2000 else -(-REPEATS[law.dim] // 3))
            ours, *theirs = np.mean([errors(law, n, seed) for seed in seeds], 0)
            ratios.append(ours / np.array(theirs))
            row(law.name, law.dim, f"{ours:.3f}", *(f"{ratio:.2f}" for ratio in ratios[-1]))
        summaries = ("geometric mean", stats.gmean, TARGET_MEAN), ("worst", np.max, TARGET_WORST)
        for name, summarize, target in summaries:
            label = f"{name} (target {target})" if n == 2000 else name
            row(label, "", "", *(f"{ratio:.2f}" for ratio in summarize(ratios, 0)))


if __name__ == "__main__":
    main()
