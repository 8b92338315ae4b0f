"""The R packages for log-concave fits: their recorded results, and new runs where installed.

`peers.csv` holds single runs with default options of logcondens 2.1.8 (d = 1), LogConcDEAD
1.6-12 and fmlogcondens 1.0.2 (AVX2), under R 4.2.2 on one core of an AMD EPYC. Its
`best_known_loglik` is the highest that any method had reached when it was recorded.
"""

import csv
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import yardstick

ROOT = Path(__file__).parents[1]
RECORDED_YARDSTICK = 3.5e-3
with (ROOT / "benchmarks" / "peers.csv").open() as file:
    RECORDS = {record["data"]: record for record in csv.DictReader(file)}

# Each call leaves the log-density at the distinct rows in `logs`.
_CALLS = {
    "logcondens": "logs <- logcondens::activeSetLogCon(x[, 1], w = w)$phi",
    "LogConcDEAD": "logs <- LogConcDEAD::mlelcd(x, w = w)$logMLE",
    "fmlogcondens": "logs <- fmlogcondens::fmlcd(x, w = w)$logMLE",
}
_NORMAL_SHAPES = [(1000, 1), (100_000, 1)]
_NORMAL_SHAPES += [(n, 2) for n in (100, 500, 1000, 2000, 10_000)]
_NORMAL_SHAPES += [(200, 3), (500, 3), (1000, 3), (200, 4)]


class Result(NamedTuple):
    seconds: float
    log_likelihood: float
    measured: bool


def data_sets():
    rng = np.random.default_rng(71)
    sets = {f"normal_d{d}_n{n}": rng.normal(size=(n, d)).round(6) for n, d in _NORMAL_SHAPES}
    for path in sorted([*ROOT.glob("jaxj/datasets/*.csv"), *ROOT.glob("tests/data/*.csv")]):
        sets[path.stem] = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    return sets


@functools.cache
def installed(package):
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and subprocess.run(command, capture_output=True).returncode == 0
    )


def result(package, name, x, live):
    """A new run if `live` and installed, or else the record with its time scaled, or None."""
    prefix = "fmlogcondens" if package == "fmlogcondens" else "exact_peer"
    seconds, log_likelihood = (RECORDS[name][f"{prefix}_{key}"] for key in ("seconds", "loglik"))
    if not seconds:
        return None
    if not (live and installed(package)):
        return Result(
            float(seconds) * yardstick() / RECORDED_YARDSTICK, float(log_likelihood), False
        )
    _, first, counts = np.unique(x, axis=0, return_index=True, return_counts=True)
    order = np.argsort(first) if x.shape[1] > 1 else slice(None)
    program = f"""
        w <- table[, 1]; x <- table[, -1, drop = FALSE]
        seconds <- system.time({_CALLS[package]})[["elapsed"]]
        result <- c(seconds, sum(w * logs))
    """
    return Result(
        *run_r(package, program, np.column_stack([counts / len(x), x[first]])[order]), True
    )


def run_r(package, program, table):
    """The numbers that an R program leaves in `result`, given the matrix `table`."""
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, table)
        script = f"""
            library({package}); set.seed(0); table <- as.matrix(read.table("{file.name}"))
            {program}
            cat("\\nRESULT", format(result, digits = 12))
        """
        output = subprocess.run(
            ["Rscript", "-e", script], capture_output=True, text=True, check=True
        )
    return np.array(output.stdout.split("RESULT")[-1].replace("NA ", "nan ").split(), float)
