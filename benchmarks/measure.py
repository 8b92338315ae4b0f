"""What the benchmarks share: pinning, timing and Markdown tables."""

import os
import time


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


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
