"""The automatic fit's total-variation error over that of three peers, on known laws.

Usage: python -m benchmarks.accuracy [n ...]
"""

import sys

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

import jaxj
from benchmarks.laws import GENTLE, LAWS, MARRON_WAND, total_variation
from benchmarks.measure import header, row

TARGET = 0.55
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


def gaussian_mixture(x):
    """The best by BIC, with components added until two more have not helped."""
    models = []
    while len(models) < 3 or min(model.bic(x) for model in models[-2:]) == min(
        model.bic(x) for model in models
    ):
        model = GaussianMixture(len(models) + 1, tol=1e-4, max_iter=300, random_state=0)
        models.append(model.fit(x))
    return min(models, key=lambda model: model.bic(x))


def errors(law, n, seed):
    rng = np.random.default_rng(seed)
    x, points = law.draw(rng, n), law.draw(rng, 4000)
    result = jaxj.fit(x)
    assert result.converged
    estimates = (
        result.density.prob(points),
        stats.gaussian_kde(x.T)(points.T),
        cross_validated_kde(x)(points.T),
        np.exp(gaussian_mixture(x).score_samples(points)),
    )
    return [total_variation(law, estimate, points) for estimate in estimates]


def table(title, laws, n):
    header(f"{title}, n = {n}", "d", "error", "`gaussian_kde`", "CV kernel", "`GaussianMixture`")
    ratios = []
    for law in laws:
        seeds = range(REPEATS[law.dim] if n <= 2000 else -(-REPEATS[law.dim] // 3))
        ours, *theirs = np.mean([errors(law, n, seed) for seed in seeds], 0)
        ratios.append(ours / np.array(theirs))
        row(law.name, law.dim, f"{ours:.3f}", *(f"{ratio:.2f}" for ratio in ratios[-1]))
    row("geometric mean", "", "", *(f"{ratio:.2f}" for ratio in stats.gmean(ratios, 0)))


def main():
    print(f"Target at n = 2,000: a geometric mean of {TARGET} over gaussian_kde on the mixed laws.")
    for n in map(int, sys.argv[1:] or [2000]):
        table("Mixed laws", LAWS, n)
        table("Gentle ends", GENTLE, n)
        table("Marron–Wand", MARRON_WAND, n)


if __name__ == "__main__":
    main()
