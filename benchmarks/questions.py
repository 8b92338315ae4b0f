"""How well the penalized fit's bands cover, and how long questions of a default fit take.

Usage: python -m benchmarks.questions [bands] [times]
"""

import jax
import numpy as np
from scipy import stats

import jaxj
from benchmarks import corpus
from benchmarks.laws import LAWS, product
from benchmarks.measure import first_and_warm, header, row, run_parts

TARGET_COVERAGE, TARGET_WIDTH, TARGET_SECONDS = 0.92, 10, 1.0
HAVE_JUMPS = "uniform", "uniform × exponential"
BOUNDS = [(0, 1)], [(0, 1), (0, None)]
CIRCLE = {"bounds": (-np.pi, np.pi), "periodic": True}
CASES = [(law, 1000, {}) for law in LAWS if law.dim <= 2] + [
    (product("Gumbel", stats.gumbel_r()), 500, {}),
    (product("skew-normal", stats.skewnorm(2)), 200, {}),
    (product("logistic", stats.logistic()), 500, {}),
    (product("von Mises, κ = 2", stats.vonmises(2)), 500, CIRCLE),
    (product("von Mises, κ = 0.5", stats.vonmises(0.5)), 25, CIRCLE),
]
CASES += [
    (law._replace(name=f"{law.name}, with `bounds`"), 1000, {"bounds": BOUNDS[law.dim - 1]})
    for law in LAWS
    if law.name in HAVE_JUMPS
]


def bands():
    header("Law", "d", "n", "coverage", "width / error", "simultaneous", "inside the mesh")
    rng = np.random.default_rng(0)
    for law, n, options in CASES:
        covered, widths, errors, wholly = [], [], [], []
        for _ in range(100 if law.dim == 1 else 25):
            result, points = jaxj.fit(law.draw(rng, n), **options), law.draw(rng, 500)
            truth = law.pdf(points)
            lower, upper = np.asarray(result.band(points))
            covered.append((lower <= truth) & (truth <= upper))
            widths.append(upper - lower)
            errors.append(abs(np.asarray(result.density.prob(points)) - truth))
            lower, upper = np.asarray(result.band(points, simultaneous=True))
            holds = (lower <= truth) & (truth <= upper)
            wholly.append(
                [
                    holds.all(),
                    holds[np.asarray(result.density.mesh.locate(points).simplex) >= 0].all(),
                ]
            )
        ratio = np.median(widths) / np.median(errors)
        row(
            law.name,
            law.dim,
            n,
            f"{np.mean(covered):.2f}",
            f"{ratio:.1f}",
            *(f"{share:.2f}" for share in np.mean(wholly, 0)),
        )
    row("target", "", "", TARGET_COVERAGE, TARGET_WIDTH, "", "")


def questions(result, x):
    density, points = result.density, x[:100]
    lower, middle, upper = np.quantile(x, [0.2, 0.5, 0.8], axis=0)
    asked = {
        "`band`, 100 points": lambda: result.band(points),
        "simultaneous `band`": lambda: result.band(points, simultaneous=True),
        "`sample_densities`, 100": lambda: result.sample_densities(jax.random.key(0), 100),
        "`hdr_level`, 3 masses": lambda: density.hdr_level([0.5, 0.9, 0.99]),
        "`probability`": lambda: density.probability(lower, upper),
        "marginal `cdf`, 100 points": lambda: density.marginal(-1).cdf(points[:, -1]),
        "marginal `icdf`, 100 points": lambda: density.marginal(-1).icdf(np.linspace(0, 1, 100)),
    }
    if x.shape[1] > 1:
        asked["pair `prob`, 100 points"] = lambda: density.marginal((0, 1)).prob(points[:, :2])
        asked["`conditional`"] = lambda: density.conditional(0, middle[0])
    return asked


def times():
    quakes = corpus.columns("datasets", "quakes", ["long", "lat", "depth"])
    names = {f"quakes, d = {dim}": quakes[:, :dim] for dim in (1, 2, 3)}
    cells = {}
    for name, x in names.items():
        for label, ask in questions(jaxj.fit(x), x).items():
            _, first, warm = first_and_warm(ask, 3)
            cells.setdefault(label, {})[name] = f"{warm:.3f} ({first:.2f})"
    header(f"Seconds, warm (first); target {TARGET_SECONDS}", *names)
    for label, found in cells.items():
        row(label, *(found.get(name, "") for name in names))


if __name__ == "__main__":
    run_parts(bands, times)
