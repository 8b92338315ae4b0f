"""Held-out log-likelihood of `fit(x)` on real tables, beside the best of five peers on each.

Usage: python -m benchmarks.heldout [table ...]

`tables/README.md` gives the method, the peers and the data's credits.
"""

import csv
import sys
from pathlib import Path

import numpy as np

import jaxj
from benchmarks.measure import header, row

TABLES = Path(__file__).with_name("tables")
PEERS = "gaussian_kde", "ks", "mclust", "logspline", "kde1d"
TARGET_MEAN, TARGET_WORST = 0.05, -0.10
with (TABLES / "peers.csv").open() as file:
    RECORDS = {record["table"]: record for record in csv.DictReader(file)}


def load(name):
    return np.loadtxt(TABLES / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)


def guarded(logs, train, points):
    """The estimate with one more row's worth of a Cauchy law on the training quartiles."""
    quartiles = np.quantile(train, [0.25, 0.5, 0.75], axis=0)
    widths = (quartiles[2] - quartiles[0]) / 2
    spare = -(np.log(np.pi * widths) + np.log1p(((points - quartiles[1]) / widths) ** 2)).sum(1)
    return np.logaddexp(logs + np.log(len(train)), spare) - np.log1p(len(train))


def score(name):
    x = load(name)
    cells = [np.diff(np.unique(column)).min() for column in x.T]
    points = x + cells * np.random.default_rng(0).uniform(-0.5, 0.5, x.shape)
    fold_of = np.arange(len(x)) % (4 if len(x) < 1000 else 2)
    logs = np.empty(len(x))
    for fold in np.unique(fold_of):
        train, held = x[fold_of != fold], points[fold_of == fold]
        estimate = np.asarray(jaxj.fit(train).density.log_prob(held), float)
        logs[fold_of == fold] = guarded(estimate, train, held)
    return logs.mean()


def best_peer(name):
    """Its score and its name."""
    return max((float(RECORDS[name][peer]), peer) for peer in PEERS if RECORDS[name][peer])


def margin(name):
    return score(name) - best_peer(name)[0]


def main():
    header("Table", "d", "n", "Best peer", "Margin, nats per point")
    margins = []
    for name in sys.argv[1:] or RECORDS:
        margins.append(margin(name))
        row(name, RECORDS[name]["d"], RECORDS[name]["n"], best_peer(name)[1], f"{margins[-1]:+.3f}")
    row(f"mean (target {TARGET_MEAN:+})", "", "", "", f"{np.mean(margins):+.3f}")
    row(f"worst (target {TARGET_WORST:+})", "", "", "", f"{min(margins):+.3f}")


if __name__ == "__main__":
    main()
