"""Geometry for known laws and for the tests' oracles, which does not use jaxj's."""

import numpy as np


def directions(degrees):
    longitude, latitude = np.radians(np.moveaxis(np.asarray(degrees, float), -1, 0))
    radius = np.cos(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], -1)


def degrees(points):
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def torus(around, across):
    """The vertices and triangles of one with radii 2 and 1."""
    u, v = 2 * np.pi * np.indices((around, across)).reshape(2, -1) / [[around], [across]]
    radius = 2 + np.cos(v)
    vertices = np.column_stack([radius * np.cos(u), radius * np.sin(u), np.sin(v)])
    index = np.arange(len(u)).reshape(around, across)
    far = np.roll(index, (-1, -1), (0, 1))
    halves = [np.stack([index, np.roll(index, -1, axis), far], -1) for axis in (0, 1)]
    return vertices, np.reshape(halves, (-1, 3))


def sizes(corners):
    """Of edges or triangles, in any space."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.det(edges @ edges.mT) ** 0.5 / edges.shape[1]


def uniform_draws(corners, rng, n):
    """On those edges or triangles."""
    weights = sizes(corners)
    chosen = rng.choice(corners, n, p=weights / weights.sum())
    return np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(corners.shape[1]), n), chosen)
