"""What the automatic fit loses when each tuned constant is set to a neutral or a distant value.

Usage: python -m benchmarks.ablation [CONSTANT ...]

It runs on every second table of the corpus, on the known laws and on those of `recorded.py`, all
in one and two dimensions.
"""

import sys
import time
import warnings

import numpy as np

import jaxj
from benchmarks import corpus, recorded
from benchmarks.laws import GENTLE, LAWS, MARRON_WAND, total_variation
from benchmarks.measure import header, on_every_core, row
from jaxj import _tuning as tuning

ABLATIONS = {
    "PEER_SHARE": 0.01,
    "LEAST_RUN": 12,
    "HEAP_RATIO": 2,
    "HEAP_LAYERS": 1,
    "ATOM_RATIO": 2,
    "ATOM_SHARE": 0.2,
    "ATOM_SHARE_AMONG_REPEATS": 0,
    "ATOM_WIDTH": 0.05,
    "WRITTEN_DIGITS": 15,
    "FEW_LONG_VALUES": 100,
    "FEW_SHORT_VALUES": np.inf,
    "OVERDISPERSION": np.inf,
    "NODES_PER_ROW": 0.1,
    "MAX_NODES": 2**8,
    "SKETCH_ROWS": 2**9,
    "TAIL_ROWS": 2,
    "REACH": (0.1, 0),
    "LINE_KNOTS": 16,
    "LINE_GROWTH": 2,
    "PROBES": 0,
    "VERTICES": (500, 600, 700),
    "CLUSTER_EXPONENT": 0,
    "ROUNDNESS": (0, 0),
    "GUIDES": 300,
    "MAX_COMPONENTS": 1,
    "PILOT_GROUPS": 150,
    "EM_STEPS": 1,
    "EM_GAIN": 20,
    "BIC_SHARE": 1,
    "COVARIANCE_PRIOR": 0,
    "STUDENT_DEGREES": 1e4,
    "FIELD_PRECISION": 1e4,
    "WIDEST_BEND": 1e6,
    "END_MARGINS": (1.0,),
    "POWER_PRICE": 0,
    "FIRST_WEIGHT": 300,
    "MAX_WEIGHT": 1,
    "STEP_MULTIPLIERS": (1, 1),
    "MAX_LOG_STEP": 20,
    "ROUGH_TOL": 1e-3,
    "SETTLED": 1,
    "SLIGHT_GAIN": 0,
    "DAMPED_AFTER": 1e3,
    "MAX_ROUNDS": 3,
}
KNOWN = [law for law in LAWS + GENTLE + MARRON_WAND if law.dim <= 2]
DEFAULTS = {name: getattr(tuning, name) for name in ABLATIONS}
CASES = [
    *(("table", item) for item in corpus.TABLES.index[corpus.TABLES.d <= 2][::-2]),
    *(("law", index) for index in range(len(KNOWN))),
    *(("recorded", name) for name in recorded.CASES),
]


def measure(kind, key, changes):
    """A table's margin or the log of a law's error, the seconds, and whether the search settled."""
    vars(tuning).update(DEFAULTS | changes)
    rng = np.random.default_rng(7)
    if kind == "table":
        x, test = corpus.train_and_test(key)
    else:
        law, record = (
            recorded.CASES[key] if kind == "recorded" else recorded.as_drawn(KNOWN[key], 1500)
        )
        x, test = record(rng), law.draw(rng, 4000)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = jaxj.fit(x)
    seconds = time.process_time() - start
    has_failed = not result.converged or result.status == jaxj.Status.smoothing_unsettled
    if kind == "table":
        over_best = corpus.guarded_score(result.density, x, test) - corpus.peers(key).max()
        return np.clip(over_best, -0.5, 0.5), seconds, has_failed
    return np.log(total_variation(law, result.density.prob(test), test)), seconds, has_failed


def main():
    kinds = np.array([kind for kind, _ in CASES])
    with on_every_core() as pool:

        def run(changes):
            return np.array(pool.starmap(measure, [(*case, changes) for case in CASES], 1), float).T

        run({})  # to compile
        scores, seconds, failures = run({})
        print(f"With the defaults, {failures.sum():.0f} of {len(CASES)} fits fail to settle.")
        header("Constant", "set to", "margin", "error", "worst awkward case", "time", "unsettled")
        for name in sys.argv[1:] or ABLATIONS:
            other_scores, other_seconds, failures = run({name: ABLATIONS[name]})
            changes = other_scores - scores
            awkward = np.exp(changes[kinds == "recorded"])
            worst = f"{awkward.max():.1f}× ({list(recorded.CASES)[awkward.argmax()]})"
            row(
                f"`{name}`",
                ABLATIONS[name],
                f"{changes[kinds == 'table'].mean():+.3f}",
                f"{np.exp(changes[kinds == 'law'].mean()):.2f}×",
                worst if awkward.max() > 1.1 else "",
                f"{other_seconds.sum() / seconds.sum():.2f}×",
                int(failures.sum()) or "",
            )


if __name__ == "__main__":
    main()
