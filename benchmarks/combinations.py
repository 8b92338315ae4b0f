"""Each kind of row on each kind of support: the loss, the band's coverage and the time.

Usage: python -m benchmarks.combinations
"""

import time

import numpy as np
import shapely
from scipy import stats

from benchmarks.measure import header, on_every_core, row
from jaxj import Censored, Mesh, Status, fit

SAMPLES = 8
INF = np.inf
SHORE = shapely.Polygon([(0, 0), (1, 0), (1, 0.75), (0.75, 0.75), (0.75, 1), (0, 1)])
SUPPORTS = {
    "box": {"bounds": (0, 1)},
    "periodic": {"bounds": (0, 1), "periodic": [True, False]},
    "polygon": {"domain": SHORE},
    "mesh": {"mesh": Mesh.grid([0, 0], [1, 1], 19)},
}
LAW = stats.beta(3, 4)


def draw(rng, n):
    x = LAW.rvs((2 * n, 2), random_state=rng)
    return x[shapely.contains_xy(SHORE, *x.T)][:n]


def recorded(kind, x, rng):
    """Half of the rows are of this kind, or a fifth are of each."""
    kinds = np.array(["exact", "rounded", "censored", "truncated", "missing"])
    own = rng.choice(kinds if kind == "mixed" else ["exact", kind], (len(x), 1))
    is_second = np.array([False, True])
    x = np.where(((own == "rounded") | (kind == "rounded")) & is_second, x.round(1), x)
    start = x - rng.uniform(0, 0.2, x.shape)
    is_missing = (own == "missing") & (is_second == (rng.random((len(x), 1)) < 0.5))
    low = np.where(is_missing, -INF, np.where(own == "censored", start, x))
    high = np.where(is_missing, INF, np.where(own == "censored", start + 0.2, x))
    left = np.where((own == "truncated") & is_second, rng.uniform(0, 0.5, x.shape), -INF)
    is_seen = (x >= left).all(1)
    return Censored(low[is_seen], high[is_seen], window=(left[is_seen], None))


def figures(kind, support, seed):
    """For 400 rows, less any that truncation hides."""
    rng = np.random.default_rng(seed)
    data, test = recorded(kind, draw(rng, 400), rng), draw(rng, 2000)
    start = time.process_time()
    result = fit(data, **SUPPORTS[support])
    seconds = time.process_time() - start
    truth = LAW.pdf(test).prod(1)
    lower, upper = result.band(test)
    loss = np.mean(np.log(truth) - result.density.log_prob(test))
    coverage = np.mean((lower < truth) & (truth < upper))
    return result.status == Status.converged, loss, coverage, np.median(upper / lower), seconds


def main():
    header("Rows", *SUPPORTS)
    with on_every_core() as pool:
        for kind in "exact", "rounded", "censored", "truncated", "missing", "mixed":
            cells = []
            for support in SUPPORTS:
                found = np.array(
                    pool.starmap(figures, [(kind, support, k) for k in range(SAMPLES)])
                )
                is_converged, loss, coverage, _, seconds = found.T
                assert is_converged.all()
                cells.append(f"{loss.mean():.3f}, {coverage.mean():.2f}, {np.median(seconds):.1f}")
            row(kind, *cells)


if __name__ == "__main__":
    main()
