"""Meshes and data that several tests share."""

from pathlib import Path

import numpy as np
from scipy.signal import find_peaks

import jaxj
from benchmarks import geometry
from jaxj import Mesh


def table(name):
    folder = Path(__file__).parent / "data"
    if name == "faithful":
        folder = Path(jaxj.__file__).parent / "datasets"
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)


def centroids(mesh):
    return np.asarray(mesh.vertices)[np.asarray(mesh.simplices)].mean(1)


def with_hole(count=7):
    """The square [0, 3]² without [1, 2]²."""
    mesh = Mesh.grid([0, 0], [3, 3], count)
    return mesh.submesh(abs(centroids(mesh) - 1.5).max(1) > 0.5)


def irregular(dim, rng, count=14):
    return Mesh.delaunay(rng.normal(size=(count, dim)) @ np.triu(np.ones((dim, dim))))


def tilted_box(slopes, shape=4):
    """exp(slopes · x) on the unit cube, whose coordinates are independent."""
    mesh = Mesh.grid(np.zeros(len(slopes)), 1, shape)
    return jaxj.Density(mesh, np.asarray(mesh.vertices) @ np.asarray(slopes, float))


def tolerance(dtype, single, double):
    return single if dtype == np.float32 else double


def modes(law, lower, upper):
    """How many modes a law on a line has between these ends.

    A mode stands out by 0.1%. Less is the ripple of a marginal where it crosses the mesh's edges.
    """
    logs = np.asarray(law.log_prob(np.linspace(lower, upper, 2000)), float)
    return len(find_peaks(logs[np.isfinite(logs)], prominence=1e-3)[0])


def total_variation(first, second, draws):
    """About the distance between two densities, from rough draws of either."""
    logs = [np.asarray(law.log_prob(draws), float) for law in (first, second)]
    return abs(np.tanh((logs[0] - logs[1]) / 2)).mean()


def torus(around=16, across=8):
    return Mesh(*geometry.torus(around, across))


def path(vertices):
    steps = np.arange(len(vertices) - 1)
    return Mesh(vertices, np.column_stack([steps, steps + 1]))


def star():
    """Three arms of length one."""
    return Mesh([[0, 0], [1, 0], [-0.6, 0.8], [0, -1]], [[0, 1], [2, 0], [0, 3]])


def arrays(mesh):
    return mesh.chart.vertices(), np.asarray(mesh.simplices)


def uniform_draws(mesh, rng, n):
    """On a network or a surface, without jaxj's geometry."""
    vertices, simplices = arrays(mesh)
    return geometry.uniform_draws(vertices[simplices], rng, n)


def spiral(n):
    """Points that cover the sphere evenly, in degrees."""
    k = np.arange(n) + 0.5
    return np.column_stack(
        [k * 360 / 1.618033988749895 % 360, np.degrees(np.arcsin(1 - 2 * k / n))]
    )


def body(law):
    """A law without its tail."""
    return jaxj.Density(law.mesh, law.values)
