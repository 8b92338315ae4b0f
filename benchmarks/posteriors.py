"""`plot_corner` of draws beside getdist, on posteriors whose marginals are known.

Usage: python -m benchmarks.posteriors [regions] [ten_parameters]

A region's error is the true probability of the points that it gets wrong: those inside it and
outside the true highest-density region, or the reverse. The target is less error than getdist.
"""

import os

os.environ["MPLBACKEND"] = "agg"

import numpy as np
import xarray
from getdist import MCSamples, chains, plots
from matplotlib import pyplot
from matplotlib.path import Path
from scipy.stats import gmean

from benchmarks.measure import first_and_warm, header, in_new_process, on_every_core, row, run_parts
from benchmarks.posterior_laws import POSTERIORS
from jaxj.plot import plot_corner

chains.print_load_details = False

MASSES = np.array([0.68, 0.95])
SAMPLES = 5
TARGET_SECONDS = 30


def ours(posterior, draws, weights, points):
    """Whether each point is in each region: the pair's, and then each column's, as drawn."""
    variables = {name: (("chain", "draw"), draws[..., axis]) for axis, name in enumerate("ab")}
    options = {"weights": weights, "bounds": posterior.bounds}
    axes = plot_corner(xarray.Dataset(variables), **options)
    outer, inner = (holds(path, points) for path in axes[1, 0].collections[0].get_paths())
    regions = [[inner, inner | outer]]
    for axis in 0, 1:
        t, heights = axes[axis, axis].lines[0].get_data()
        fine = np.linspace(t[0], t[-1], 100_000)
        falling = np.sort(np.interp(fine, t, heights))[::-1]
        levels = np.interp(MASSES, falling.cumsum() / falling.sum(), falling)
        regions.append(np.interp(points[:, axis], t, heights, 0, 0) >= levels[:, None])
    pyplot.close("all")
    return regions


def holds(path, points):
    """A band's rings are its outlines and its holes."""
    rings = [Path(ring).contains_points(points) for ring in path.to_polygons()]
    return np.logical_xor.reduce(rings)


def theirs(posterior, draws, weights, points):
    samples = MCSamples(
        samples=list(draws),
        weights=None if weights is None else list(weights),
        names=["a", "b"],
        ranges=dict(zip("ab", posterior.bounds, strict=True)),
    )
    pair = samples.get2DDensity("a", "b")
    a, b = points.T
    is_on_grid = (pair.x[0] <= a) & (a <= pair.x[-1]) & (pair.y[0] <= b) & (b <= pair.y[-1])
    regions = [is_on_grid * pair.Prob(a, b) >= pair.getContourLevels(MASSES)[:, None]]
    for name, column in zip("ab", points.T, strict=True):
        curve = samples.get1DDensity(name)
        regions.append(curve.Prob(column) >= curve.getContourLevels(MASSES)[:, None])
    return regions


def errors(name, count):
    """In percent: by method, for the pair and for its columns, and by mass."""
    posterior = POSTERIORS[name]
    rng = np.random.default_rng(1)
    points = posterior.from_normal(rng.normal(size=(200_000, 2)))
    heights = [posterior.pdf(points), *map(posterior.marginal_pdf, (0, 1), points.T)]
    truth = np.array([each >= np.quantile(each, 1 - MASSES)[:, None] for each in heights])
    samples = [posterior.draw(rng, count) for _ in range(SAMPLES)]
    wrong = [
        [(np.array(method(posterior, *sample, points)) != truth).mean(-1) for sample in samples]
        for method in (ours, theirs)
    ]
    percent = 100 * np.mean(wrong, 1)
    return np.stack([percent[:, 0], percent[:, 1:].mean(1)], 1)


def regions():
    def cells(table):
        return [f"{own:.2f} / {peer:.2f}" for own, peer in table.reshape(2, -1).T]

    for count in 20_000, 2000:
        with on_every_core() as pool:
            tables = np.array(pool.starmap(errors, [(name, count) for name in POSTERIORS], 1))
        columns = "pair, 68%", "pair, 95%", "column, 68%", "column, 95%"
        header(f"{count} draws: error in %, jaxj / getdist", *columns)
        for name, table in zip(POSTERIORS, tables, strict=True):
            row(name, *cells(table))
        row("geometric mean", *cells(gmean(tables)))
        row("jaxj is ahead on", *(tables[:, 0] < tables[:, 1]).sum(0).ravel())


def time_ten_parameters(is_ours, workers):
    """Correlated, with one curved, one skewed, one bimodal and one bounded."""
    correlations = 0.6 ** abs(np.subtract.outer(np.arange(10), np.arange(10)))
    x = np.random.default_rng(0).multivariate_normal(np.zeros(10), correlations, 20_000)
    x[:, 1] = x[:, 0] ** 2 + x[:, 1] / 2
    x[:, 2] = np.exp(x[:, 2] / 2)
    x[::2, 3] += 4
    x[:, 4] = abs(x[:, 4])

    def draw():
        if is_ours:
            plot_corner(x, bounds={4: (0, None)}, workers=workers)
        else:
            samples = MCSamples(samples=x, names=list("abcdefghij"), ranges={"e": (0, None)})
            plots.get_subplot_plotter().triangle_plot(samples, filled=True)
        pyplot.gcf().canvas.draw()
        pyplot.close("all")

    return first_and_warm(draw, 1)[1:]


def ten_parameters():
    header(f"10 × 20,000 draws, rendered (target {TARGET_SECONDS} s)", "first, s", "warm, s")
    for label, arguments in {
        "jaxj": (True, None),
        "jaxj, `workers=1`": (True, 1),
        "getdist": (False, 1),
    }.items():
        row(label, *(f"{each:.1f}" for each in in_new_process(time_ten_parameters, *arguments)))


if __name__ == "__main__":
    run_parts(regions, ten_parameters)
