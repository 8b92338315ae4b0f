"""The fits to censored and truncated rows.

Usage: python -m benchmarks.censored [FOLDER] [samples] [trials] [known] [scale] [boxes]
                                     [log_concave] [ablation]

`samples`, `boxes`, `log_concave` and `ablation` read a FOLDER of data that are not ours to ship:

    NAME.csv      rows of low, high, left, right
    peers.csv     for each name, the peers' scores, `logcon_maximum` and `logcon_seconds`
    actg181.csv   rows of low and high for one column, and then for another

It runs logspline and logconcens too, if R has them.
"""

from benchmarks.measure import (
    first_and_warm,
    header,
    in_new_process,
    peak_megabytes,
    pin_to_one_core,
    row,
    run_parts,
)

pin_to_one_core()

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxj
from benchmarks import censored_samples as real
from benchmarks.censored_laws import STUDIES, chances
from benchmarks.constants import changed
from benchmarks.peers import installed, run_r

jax.config.update("jax_enable_x64", True)

FOLDERS = [Path(word) for word in sys.argv[1:] if Path(word).is_dir()]
SAMPLES = [sample for folder in FOLDERS for sample in real.in_folder(folder)]
REPEATS = 100
ABLATIONS = [
    ("OPEN_REACH", (0.1, 0.1)),
    ("SHIFTS", (0.01, 30)),
    ("SHIFT_ROWS", 1),
    ("FREEDOM_SHARE", 1),
    ("IMPUTATIONS", 0),
    ("FULLY_CENSORED", 10),
    ("LANDMARKS", 8),
    ("SKETCH_TERMS", np.inf),
]


def times_of_sample(name, rows):
    return first_and_warm(lambda: real.fit(name, rows))[1:]


def samples():
    print("Targets: a mean margin of -0.002, none under -0.02, and each fit in a second.")
    header("Sample", "rows", "best peer", "margin", "first call, s", "warm, s")
    margins = []
    for name, rows, peers in SAMPLES:
        peer, best = real.best_score(peers)
        margins.append(real.own_score(name, rows) - best)
        first, warm = in_new_process(times_of_sample, name, rows)
        row(name, len(rows), peer, f"{margins[-1]:+.3f}", f"{first:.1f}", f"{warm:.2f}")
    if margins:
        row("mean", "", "", f"{np.mean(margins):+.4f}", "", "")


def trials():
    """Right-censored tables that had no part in the tuning."""
    peers = [real.parametric, *[real.logspline] * installed("logspline")]
    header("Trial", "rows", *(f"over {peer.__name__}" for peer in peers))
    margins = []
    for name in real.TRIALS:
        rows = real.trial(name)
        scores = np.array([real.held_out_score(name, rows, peer) for peer in peers])
        margins.append(real.own_score(name, rows) - scores)
        row(name, len(rows), *(f"{margin:+.3f}" for margin in margins[-1]))
    row("mean", "", *(f"{margin:+.3f}" for margin in np.nanmean(margins, 0)))


def coverage(study, n):
    """Of the 95% band for the survival curve, at the deciles of the rows' finite ends.

    Under truncation, the truth is the law within the windows.
    """
    hits = []
    for seed in range(REPEATS):
        rows = study.rows(n, seed)
        ends = rows[:, :2][np.isfinite(rows[:, :2])]
        t = np.quantile(ends, np.arange(1, 10) / 10)
        later = np.column_stack(np.broadcast_arrays(t, np.inf, rows[:, 2].min(), rows[:, 3].max()))
        later[:, 1] = later[:, 3]
        truth = chances(later, study.law.cdf, np.zeros_like)
        lower, upper = study.fit(rows).band(t, kind="sf")
        hits.append((lower <= truth) & (truth <= upper))
    return np.mean(hits, 0)


def known():
    print("Target: the survival curve's band covers at least 0.90.")
    sizes = 150, 1500
    header("Law", *(f"{what}, n = {n}" for what in ("coverage", "worst decile") for n in sizes))
    for name, study in STUDIES.items():
        rates = np.array([coverage(study, n) for n in sizes])
        row(name, *(f"{rate:.2f}" for rate in [*rates.mean(1), *rates.min(1)]))


