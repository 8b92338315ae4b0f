"""jaxj inside models, on one core: the notebook's three, spatstat's `ppm`, and the pieces.

Usage: python -m benchmarks.models [notebook] [pieces] [boxes] [many_fits]
       python -m benchmarks.models bei FOLDER

FOLDER holds spatstat's `bei` as `bei.csv`, with the columns x and y, and `bei.extra` as
`bei_covariates.npz`, with the pixel centres `x` and `y`, and `elev` and `grad` indexed by [y, x].
"""

from benchmarks.measure import first_and_warm, header, pin_to_one_core, row, run_parts, timed

pin_to_one_core()

import contextlib
import io
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np

import jaxj

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "4_inside_a_model.ipynb"
PPM = {"elev": (0.0214, 0.0023), "grad": (5.84, 0.26)}  # estimates and standard errors
STEPS = 200


def compile_and_step(loss, parameters, *data):
    """The seconds to compile a loss with its gradient, and of one step inside a compiled loop."""

    def run(parameters, keys, *data):
        def step(parameters, key):
            value, gradient = jax.value_and_grad(loss)(parameters, key, *data)
            return jax.tree.map(
                lambda leaf, slope: leaf - 1e-9 * slope, parameters, gradient
            ), value

        return jax.lax.scan(step, parameters, keys)

    arguments = parameters, jax.random.split(jax.random.key(0), STEPS), *data
    jax.clear_caches()
    program, compiling = timed(lambda: jax.jit(run).lower(*arguments).compile())
    return compiling, first_and_warm(lambda: program(*arguments))[2] / STEPS


def notebook():
    matplotlib.use("agg")
    names = {}
    with contextlib.redirect_stdout(io.StringIO()):
        for cell in json.loads(NOTEBOOK.read_text())["cells"]:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), names)
    header("Model", "held-out score", "step, µs", "compile, s")
    for name, (loss, parameters, score) in names["objectives"].items():
        compiling, step = compile_and_step(loss, parameters)
        row(name, f"{score:.3f}", f"{1e6 * step:.0f}", f"{compiling:.1f}")


def bei():
    """A Poisson process whose log-intensity is linear in elevation and slope, on their pixels.

    `ppm` reads the nearest pixel and sums by quadrature, and here the pixels are interpolated. So
    the two agree only to a part of a standard error.
    """
    folder = Path(sys.argv[-1])
    trees = np.loadtxt(folder / "bei.csv", delimiter=",", skiprows=1)
    pixels = np.load(folder / "bei_covariates.npz")
    x, y = pixels["x"], pixels["y"]
    mesh = jaxj.Mesh.grid([x[0], y[0]], [x[-1], y[-1]], (len(x), len(y)))
    columns = [pixels[name].T.ravel() - pixels[name].mean() for name in PPM]
    design = np.column_stack([np.ones(len(mesh.vertices)), *columns])
    location = mesh.locate(trees)

    def loss(coefficients):
        values = design @ coefficients
        return mesh.integrate_exp(values) - mesh.interpolate(values, location).sum()

    gradient, hessian = jax.jit(jax.grad(loss)), jax.jit(jax.hessian(loss))
    found = jnp.array([np.log(len(trees) / mesh.volumes.sum()), 0, 0])
    for _ in range(8):
        found -= np.linalg.solve(hessian(found), gradient(found))
    errors = np.linalg.inv(hessian(found)).diagonal() ** 0.5

    header("Covariate", "jaxj", "standard error", "`ppm`", "standard error")
    for (name, theirs), *ours in zip(PPM.items(), found[1:], errors[1:], strict=True):
        row(name, f"{ours[0]:.4g}", f"{ours[1]:.2g}", *theirs)
        if not np.allclose(ours, theirs, rtol=0, atol=theirs[1] / 4):
            sys.exit(f"{name} differs from ppm by more than a quarter of its standard error.")


