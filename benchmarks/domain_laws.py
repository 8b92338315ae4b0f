"""Known laws on polygons, the sphere, a surface and networks, with draws that do not use jaxj."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely
from scipy import stats

import jaxj
from benchmarks.geometry import degrees, directions, sizes, torus, uniform_draws


class DomainLaw(NamedTuple):
    name: str
    options: dict  # for `fit`
    draw: Callable  # of (rng, n)
    log_prob: Callable


def by_rejection(name, options, uniform, measure, log_height):
    """The law in proportion to exp(`log_height`), given uniform draws from the domain."""
    logs = log_height(uniform(np.random.default_rng(0), 10**6))
    log_mass = np.log(measure * np.exp(logs).mean())

    def draw(rng, n):
        x = uniform(rng, int(1.2 * n / np.exp(logs - logs.max()).mean()) + 1000)
        return x[np.log(rng.random(len(x))) < log_height(x) - logs.max()][:n]

    return DomainLaw(name, options, draw, lambda x: log_height(x) - log_mass)


def on_polygon(name, polygon, log_height):
    lower, upper = np.reshape(polygon.bounds, (2, 2))

    def uniform(rng, n):
        x = rng.uniform(lower, upper, (int(n * np.prod(upper - lower) / polygon.area), 2))
        return x[shapely.contains_xy(polygon, *x.T)]

    return by_rejection(name, {"domain": polygon}, uniform, polygon.area, log_height)


def on_mesh(name, vertices, simplices, log_height):
    corners = vertices[simplices]
    uniform = functools.partial(uniform_draws, corners)
    options = {"mesh": jaxj.Mesh(vertices, simplices)}
    return by_rejection(name, options, uniform, sizes(corners).sum(), log_height)


def on_sphere(name, *parts):
    """An even mixture of von Mises–Fisher laws, each given by its mode and its concentration."""
    laws = [stats.vonmises_fisher(directions(np.array(mode)), kappa) for mode, kappa in parts]

    def draw(rng, n):
        draws = np.array([law.rvs(n, random_state=rng) for law in laws])
        return degrees(draws[rng.integers(len(laws), size=n), np.arange(n)])

    def log_prob(x):
        return np.logaddexp.reduce([law.logpdf(directions(x)) for law in laws]) - np.log(len(laws))

    return DomainLaw(name, {"domain": "sphere"}, draw, log_prob)


def streets(side=8):
    index = np.arange(side**2).reshape(side, side)
    edges = [np.stack([grid[:-1], grid[1:]], -1) for grid in (index, index.T)]
    return np.indices((side, side)).reshape(2, -1).T / (side - 1), np.reshape(edges, (-1, 2))


def bump(centre, deviation):
    return lambda x: -((x - centre) ** 2).sum(1) / deviation**2 / 2


def hot_spots(x):
    return np.log(0.05 + np.exp(bump([0.3, 0.3], 0.1)(x)) + 4 * np.exp(bump([0.7, 0.7], 0.03)(x)))


def clumps(x):
    centres = np.random.default_rng(1).uniform(0.15, 0.85, (15, 2))
    return np.log(1e-3 + sum(np.exp(bump(centre, 0.025)(x)) for centre in centres))


def coast(vertices=2325):
    angles = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    radii = 1 + 0.1 * np.sin(7 * angles) + 0.03 * np.sin(61 * angles)
    radii += 0.004 * np.random.default_rng(0).normal(size=vertices)
    return shapely.Polygon(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


@functools.cache
def known_laws():
    horseshoe = shapely.box(0, -1, 3, 1) - shapely.box(1, -0.02, 3, 0.02)
    lake = shapely.Point(0.5, 0.5).buffer(0.5) - shapely.Point(0.6, 0.35).buffer(0.1)
    star = np.array([[0, 0], [1, 0], [-0.6, 0.8], [0, -1.0]]), np.array([[0, 1], [0, 2], [0, 3]])
    return [
        on_polygon("horseshoe", horseshoe, lambda x: np.sign(x[:, 1]) * (x[:, 0] - 1).clip(0)),
        on_polygon("lake, uniform", lake, lambda x: 0 * x[:, 0]),
        on_polygon("fine coast, slight trend", coast(), lambda x: 0.15 * x[:, 0]),
        on_polygon("lake, clumps", lake, clumps),
        on_polygon("lake, normal", lake, bump([0.4, 0.5], 0.12)),
        on_polygon("lake, hot spots", lake, hot_spots),
        on_sphere("sphere, slight trend", ([0, 0], 0.15)),
        on_sphere("sphere, one mode", ([180, 30], 5)),
        on_sphere("sphere, three scales", ([0, 90], 3), ([100, -20], 100), ([-60, 10], 10**4)),
        on_sphere("sphere, a city", ([2.35, 48.85], 10**6)),
        on_mesh("torus", *torus(24, 12), lambda x: np.sin(x[:, 0]) + x[:, 2]),
        on_mesh("street grid", *streets(), hot_spots),
        on_mesh("three arms", *star, lambda x: np.cos(9 * x[:, 0]) + x[:, 1]),
    ]
