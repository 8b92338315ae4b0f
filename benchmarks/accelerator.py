"""J, batches of densities and fits on a GPU, beside the same machine's CPU.

Usage: python -m benchmarks.accelerator [part ...]

The parts are nodes, densities, many_rows, many_fits, large_meshes and few_rows. On the CPU, the
large meshes take most of an hour.

It exits with an error if the devices disagree, or a repeated fit has another mesh. With no GPU, it
makes those checks at small sizes on a stand-in, and measures nothing.
"""

import contextlib
import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxj
from benchmarks.measure import first_and_warm, header, row
from jaxj.penalized import placement
from tests.devices import simulated_accelerator

TOLERANCE = 2e-3  # of the largest value. It is that of a float32 fit, on each side


class Case(NamedTuple):
    """`run` takes the data on the GPU, and `on_cpu`, if it differs, takes them in NumPy.

    The target is a most in seconds, a least speed-up, or a most multiple of the yardstick's time.
    """

    label: str
    run: Callable
    data: tuple
    seconds: float | None = None
    speed_up: float | None = None
    yardstick: tuple[str, Callable, float] | None = None
    on_cpu: Callable | None = None
    repeats: int = 5


def gamma(*shape):
    return np.random.default_rng(0).standard_gamma(3, shape, np.float32)


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def nodes(is_full):
    rows = 2**24 if is_full else 2**12
    run, exp = jax.jit(jax.vmap(jax.value_and_grad(jaxj.J))), jax.jit(jax.numpy.exp)
    for count in 2, 3, 4, 5:
        label = f"J with its gradient, {rows:,} rows of {count} nodes"
        yield Case(label, run, (2 * normal(rows, count),), yardstick=("`exp`", exp, 3))


def densities(is_full):
    count, mesh = 32_768 if is_full else 64, jaxj.Mesh.grid([0, 0], [1, 1], 33)

    def likelihood(values, x):
        return jaxj.Density(mesh, values).log_prob(x).mean()

    def softmax(values, x):
        cell = (32 * x).astype(int) @ np.array([33, 1])
        return jax.numpy.take_along_axis(jax.nn.log_softmax(values), cell[:, None], 1).mean()

    run, plain = (jax.jit(jax.value_and_grad(each)) for each in (likelihood, softmax))
    data = normal(count, 33**2), np.random.default_rng(1).random((count, 2), np.float32)
    label = f"A likelihood and its gradient, {count:,} densities on 33 × 33 vertices"
    yield Case(label, run, data, yardstick=("a softmax", plain, 4))


def automatic_fit():
    """It gives the density at some points, and checks that each repeat has the same mesh."""
    meshes = {}

    def run(x):
        density = jaxj.fit(x).density
        vertices = np.asarray(density.mesh.vertices)
        if not np.array_equal(meshes.setdefault(type(x), vertices), vertices):
            sys.exit("A repeated fit has another mesh.")
        return density.prob(gamma(1000, 2))

    return run


def many_rows(is_full):
    rows = 10**8 if is_full else 10**5
    label = f"`fit` of {rows:,} rows in the plane"
    yield Case(label, automatic_fit(), (gamma(rows, 2),), seconds=1, speed_up=20, repeats=1)


def many_fits(is_full):
    count = 1024 if is_full else 4
    for dim in 1, 2:
        samples = gamma(count, 2000, dim)
        rows = samples.reshape(-1, dim)
        mesh = jaxj.default_mesh(rows, effective_size=2000)

        def one(x, mesh=mesh):
            return jax.numpy.exp(jaxj.fit(x, mesh).density.values)

        def loop(samples, one=one):
            return np.stack([one(x) for x in samples])

        label = f"{count:,} fits of 2,000 rows, d = {dim}, by `vmap` and by a loop on the CPU"
        yield Case(label, jax.jit(jax.vmap(one)), (samples,), speed_up=30, on_cpu=loop, repeats=1)


def large_meshes(is_full):
    for shape in ((1000, 1000), (47, 47, 47)) if is_full else ((30, 30), (8, 8, 8)):
        x = np.random.default_rng(0).beta(3, 5, (100_000, len(shape))).astype(np.float32)

        def run(x, shape=shape, points=x[:1000]):
            return jaxj.fit(x, jaxj.Mesh.grid(np.zeros(len(shape)), 1, shape)).band(points)

        label = f"A mesh, a fit and a band, {' × '.join(map(str, shape))} vertices"
        least = placement.LEAST_DEVICE_WORK if is_full else 0
        with mock.patch.object(placement, "LEAST_DEVICE_WORK", least):
            yield Case(label, run, (x,), seconds=60, repeats=1)


def few_rows(is_full):
    yield Case("`fit` of 2,000 rows in the plane", automatic_fit(), (gamma(2000, 2),), speed_up=1)


def difference(result, expected):
    leaves = (jax.tree.leaves(jax.device_get(each)) for each in (result, expected))
    return np.max([abs(a - b).max() / abs(b).max() for a, b in zip(*leaves, strict=True)])


def verdicts(case, placed, warm, cpu_warm):
    """Each figure, with its target in brackets."""
    if case.seconds:
        yield f"{warm:.3g} s (at most {case.seconds})"
    if case.speed_up:
        yield f"{cpu_warm / warm:.3g} × the CPU (at least {case.speed_up})"
    if case.yardstick:
        name, run, most = case.yardstick
        yield f"{warm / first_and_warm(lambda: run(*placed))[2]:.2g} × {name} (at most {most})"


def compare(case, device, is_full):
    with jax.default_device(jax.devices("cpu")[0]):
        data = jax.device_put(case.data) if case.yardstick else case.data
        on_cpu = case.on_cpu or case.run
        expected, cpu_first, cpu_warm = first_and_warm(lambda: on_cpu(*data), case.repeats)
    placed = jax.block_until_ready(jax.device_put(case.data, device))
    result, first, warm = first_and_warm(lambda: case.run(*placed), case.repeats)
    figures = f"{warm:.3g} ({first:.1f})", ", ".join(verdicts(case, placed, warm, cpu_warm))
    gap = difference(result, expected)
    figures = figures if is_full else ("unmeasured", "unmeasured")
    row(case.label, f"{cpu_warm:.3g} ({cpu_first:.1f})", *figures, f"{gap:.0e}")
    return gap


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    is_full = jax.default_backend() != "cpu"
    if not is_full:
        print("JAX found no GPU. A second CPU device takes a GPU's branches, at small sizes.")
    parts = nodes, densities, many_rows, many_fits, large_meshes, few_rows
    parts = [part for part in parts if part.__name__ in sys.argv] or parts
    with contextlib.nullcontext(jax.devices()[0]) if is_full else simulated_accelerator() as device:
        card = device.device_kind if is_full else "GPU"
        header("Seconds, warm (first)", "CPU", card, "figure (target)", "difference")
        gaps = [compare(case, device, is_full) for part in parts for case in part(is_full)]
    if not np.max(gaps) <= TOLERANCE:
        sys.exit(f"The devices differ by more than {TOLERANCE} of the largest value.")


if __name__ == "__main__":
    main()
