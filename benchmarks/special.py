"""Value and gradient of J on one core, beside the paper's Table 1 in C and beside expm.

Usage: python -m benchmarks.special [real_nodes] [complex_nodes]. It needs a C compiler.
"""

from benchmarks.measure import first_and_warm, header, pin_to_one_core, row, run_parts, timed

pin_to_one_core()

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import jaxj
from tests.oracle import complex_error, exact_J, exact_mean, hard_complex_nodes

ROWS = 131_072
TARGETS = {1: 3, 2: 5, 3: 8, 5: 20}


def build_table_one():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("table_one.c"), f"{folder}/table_one.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).value_and_grad
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    function.argtypes = [array, ctypes.c_long, ctypes.c_int, array, array]

    def table_one(y):
        value, gradient = np.empty(len(y)), np.empty_like(y)
        function(y, *y.shape, value, gradient)
        return value, gradient

    return table_one


def by_expm(y):
    return jax.scipy.linalg.expm(jnp.diag(y) + jnp.eye(len(y), k=1))[0, -1]


def batched(function):
    return jax.jit(jax.vmap(jax.value_and_grad(function)))


def worst_error(method, y):
    """The largest relative error in the value or in a component of the gradient."""
    worst = 0
    for nodes, value, gradient in zip(y.tolist(), *map(np.asarray, method(y)), strict=True):
        truth = exact_J(nodes)
        pairs = zip([value, *gradient], [1, *exact_mean(nodes)], strict=True)
        worst = max(worst, *(abs(float(a) / (truth * b) - 1) for a, b in pairs))
    return f"{float(worst):.0e}"


def nanoseconds(method, y):
    _, first, warm = first_and_warm(lambda: method(y), repeats=9 if y.shape[1] < 9 else 3)
    return 1e9 * warm / len(y), first - warm


def complex_nodes():
    header("complex nodes", "worst error, complex128", "complex64", "ns per row")
    rng = np.random.default_rng(0)
    for n in 2, 4, 8, 12, 20:
        rows = hard_complex_nodes(n, 3 if n <= 8 else 1, rng)
        worst = [
            max(map(complex_error, each, np.asarray(jaxj.J(each))))
            for each in (rows, rows.astype(np.complex64))
        ]
        y = jnp.asarray(2 * rng.normal(size=(4096, n, 2)) @ [1, 1j])
        row(n, *(f"{error:.0f}" for error in worst), f"{nanoseconds(jaxj.J, y)[0]:.0f}")


def real_nodes():
    rng = np.random.default_rng(0)
    table_one, ours, expm = build_table_one(), batched(jaxj.J), batched(by_expm)

    beside = "Table 1", "speed-up", "target", "expm", "exp(y)"
    header("d", "jaxj", "float32", *beside, "compile", "scratch")
    for d in (1, 2, 3, 5, 40, 1000):
        y = 2 * rng.normal(size=(ROWS if d < 100 else ROWS // 32, d + 1))
        on_device = jnp.asarray(y)
        time, compile_time = nanoseconds(ours, on_device)
        scratch = ours.lower(on_device).compile().memory_analysis().temp_size_in_bytes
        baseline = ["", "", ""]
        if d in TARGETS:
            # The two take turns, so that a change in the machine's load falls on both.
            calls = partial(ours, on_device), partial(table_one, y)
            turns = [[timed(call)[1] for call in calls] for _ in range(15)]
            time, theirs = 1e9 * np.median(turns, 0) / len(y)
            baseline = [f"{theirs:.0f}", f"{theirs / time:.1f}×", f"{TARGETS[d]}×"]
        row(
            d,
            f"{time:.1f}",
            f"{nanoseconds(ours, on_device.astype(jnp.float32))[0]:.1f}",
            *baseline,
            f"{nanoseconds(expm, on_device[: 4096 // d])[0]:.0f}" if d < 100 else "",
            f"{nanoseconds(jax.jit(jnp.exp), on_device)[0]:.1f}",
            f"{compile_time:.1f} s",
            f"{scratch / y.nbytes:.1f}×",
        )

    header("d", "jaxj", "float32", "Table 1", "expm")
    for d in TARGETS:
        y = np.repeat([2, 0.1, 0.003], 100)[:, None] * rng.normal(size=(300, d + 1))
        single = worst_error(ours, y.astype(np.float32))
        row(d, worst_error(ours, y), single, worst_error(table_one, y), worst_error(expm, y))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    mp.mp.dps = 30
    run_parts(real_nodes, complex_nodes)
