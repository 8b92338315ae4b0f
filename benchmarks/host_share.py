"""How much of a fit stays on the host when its data are on a device.

Usage: python -m benchmarks.host_share [case ...]

It needs no GPU. A second CPU device takes a GPU's branches, and all the time that is not spent in
that device's programs is the host's. Each fit is warm, and on a mesh that is new to it.
"""

import cProfile
import pstats
import sys

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)

import jaxj
from benchmarks.laws import clusters
from benchmarks.measure import header, row
from jaxj.data import rows
from jaxj.mesh import dispatch
from jaxj.penalized import solve
from tests.devices import simulated_accelerator

# The host's parts, by the functions that do them. None of these calls another.
PARTS = {
    "its own solves": ["_solve_in_numpy"],
    "ordering": ["goes_to"],
    "meshes": ["first_mesh", "refined", "_forecast", "mesh", "in_double_precision"],
    "cutting boxes": ["_regions"],
}
PROGRAMS = [
    (rows, "_cut_block"),
    (rows, "_reduce_block"),
    (solve, "_values_and_figures"),
    (dispatch, "_compiled"),
]


def awaited(program):
    def on_the_device(*arguments):
        return jax.block_until_ready(program(*arguments))

    return on_the_device


def smooth(rng):
    x = rng.gamma(3, size=(10**7, 2))
    return lambda place: (place(x),)


def clustered(rng):
    x = clusters().draw(rng, 10**7)
    return lambda place: (place(x),)


def grid(rng, shape=(317, 317)):
    x = rng.beta(3, 5, size=(100_000, len(shape)))
    return lambda place: (place(x), jaxj.Mesh.grid([0] * len(shape), 1, shape))


def space(rng):
    return grid(rng, (30, 30, 30))


def censored(rng):
    x, limits = rng.gamma(3, size=(2, 100_000, 2)) * [[[1]], [[2]]]
    return lambda place: (jaxj.Censored.right(place(np.minimum(x, limits)), x < limits),)


CASES = {
    "smooth": ("1e7 rows of a gamma law", smooth),
    "clustered": ("1e7 rows in 250 clusters", clustered),
    "grid": ("100,000 rows on 317 × 317 vertices", grid),
    "space": ("100,000 rows on 30 × 30 × 30 vertices", space),
    "censored": ("100,000 censored rows in the plane", censored),
}


def profiled(arguments):
    profile = cProfile.Profile()
    result = profile.runcall(jaxj.fit, *arguments)
    return result, pstats.Stats(profile)


def inside(profile, names):
    times = (entry[3] for (*_, name), entry in profile.stats.items() if name in names)
    return sum(times)


def main():
    for module, name in PROGRAMS:
        setattr(module, name, awaited(getattr(module, name)))
    print("Target: at most 0.10 with 1e7 rows, or with 100,000 vertices.")
    header("Seconds", "vertices", "CPU fit", "left to the host", "share", *PARTS, "difference")
    for label, make in [CASES[name] for name in sys.argv[1:] or CASES]:
        arguments = make(np.random.default_rng(0))
        jaxj.fit(np.random.default_rng(0).normal(size=(100, 2)))
        expected, on_cpu = profiled(arguments(np.float32))
        with simulated_accelerator():
            jaxj.fit(*arguments(jax.device_put))
            result, profile = profiled(arguments(jax.device_put))
        host = profile.total_tt - inside(profile, ["on_the_device"])
        seconds = on_cpu.total_tt, host
        parts = (f"{inside(profile, names):.1f}" for names in PARTS.values())
        gap = abs(float(result.log_likelihood) - float(expected.log_likelihood))
        figures = *(f"{each:.1f}" for each in seconds), f"{host / on_cpu.total_tt:.2f}"
        row(label, f"{len(result.density.values):,}", *figures, *parts, f"{gap:.0e}")


if __name__ == "__main__":
    main()
