"""This checkout beside an earlier commit. They take turns, each in new processes on one core.

Usage: python -m benchmarks.releases COMMIT [part ...]

The parts are first_fits, warm_fits, detailed_fit, traced_fits, nodes, mesh_gradient, log_concave
and corner_plot. The targets are against eb4b56d, and for traced_fits against a80749a.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
from scipy.stats import gmean

from benchmarks.laws import clusters, loss
from benchmarks.measure import first_and_warm, header, in_new_process, pin_to_one_core, row, timed

SECONDS = "earlier, s", "now, s", "speed-up", "target"


def on_both(folder, function, *arguments, one_core):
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


def in_turns(folder, function, *arguments, one_core=True):
    """The least of three turns each, since a busy machine only ever adds time."""
    turns = [on_both(folder, function, *arguments, one_core=one_core) for _ in range(3)]
    return np.min(turns, 0)


def compare(label, seconds, target="", *more):
    ratio = seconds[0] / seconds[1]
    row(label, *(f"{float(f'{each:.3g}'):g}" for each in seconds), f"{ratio:.2f}×", target, *more)
    return ratio


def time_first_fits():
    import jaxj

    rng = np.random.default_rng(0)
    tables = [rng.gamma(3, size=(n, 2)) for n in (1000, 150, 400, 6000, 30_000)]
    times = [timed(lambda x=x: jaxj.fit(x).density.log_prob(x))[1] for x in tables]
    return times[0], sum(times[1:])


def first_fits(folder):
    header("`fit` and `log_prob` in the plane", *SECONDS)
    first, further = in_turns(folder, time_first_fits).T
    compare("first table", first, "1×")
    compare("four further tables", further, "1×")


def time_fits(law, options):
    import jaxj

    draw = getattr(np.random.default_rng(0), law)
    tables = [draw(size=(2000, dim), **options) for dim in (1, 2, 3, 4)]
    return [first_and_warm(lambda x=x: jaxj.fit(x), 9 // x.shape[1])[2] for x in tables]


def warm_fits(folder):
    header("warm `fit`, n = 2000", *SECONDS)
    for law, options in ("normal", {}), ("gamma", {"shape": 3}):
        by_dim = in_turns(folder, time_fits, law, options).T
        ratios = [compare(f"{law}, d = {dim}", each) for dim, each in enumerate(by_dim, 1)]
        row(f"{law}, geometric mean", "", "", f"{gmean(ratios):.2f}×", "2×")


def time_clusters():
    import jaxj

    law, rng = clusters(), np.random.default_rng(1)
    x = law.draw(rng, 60_000)
    result, _, warm = first_and_warm(lambda: jaxj.fit(x), 3)
    return warm, loss(law, result.density, law.draw(rng, 100_000))


def detailed_fit(folder):
    header("warm `fit`, n = 60,000", *SECONDS, "loss, nats")
    seconds, losses = in_turns(folder, time_clusters).T
    compare("250 clusters", seconds, "0.2×", f"{losses[0]:.3f} → {losses[1]:.3f}")


def time_traced_fit(side):
    import jax

    import jaxj

    x = np.random.default_rng(0).beta(3, 5, size=(20_000, 2))
    mesh = jaxj.Mesh.grid([0, 0], [1, 1], side)
    fit = jax.jit(lambda x: jaxj.fit(x, mesh))
    return first_and_warm(lambda: fit(x), 3)[1:]


def traced_fits(folder):
    header("`jit(fit)` of 20,000 rows, on every core", *SECONDS)
    for side, targets in (31, ("3×", "")), (121, ("", "2×")):
        first, warm = in_turns(folder, time_traced_fit, side, one_core=False).T
        compare(f"{side} × {side} vertices, first call", first, targets[0])
        compare(f"{side} × {side} vertices, warm", warm, targets[1])


def time_J(counts, devices):
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    import jaxj

    evaluate, exp = jax.jit(jax.vmap(jax.value_and_grad(jaxj.J))), jax.jit(jax.numpy.exp)
    figures = []
    for count in counts:
        y = jax.numpy.asarray(2 * np.random.default_rng(0).normal(size=(2**19 // count, count)))
        _, first, warm = first_and_warm(lambda y=y: evaluate(y), 15)
        of_exp = first_and_warm(lambda y=y: exp(y), 15)[2]
        figures.append([1e9 * warm / len(y), 1e9 * of_exp / len(y), first])
    return figures


def nodes(folder):
    print("Goal: within 3 times `exp`. Target: within 5 at four nodes.")
    targets = {2: "1×", 3: "2×", 4: "1.3×", 5: "1×", 6: "1×", 8: "1×", 20: "1×", 300: "1×"}
    for devices in 1, 4:
        columns = "earlier, ns", "now, ns", "speed-up", "target", "× `exp`", "first call, s"
        header(f"nodes, with {devices} CPU device{'s' * (devices > 1)}", *columns)
        figures = in_turns(folder, time_J, list(targets), devices).transpose(1, 2, 0)
        for (count, target), (warm, of_exp, first) in zip(targets.items(), figures, strict=True):
            firsts = f"{first[0]:.2f} → {first[1]:.2f}"
            compare(count, warm, target, f"{warm[1] / of_exp.min():.1f}", firsts)


def time_mesh_gradient():
    import jax

    import jaxj

    mesh = jaxj.Mesh.grid([0, 0], [1, 1], 17)
    values = jax.numpy.asarray(np.random.default_rng(0).normal(size=(256, 17**2)))
    gradient = jax.jit(jax.vmap(jax.grad(mesh.log_integrate_exp)))
    return first_and_warm(lambda: gradient(values), 51)[1:]


def mesh_gradient(folder):
    header("∇ `log_integrate_exp`, 256 × 17², float32", *SECONDS)
    first, warm = in_turns(folder, time_mesh_gradient).T
    compare("first call", first, "1×")
    compare("warm", warm, "2.5×")


def time_log_concave(x, tol):
    import jax

    import jaxj

    jax.config.update("jax_enable_x64", True)
    result, seconds = timed(lambda: jaxj.fit_log_concave(x, tol=tol))
    return seconds, float(result.log_likelihood)


def log_concave(folder):
    header("`fit_log_concave`, first call", *SECONDS, "likelihood − earlier")
    cases = [(100_000, 1, 1e-5), (2000, 2, 1e-5), (1000, 3, 1e-5), (200, 4, 1e-5)]
    for n, dim, tol in [*cases, (100_000, 2, 1e-3), (5000, 3, 1e-3), (1000, 4, 1e-3)]:
        x = np.random.default_rng(0).normal(size=(n, dim))
        seconds, likelihoods = in_turns(folder, time_log_concave, x, tol).T
        gain = f"{likelihoods[1] - likelihoods[0]:+.0e}"
        compare(f"n = {n}, d = {dim}, tol = {tol}", seconds, "1×", gain)


def time_corner_plot(rows):
    from matplotlib import pyplot

    import jaxj.plot

    pyplot.switch_backend("agg")
    result = jaxj.fit(np.random.default_rng(0).gamma(3, size=(rows, 4)))
    return first_and_warm(lambda: jaxj.plot.plot_corner(result)[0, 0].figure.canvas.draw(), 1)[1:]


def corner_plot(folder):
    header("`plot_corner` of a 4-D fit, rendered", *SECONDS)
    for rows in 200, 2000:
        first, warm = on_both(folder, time_corner_plot, rows, one_core=True).T
        compare(f"n = {rows}, first call", first, "5×")
        compare(f"n = {rows}, warm", warm, "5×")


if __name__ == "__main__":
    parts = first_fits, warm_fits, detailed_fit, traced_fits, nodes, mesh_gradient, log_concave
    parts += (corner_plot,)
    with tempfile.TemporaryDirectory() as earlier:
        source = subprocess.run(
            ["git", "archive", sys.argv[1], "jaxj"], check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=source.stdout, check=True)
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(earlier)
