"""`fit_log_concave` beside the R packages, with both sides on one core.

Usage: python -m benchmarks.log_concave [--recorded] [exact] [approximate] [tol] [large] [clusters]

With --recorded, or where a package is not installed, its recorded time is scaled and
marked with a star. A full run of LogConcDEAD takes about twenty minutes.
"""

from benchmarks.measure import pin_to_one_core

pin_to_one_core()

import sys

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.mixture import GaussianMixture

import jaxj
from benchmarks import peers
from benchmarks.measure import (
    first_and_warm,
    header,
    in_new_process,
    peak_megabytes,
    row,
    run_parts,
    timed,
    yardstick,
)

jax.config.update("jax_enable_x64", True)

SETS = peers.data_sets()
EXACT_TARGETS = {
    "normal_d1_n100000": 30,
    "normal_d2_n1000": 30,
    "normal_d2_n2000": 100,
    "normal_d3_n500": 10,
}
APPROXIMATE_TARGETS = {"normal_d3_n500": 3}


def time_fit(x, options):
    result, first, warm = first_and_warm(
        lambda: jaxj.fit_log_concave(x, **options), 3 if len(x) < 2000 else 1
    )
    return float(result.log_likelihood), first, warm


def compare(package, name, target, **options):
    x = SETS[name]
    theirs = peers.result(package, name, x, "--recorded" not in sys.argv)
    if theirs is None:
        return
    likelihood, first, warm = in_new_process(time_fit, x, options)
    if package != "fmlogcondens" and theirs.seconds > 0.5:
        target = target or 1
    row(
        name,
        f"{theirs.seconds:.3g}" + "*" * (not theirs.measured),
        f"{first:.1f}",
        f"{warm:.3g}",
        f"{theirs.seconds / warm:.3g}×",
        f"{target}×" if target else "",
        f"{likelihood - theirs.log_likelihood:+.0e}",
    )


COLUMNS = "theirs, s", "first, s", "warm, s", "speed-up", "target", "likelihood − theirs"


def exact():
    header("logcondens, LogConcDEAD", *COLUMNS)
    for name, x in SETS.items():
        compare("logcondens" if x.shape[1] == 1 else "LogConcDEAD", name, EXACT_TARGETS.get(name))


def approximate():
    header("fmlogcondens, `tol=1e-3`", *COLUMNS)
    for name in SETS:
        compare("fmlogcondens", name, APPROXIMATE_TARGETS.get(name, 1), tol=1e-3)


def tol():
    """The best known is the record, or a fit with tol=1e-7 if that is higher."""
    tolerances = 1e-2, 1e-3, 1e-4, 1e-5
    header("shortfall from the best known", *(f"`tol={each:.0e}`" for each in tolerances))
    for name, x in SETS.items():
        if x.shape[1] > 1:
            fits = [jaxj.fit_log_concave(x, tol=each) for each in tolerances]
            closer = jaxj.fit_log_concave(x, tol=1e-7, init=fits[-1])
            best = max(float(peers.RECORDS[name]["best_known_loglik"]), closer.log_likelihood)
            row(name, *(f"{max(best - fit.log_likelihood, 0):.0e}" for fit in fits))


def large_fit(n, dim, tol):
    x = np.random.default_rng(0).normal(size=(n, dim))
    result, seconds = timed(lambda: jaxj.fit_log_concave(x, tol=tol))
    return (
        f"{seconds:.0f}",
        f"{peak_megabytes():.0f}",
        f"{result.log_likelihood:.6f}",
        str(result.converged),
    )


def large():
    header(
        "n",
        "d",
        "tol",
        "first call, s (target 600)",
        "peak MB (target 4,000)",
        "likelihood",
        "converged",
    )
    sizes = {2: (10**4, 10**5, 10**6), 3: (1000, 10_000), 4: (1000, 10_000)}
    for case in [(n, dim, 1e-3) for dim in sizes for n in sizes[dim]]:
        row(*case, *in_new_process(large_fit, *case))


def clusters():
    x, diagnoses = SETS["wdbc_pc2"], load_breast_cancer().target
    gaussian = GaussianMixture(2, n_init=10, tol=1e-6, max_iter=1000, random_state=0)
    header("wdbc_pc2", "labels that agree, of 569", "likelihood", "first call, s")
    for name, call in [
        ("Gaussian mixture", lambda: (gaussian.fit_predict(x), gaussian.score(x))),
        (
            "log-concave mixture",
            lambda: ((fit := jaxj.fit_log_concave_mixture(x, 2)).labels, fit.log_likelihood),
        ),
    ]:
        (labels, likelihood), seconds = timed(call)
        agree = int((labels == diagnoses).sum())
        row(name, max(agree, len(x) - agree), f"{likelihood:.4f}", f"{seconds:.1f}")


if __name__ == "__main__":
    print(f"Yardstick: {1e3 * yardstick():.1f} ms")
    run_parts(exact, approximate, tol, large, clusters)
