"""What the benchmarks share: pinning, timing and Markdown tables."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def pin_to_one_core():
    """Call this before JAX or NumPy is imported. Child processes inherit it."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def timed(call):
    """The result of one call, once it is ready, and the seconds it took."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def first_and_warm(call, repeats=5):
    """A result, the time of the first call, and the median time of the later ones."""
    result, first = timed(call)
    return result, first, sorted(timed(call)[1] for _ in range(repeats))[repeats // 2]


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_one_core(function, *arguments):
    cores = os.sched_getaffinity(0)
    pin_to_one_core()
    try:
        return in_new_process(function, *arguments)
    finally:
        os.sched_setaffinity(0, cores)


def on_every_core():
    """A pool of new processes, each with one BLAS thread."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0)))


def peak_megabytes():
    """This process's peak resident memory. Unlike `getrusage`, it leaves out the parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3


def yardstick():
    """The seconds of one fixed Qhull call, by which times carry from machine to machine."""
    import numpy as np
    from scipy.spatial import ConvexHull

    x = np.random.default_rng(0).normal(size=(1000, 2))
    lifted = np.column_stack([x, -(x**2).sum(1)])
    return first_and_warm(lambda: ConvexHull(lifted), 201)[2]


def run_parts(*parts):
    """Those named on the command line, or else all."""
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
