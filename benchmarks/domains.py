"""The fit on polygons, the sphere, surfaces and networks.

Usage: python -m benchmarks.domains [FOLDER] [patterns] [known] [speed]

`patterns` needs a FOLDER of point patterns, which are not ours to ship:

    planar/NAME.csv, planar/NAME.geojson   the points (x, y) and their window
    planar/peers.csv                       the peers' scores, with a row for each name
    networks/NAME_{points,vertices,edges}.csv
    sphere/NAME.csv                        longitudes and latitudes

It times spatstat too, if R has it.
"""

from benchmarks.measure import (
    first_and_warm,
    header,
    in_new_process,
    pin_to_one_core,
    row,
    run_parts,
    timed,
)

pin_to_one_core()

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import jaxj
from benchmarks.domain_laws import bump, coast, known_laws, on_polygon

FOLDS = 4
OTHER_PEERS = {"chicago": 0.283, "spiders": -0.058, "quakes": 2.575, "fires": 3.769}
SPATSTAT = """
suppressMessages(library(spatstat))
files <- commandArgs(TRUE)
rings <- lapply(split(read.csv(files[2]), ~ring), function(ring) list(x = ring$x, y = ring$y))
X <- as.ppp(read.csv(files[1]), owin(poly = rings))
cat(median(replicate(3, system.time(density(X, bw.ppl(X)))[["elapsed"]])))
"""


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def read_patterns(folder):
    """Each one's name, points, options for `fit`, measure, and best peer's score."""
    for name, scores in pd.read_csv(folder / "planar/peers.csv", index_col=0).iterrows():
        window = shapely.from_geojson((folder / f"planar/{name}.geojson").read_text())
        x = table(folder / f"planar/{name}.csv")
        yield name, x, {"domain": window}, window.area, scores.max()
    for path in sorted(folder.glob("networks/*_points.csv")):
        name = path.stem.removesuffix("_points")
        edges = table(path.with_stem(f"{name}_edges")).astype(int)
        mesh = jaxj.Mesh(table(path.with_stem(f"{name}_vertices")), edges)
        length = float(mesh.volumes.sum())
        yield name, table(path)[:, :2], {"mesh": mesh}, length, OTHER_PEERS.get(name, np.nan)
    for path in sorted(folder.glob("sphere/*.csv")):
        best = OTHER_PEERS.get(path.stem, np.nan)
        yield path.stem, table(path), {"domain": "sphere"}, 4 * np.pi, best


def guarded_logs(density, x, measure, n):
    """Of the density mixed with the uniform law, at the weight of one more row."""
    return np.log((n * np.asarray(density.prob(x), float) + 1 / measure) / (n + 1))


def held_out_gain(x, options, measure):
    logs = np.empty(len(x))
    for fold in range(FOLDS):
        held = np.arange(len(x)) % FOLDS == fold
        density = jaxj.fit(x[~held], **options).density
        logs[held] = guarded_logs(density, x[held], measure, (~held).sum())
    return logs.mean() + np.log(measure)


def spatstat_seconds(x, window):
    if not isinstance(window, shapely.Geometry) or not shutil.which("Rscript"):
        return ""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(window)))
    outline, ring = shapely.get_coordinates(rings, return_index=True)
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/points.csv", f"{folder}/rings.csv"]
        pd.DataFrame(x, columns=["x", "y"]).to_csv(files[0], index=False)
        frame = pd.DataFrame(outline, columns=["x", "y"]).assign(ring=ring)
        frame.drop_duplicates().to_csv(files[1], index=False)
        run = subprocess.run(["Rscript", "-e", SPATSTAT, *files], capture_output=True, text=True)
    return f"{float(run.stdout):.2f}" if run.returncode == 0 else ""


def patterns():
    folders = [Path(word) for word in sys.argv[1:] if Path(word).is_dir()]
    if not folders:
        print("No folder of patterns was given.")
        return
    print("Target: a mean margin of 0 on the polygons, none under −0.08, and 0 on each other one.")
    header("Pattern", "n", "score", "best peer", "margin", "vertices", "warm fit, s", "spatstat, s")
    margins = []
    for name, x, options, measure, best in read_patterns(folders[0]):
        gain = held_out_gain(x, options, measure)
        result, _, seconds = first_and_warm(lambda x=x, options=options: jaxj.fit(x, **options), 3)
        scores = f"{gain:.3f}", f"{best:.3f}", f"{gain - best:+.3f}"
        times = f"{seconds:.2f}", spatstat_seconds(x, options.get("domain"))
        row(name, len(x), *scores, len(result.density.values), *times)
        if isinstance(options.get("domain"), shapely.Geometry):
            margins.append(gain - best)
    print(f"\nOn the polygons the mean margin is {np.mean(margins):+.3f}.")


def loss_and_coverage(law, n, rng, samples=10):
    test = law.draw(rng, 20_000)
    truth = law.log_prob(test)
    window = law.options.get("domain")
    rows = []
    for _ in range(samples):
        x = law.draw(rng, n)
        result = jaxj.fit(x, **law.options)
        lower, upper = np.log(result.band(test[:1000]))
        coverage = np.mean((lower <= truth[:1000]) & (truth[:1000] <= upper))
        loss = np.mean(truth - result.density.log_prob(test))
        plain = np.nan
        if isinstance(window, shapely.Geometry):
            plain = np.mean(truth - guarded_logs(jaxj.fit(x).density, test, window.area, n))
        rows.append((loss, plain, coverage))
    loss, plain, coverage = np.mean(rows, 0)
    return f"{loss:.3f}", f"{plain:.3f}".replace("nan", ""), f"{coverage:.2f}"


def known():
    columns = "loss", "with no domain", "coverage"
    header("Law", *(f"{column}, n = {n}" for n in (200, 3000) for column in columns))
    for law in known_laws():
        rng = np.random.default_rng(0)
        row(law.name, *(cell for n in (200, 3000) for cell in loss_and_coverage(law, n, rng)))


def with_and_without(x, window):
    """The first call with the window, and then the two fits' warm times, taken in turn."""
    _, first = timed(lambda: jaxj.fit(x, domain=window))
    calls = lambda: jaxj.fit(x, domain=window), lambda: jaxj.fit(x)
    return first, *np.median([[timed(call)[1] for call in calls] for _ in range(9)], 0)


def speed():
    print("Target: a window of 2,325 vertices takes no longer than three fits without it.")
    header("2,000 points", "first call, s", "warm, s", "with no domain, s", "ratio")
    rng = np.random.default_rng(0)
    laws = {"uniform": lambda x: 0 * x[:, 0], "normal": bump([0, 0], 0.5)}
    shore = coast()
    cases = {name: (on_polygon("", shore, f).draw(rng, 2000), shore) for name, f in laws.items()}
    for folder in (Path(word) for word in sys.argv[1:] if Path(word).is_dir()):
        for name, x, options, *_ in read_patterns(folder):
            if name == "clmfires":
                cases[name] = x[:2000], options["domain"]
    for name, case in cases.items():
        first, warm, plain = in_new_process(with_and_without, *case)
        row(name, f"{first:.1f}", f"{warm:.2f}", f"{plain:.2f}", f"{warm / plain:.1f}")


if __name__ == "__main__":
    run_parts(patterns, known, speed)
