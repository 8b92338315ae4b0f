"""This checkout beside an earlier commit. They take turns, each in new processes.

Usage: python -m benchmarks.releases COMMIT [part ...]

The parts are first_fits, warm_fits, traced_fits, many_nodes, default_tol and loose_tol.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
from scipy.stats import gmean

from benchmarks.measure import first_and_warm, header, in_new_process, pin_to_one_core, row, timed


def on_both(folder, function, *arguments, one_core=False):
    """What `function` returns with the earlier jaxj, and with this one."""
    cores, environment = os.sched_getaffinity(0), dict(os.environ)
    if one_core:
        pin_to_one_core()
    sys.path.insert(0, folder)
    earlier = in_new_process(function, *arguments)
    sys.path.remove(folder)
    current = in_new_process(function, *arguments)
    os.sched_setaffinity(0, cores)
    os.environ.clear()
    os.environ.update(environment)
    return np.array([earlier, current])


def in_turns(folder, function, *arguments):
    """The least of three turns each, since a busy machine only ever adds time."""
    return np.min([on_both(folder, function, *arguments) for _ in range(3)], 0)


def compare(label, seconds, target="", *more):
    ratio = seconds[0] / seconds[1]
    row(label, f"{seconds[0]:.3g}", f"{seconds[1]:.3g}", f"{ratio:.2f}×", target, *more)
    return ratio


def time_first_fits():
    import jaxj

    rng = np.random.default_rng(0)
    tables = [rng.gamma(3, size=(n, 2)) for n in (1000, 150, 400, 6000, 30_000)]
    times = [timed(lambda x=x: jaxj.fit(x).density.log_prob(x))[1] for x in tables]
    return times[0], sum(times[1:])


def first_fits(folder):
    header("`fit` and `log_prob` in the plane", "earlier, s", "now, s", "speed-up", "target")
    first, further = in_turns(folder, time_first_fits).T
    compare("first table", first, "1×")
    compare("four further tables", further, "1×")


def time_fit(n, dim):
    import jaxj

    x = np.random.default_rng(0).normal(size=(n, dim))
    return first_and_warm(lambda: jaxj.fit(x), 3 if dim > 2 else 9)[2]


def warm_fits(folder):
    header("warm `fit`, normal", "earlier, s", "now, s", "speed-up", "target")
    for n, dim in (2000, 1), (2000, 2), (200, 3), (2000, 3), (200, 4), (2000, 4):
        compare(f"d = {dim}, n = {n}", in_turns(folder, time_fit, n, dim), "1×")


def time_compilation(dim):
    import jax

    import jaxj

    x = np.random.default_rng(0).gamma(3, size=(2000, dim))
    mesh = jaxj.default_mesh(x)
    return timed(lambda: jax.jit(lambda x: jaxj.fit(x, mesh)).lower(x).compile())[1]


def traced_fits(folder):
    header("compiling `jit(fit)` on the default mesh", "earlier, s", "now, s", "speed-up", "target")
    for dim in 1, 2:
        compare(f"d = {dim}", in_turns(folder, time_compilation, dim), "0.5×")


def time_log_J(nodes):
    import jax

    import jaxj

    jax.config.update("jax_enable_x64", True)
    y = jax.numpy.asarray(2 * np.random.default_rng(0).normal(size=(2**20 // nodes, nodes)))
    evaluate, exp = jax.jit(jax.vmap(jax.value_and_grad(jaxj.log_J))), jax.jit(jax.numpy.exp)
    _, first, warm = first_and_warm(lambda: evaluate(y), 9)
    return 1e9 * warm / y.size, warm / first_and_warm(lambda: exp(y), 9)[2], first - warm


def many_nodes(folder):
    header("nodes", "earlier, ns", "now, ns", "speed-up", "target", "× `exp`", "compile, s")
    ratios = {}
    for nodes in 2, 3, 6, 20, 41, 300:
        each, over_exp, compiling = on_both(folder, time_log_J, nodes, one_core=True).T
        extra = f"{over_exp[1]:.0f}", f"{compiling[0]:.1f} → {compiling[1]:.1f}"
        ratios[nodes] = compare(nodes, each, "", *extra)
    row(
        "20, 41 and 300",
        "",
        "",
        f"{gmean([ratios[n] for n in (20, 41, 300)]):.2f}×",
        "2.5×",
        "",
        "",
    )


def time_log_concave(x, tol):
    import jax

    import jaxj

    jax.config.update("jax_enable_x64", True)
    result, seconds = timed(lambda: jaxj.fit_log_concave(x, tol=tol))
    return seconds, float(result.log_likelihood)


def compare_log_concave(folder, label, x, tol, target=""):
    seconds, likelihoods = on_both(folder, time_log_concave, x, tol, one_core=True).T
    return compare(label, seconds, target, f"{likelihoods[1] - likelihoods[0]:+.0e}")


COLUMNS = "earlier, s", "now, s", "speed-up", "target", "likelihood − earlier"


def default_tol(folder):
    from benchmarks.peers import data_sets

    header("`fit_log_concave`, first call", *COLUMNS)
    for name in "normal_d2_n2000", "normal_d3_n1000":
        compare_log_concave(folder, name, data_sets()[name], 1e-5, "2×")


def loose_tol(folder):
    header("the same, with `tol=1e-3`", *COLUMNS)
    for law, options in ("normal", {}), ("gamma", {"shape": 2}):
        ratios = []
        for shape in (100_000, 2), (5000, 3), (1000, 4):
            x = getattr(np.random.default_rng(0), law)(size=shape, **options)
            ratios.append(compare_log_concave(folder, f"{law}, {shape}", x, 1e-3))
        row(f"{law}, geometric mean", "", "", f"{gmean(ratios):.2f}×", "5×", "")


if __name__ == "__main__":
    parts = first_fits, warm_fits, traced_fits, many_nodes, default_tol, loose_tol
    with tempfile.TemporaryDirectory() as earlier:
        source = subprocess.run(
            ["git", "archive", sys.argv[1], "jaxj"], check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=source.stdout, check=True)
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(earlier)
