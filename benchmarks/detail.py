"""How the default mesh grows with the data, and how a fit's time and memory grow with its mesh.

Usage: python -m benchmarks.detail [growth] [uniform_column] [large_meshes]
"""

from benchmarks.measure import (
    header,
    in_new_process,
    peak_megabytes,
    pin_to_one_core,
    row,
    run_parts,
    timed,
)

pin_to_one_core()

import numpy as np

import jaxj
from benchmarks.laws import LAWS, clusters, loss

BY_NAME = {(law.name, law.dim): law for law in LAWS}
SIDES = {1: (1000, 10_000, 100_000), 2: (32, 100, 317), 3: (10, 22, 31, 47)}


def grown(name, dim, n):
    law = clusters(dim=dim) if name == "clusters" else BY_NAME[name, dim]
    rng = np.random.default_rng(1)
    jaxj.fit(rng.normal(size=(100, dim)))
    x = law.draw(rng, n)
    result, seconds = timed(lambda: jaxj.fit(x))
    megabytes = peak_megabytes() - x.nbytes / 1e6
    lost = loss(law, result.density, law.draw(rng, 100_000))
    return f"{len(result.density.values):,}", f"{lost:.4f}", f"{seconds:.1f}", f"{megabytes:.0f}"


def growth():
    print("Target: 250 clusters at n = 60,000 lose at most 0.08 nats.")
    header("Law", "d", "n", "vertices", "loss, nats", "warm fit, s", "peak MB")
    cases = [("clusters", 2, n) for n in (10_000, 60_000, 10**6)]
    cases += [("clusters", 1, 10**6), ("banana", 3, 200_000), ("correlated normal", 2, 10**6)]
    for name, dim, n in cases:
        row(name, dim, f"{n:,}", *in_new_process(grown, name, dim, n))


def uniform_column():
    """A fit keeps the sample's mean, so chance alone tilts each end by about 5.5%."""
    print("Target: within 10% of flat.")
    header("Beside three columns", "samples within 10%", "median of the largest error", "untilted")
    t = np.linspace(0, 1, 41)
    for name, law, bounds in [
        ("uniform", "uniform", (0, 1)),
        ("normal", "normal", (None, None)),
        ("exponential", "exponential", (0, None)),
    ]:
        errors = []
        for seed in range(20):
            rng = np.random.default_rng(seed)
            x = np.column_stack([rng.random(1000), getattr(rng, law)(size=(1000, 3))])
            marginal = jaxj.fit(x, bounds=[(0, 1), *[bounds] * 3]).density.marginal(0).prob(t)
            tilt = 1 + 12 * (x[:, 0].mean() - 0.5) * (t - 0.5)
            errors.append([abs(marginal / each - 1).max() for each in (1, tilt)])
        within = np.sum(np.array(errors)[:, 0] <= 0.1)
        row(name, f"{within} of 20", *(f"{each:.1%}" for each in np.median(errors, 0)))


def on_a_grid(dim, side):
    """100,000 rows from a skewed cloud with a tight cluster in it, in the unit cube."""
    rng = np.random.default_rng(0)
    x = np.vstack([rng.beta(3, 5, (75_000, dim)), rng.normal(0.6, 0.03, (25_000, dim))])
    mesh, building = timed(lambda: jaxj.Mesh.grid([0] * dim, 1, side))
    result, fitting = timed(lambda: jaxj.fit(x, mesh))
    assert result.status == jaxj.Status.converged
    _, banding = timed(lambda: result.band(x[:1000]))
    return *(f"{each:.1f}" for each in (building, fitting, banding)), f"{peak_megabytes():.0f}"


def large_meshes():
    print("Target: 100,000 vertices in the plane, with a band, in 120 s and 4,000 MB.")
    header("d", "vertices", "mesh, s", "first `fit`, s", "`band`, s", "peak MB")
    for dim, sides in SIDES.items():
        for side in sides:
            row(dim, f"{side**dim:,}", *in_new_process(on_a_grid, dim, side))


if __name__ == "__main__":
    run_parts(growth, uniform_column, large_meshes)