def pieces():
    rng = np.random.default_rng(0)
    plane, x = jaxj.Mesh.grid([0, 0], [1, 1], 33), rng.random((20_000, 2))

    def cox(values, key, x):
        # As in NUTS, which XLA cannot see to be asking about the same points at every step.
        x = jax.lax.optimization_barrier((x, values))[0]
        return plane.integrate_exp(values) - plane.interpolate(values, x).sum()

    header("Cox process: 20,000 points, 33 × 33 vertices", "step, µs", "compile, s")
    for label, points in ("located at each step", x), ("located once", plane.locate(x)):
        compiling, step = compile_and_step(cox, jnp.zeros(33**2), points)
        row(label, f"{1e6 * step:.0f}", f"{compiling:.1f}")

    line = jaxj.Density(jaxj.Mesh.grid(0, 1, 200), rng.normal(size=200))
    lower, upper = np.sort(rng.random((2, 100_000)), axis=0)
    questions = {
        "`cdf`": lambda law, lower, upper: law.cdf(upper),
        "`probability`": lambda law, lower, upper: law.probability(lower, upper),
        "`log_sf`": lambda law, lower, upper: law.log_sf(upper),
        "`hazard`": lambda law, lower, upper: law.hazard(upper),
    }
    header("100,000 points on 200 vertices", "eager, ms", "compiled, ms", "compile, s")
    for label, ask in questions.items():
        _, _, eager = first_and_warm(lambda ask=ask: ask(line, lower, upper), 15)
        compiled, placed = jax.jit(ask), jax.device_put((lower, upper))
        _, first, warm = first_and_warm(lambda f=compiled, ends=placed: f(line, *ends), 15)
        row(label, f"{1e3 * eager:.1f}", f"{1e3 * warm:.1f}", f"{first:.1f}")


def boxes():
    rng = np.random.default_rng(0)
    header("Five boxes with every side traced", "eager, ms", "compiled, ms", "compile, s", "MB")
    for dim, count in (2, 45), (3, 13), (4, 3):
        mesh = jaxj.Mesh.grid(np.zeros(dim), 1, count)
        law = jaxj.Density(mesh, -np.asarray(mesh.vertices).sum(1))
        corners = np.sort(rng.uniform(-0.2, 1.2, (2, 5, dim)), axis=0)
        _, _, eager = first_and_warm(lambda f=law.probability, ends=corners: f(*ends))
        ask = jax.jit(jaxj.Density.probability)
        program, compiling = timed(lambda f=ask, given=(law, *corners): f.lower(*given).compile())
        _, _, warm = first_and_warm(lambda f=program, given=(law, *corners): f(*given))
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        figures = f"{1e3 * eager:.0f}", f"{1e3 * warm:.0f}", f"{compiling:.1f}", f"{megabytes:.0f}"
        row(f"d = {dim}, {len(mesh.simplices):,} simplices", *figures)


def many_fits():
    header("64 fits of 2,000 rows", "loop, ms each", "`vmap`, ms each", "compile, s", "MB each")
    for dim in 1, 2:
        samples = np.random.default_rng(0).gamma(3, size=(64, 2000, dim))
        mesh = jaxj.default_mesh(samples.reshape(-1, dim), effective_size=2000)
        _, looped = timed(lambda mesh=mesh, samples=samples: [jaxj.fit(x, mesh) for x in samples])
        fits = jax.jit(jax.vmap(lambda x, mesh=mesh: jaxj.fit(x, mesh)))
        program, compiling = timed(lambda fits=fits, x=samples: fits.lower(x).compile())
        _, _, warm = first_and_warm(lambda program=program, x=samples: program(x), 1)
        each = (f"{1e3 * seconds / 64:.0f}" for seconds in (looped, warm))
        megabytes = program.memory_analysis().temp_size_in_bytes / 64e6
        label = f"d = {dim}, {len(mesh.vertices):,} vertices"
        row(label, *each, f"{compiling:.0f}", f"{megabytes:.1f}")


if __name__ == "__main__":
    bei() if "bei" in sys.argv else run_parts(notebook, pieces, boxes, many_fits)
