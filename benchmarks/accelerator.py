"""J, a batch of densities and a fit, on JAX's default device beside the CPU.

Usage: python -m benchmarks.accelerator [simulate]

It exits with an error if the two disagree. With `simulate`, a second CPU device takes an
accelerator's branches, which checks them and says nothing of a GPU's speed.
"""

import contextlib
import sys

import jax
import numpy as np

import jaxj
from benchmarks.measure import first_and_warm, header, row
from jaxj.backend.devices import simulated_accelerator

TOLERANCE = 1e-3  # of the largest value. The two devices round and sum in different orders


def cases():
    """Each has a function, and its arguments."""
    rng = np.random.default_rng(0)
    mesh = jaxj.Mesh.grid([0, 0], [1, 1], 17)
    rows = rng.gamma(3, size=(200_000, 2)).astype(np.float32)

    def likelihood(values, x):
        return jaxj.Density(mesh, values).log_prob(x).mean()

    return {
        "`log_J` and its gradient, 2²⁰ rows of 3 nodes": (
            jax.jit(jax.vmap(jax.value_and_grad(jaxj.log_J))),
            [rng.normal(size=(2**20, 3))],
        ),
        "A likelihood and its gradient, 1,024 densities on 17 × 17 vertices": (
            jax.jit(jax.value_and_grad(likelihood)),
            [rng.normal(size=(1024, 17**2)), rng.random((1024, 2))],
        ),
        "`fit`, 200,000 rows in the plane": (
            lambda x: jaxj.fit(x).density.prob(rows[:1000]),
            [rows],
        ),
    }


def run_on(device):
    """For each case: its result, and its first and warm times."""
    with jax.default_device(device):
        placed = {
            name: (run, jax.device_put(data, device)) for name, (run, data) in cases().items()
        }
        return {
            name: first_and_warm(lambda run=run, data=data: run(*data), 3)
            for name, (run, data) in placed.items()
        }


def difference(result, expected):
    pairs = zip(
        *(jax.tree.leaves(jax.device_get(each)) for each in (result, expected)), strict=True
    )
    return np.max([abs(a - b).max() / abs(b).max() for a, b in pairs])


def main():
    simulates = "simulate" in sys.argv
    if simulates:
        jax.config.update("jax_num_cpu_devices", 2)
    on_cpu = run_on(jax.devices("cpu")[0])
    default = simulated_accelerator() if simulates else contextlib.nullcontext(jax.devices()[0])
    with default as device:
        on_device = run_on(device)
    if device.platform == "cpu" and not simulates:
        print("JAX found no accelerator, so both columns are the CPU.")

    label = "simulated" if simulates else device.device_kind
    header("Seconds, warm (first)", "CPU", label, "speed-up", "difference")
    differences = []
    for name, (expected, cpu_first, cpu_warm) in on_cpu.items():
        result, first, warm = on_device[name]
        differences.append(difference(result, expected))
        times = f"{cpu_warm:.3g} ({cpu_first:.1f})", f"{warm:.3g} ({first:.1f})"
        row(name, *times, f"{cpu_warm / warm:.2f}×", f"{differences[-1]:.0e}")
    if not np.max(differences) <= TOLERANCE:
        sys.exit(f"The devices differ by more than {TOLERANCE} of the largest value.")


if __name__ == "__main__":
    main()