def cost_of_study(name, n):
    study = STUDIES[name]
    rows = study.rows(n, 0)
    result, first, warm = first_and_warm(lambda: study.fit(rows), 1)
    assert result.converged
    return len(rows), first, warm, peak_megabytes()


def scale():
    print("Target: time in proportion to the rows.")
    header("Study", "rows", "first call, s", "warm, s", "peak MB")
    for name in "Weibull, right-censored", "Gompertz, late entry", "gamma, four visits":
        for n in 100_000, 1_000_000:
            count, first, warm, peak = in_new_process(cost_of_study, name, n)
            row(name, f"{count:,}", f"{first:.1f}", f"{warm:.1f}", f"{peak:.0f}")


def fit_boxes(folder):
    table = np.loadtxt(folder / "actg181.csv", delimiter=",", skiprows=1)
    return jaxj.fit(jaxj.Censored(table[:, ::2], table[:, 1::2]), bounds=(0, None))


def boxes():
    for folder in FOLDERS:
        result, first, warm = first_and_warm(lambda folder=folder: fit_boxes(folder), 3)
        print(f"actg181 takes {first:.1f} s, and {warm:.1f} s warm.\n{result}")


def log_concave_times(rows):
    result, *times = first_and_warm(lambda: jaxj.fit_log_concave(jaxj.Censored(*rows.T[:2])))
    return float(result.log_likelihood), *times


def log_concave():
    print("Targets: within 1e-4 of logconcens's likelihood, and 10 times as fast in all.")
    is_live = installed("logconcens")
    source = "logconcens, s" if is_live else "logconcens as recorded, s"
    header("Sample", "gain in likelihood", "first call, s", "warm, s", source)
    program = 'result <- system.time(logcon(table))[["elapsed"]]'
    times = []
    for name, rows, peers in SAMPLES:
        if np.isnan(peers.logcon_maximum):
            continue
        value, first, warm = in_new_process(log_concave_times, rows)
        (peer,) = run_r("logconcens", program, rows[:, :2]) if is_live else [peers.logcon_seconds]
        times.append([first, warm, peer])
        row(name, f"{value - peers.logcon_maximum:+.0e}", *(f"{each:.3f}" for each in times[-1]))
    if times:
        row("in all", "", *(f"{each:.2f}" for each in np.sum(times, 0)))


def error_in_the_plane(seed):
    """The total variation from a thin normal cloud, with two thirds of one column missing."""
    law = stats.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], seed=seed)
    low, test = law.rvs(300), law.rvs(4000)
    high = low.copy()
    low[100:, 1], high[100:, 1] = -np.inf, np.inf
    density = jaxj.fit(jaxj.Censored(low, high)).density
    return (1 - np.asarray(density.prob(test)) / law.pdf(test)).clip(0).mean()


def figures_with(changes):
    with changed(changes):
        return figures()


def figures():
    warnings.simplefilter("ignore")
    margins = [real.own_score(name, rows) - real.best_score(of)[1] for name, rows, of in SAMPLES]
    losses = [
        n * study.loss(study.fit(study.rows(n, seed)).density, n)
        for study in STUDIES.values()
        for n in (150, 1500)
        for seed in range(2)
    ]
    line = cost_of_study("gamma, four visits", 20_000)[2]
    plane = sum(first_and_warm(lambda each=each: fit_boxes(each), 1)[2] for each in FOLDERS)
    scores = f"{np.mean(margins):+.4f}", f"{min(margins):+.3f}", f"{np.mean(losses):.2f}"
    error = np.mean([error_in_the_plane(seed) for seed in range(4)])
    return *scores, f"{error:.3f}", f"{line:.1f}", f"{plane:.1f}"


def ablation():
    if not SAMPLES:
        return
    accuracies = "mean margin", "worst", "n × loss on laws", "error in the plane"
    header("Change", *accuracies, "20,000 rows, s", "boxes, s")
    for changes in {}, *(dict([each]) for each in ABLATIONS):
        row(changes or "none", *in_new_process(figures_with, changes))


if __name__ == "__main__":
    run_parts(samples, trials, known, scale, boxes, log_concave, ablation)
