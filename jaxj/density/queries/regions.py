"""The density that bounds a region of given mass."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._inputs import as_real
from jaxj.backend.arrays import AnyArray, ArrayLike, is_traced, matmul, namespace
from jaxj.density.queries import pointwise
from jaxj.density.queries.projection import Projection
from jaxj.density.tail import Product
from jaxj.geometry import sphere
from jaxj.geometry.triangulate import subdivide
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.integrals import corner_heights
from jaxj.mesh.spherical import SphericalChart


def as_masses(mass: ArrayLike) -> Float[AnyArray, "*batch"]:
    shares = as_real(mass, "mass")
    if not is_traced(shares) and not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"mass must be from 0 to 1, such as 0.9, but is {mass}.")
    return shares


@on_rows
def hdr_level(
    chart: Chart,
    values: Float[AnyArray, " vertices"],
    tail: Product | None,
    mass: Float[AnyArray, " n"],
) -> Float[Any, " n"]:
    """A quantile of −ψ(X)."""
    xp = namespace(values, mass)
    levels = xp.exp(-depths(chart, values, tail).icdf(mass))
    return levels if tail is None else xp.where(mass == 1, 0, levels)


def depths(chart: Chart, values: Float[AnyArray, " vertices"], tail: Product | None) -> Projection:
    """The law of minus the log-density.

    Where there is a tail, its slight part in that is taken as linear on each simplex, and its own
    mass is on the points of a rule.
    """
    if isinstance(chart, SphericalChart):
        return _on_the_sphere(chart, values)
    body = Projection.of(chart, values, -pointwise.at_vertices(chart, values, tail)[:, None])
    if tail is None:
        return body
    xp = namespace(values, tail)
    points, log_masses = tail.rule()
    logs = pointwise.at_offsets(chart, values, tail, points)
    heights, field = as_pieces(log_masses, -logs, chart.dim)
    heights = xp.concatenate([body.heights + tail.log_shares[0], heights])
    return Projection(heights, (xp.concatenate([*body.fields, field]),))


def as_pieces(
    log_masses: Float[AnyArray, " n"], field: Float[AnyArray, " n"], dim: int
) -> tuple[Float[Any, "n corners"], Float[Any, "n corners"]]:
    """The heights and the field of simplices that stand for weighted points."""
    xp = namespace(log_masses, field)
    heights = log_masses + math.lgamma(dim + 1)
    return xp.repeat(heights[:, None], dim + 1, 1), xp.repeat(field[:, None], dim + 1, 1)


def _on_the_sphere(chart: SphericalChart, values: Float[AnyArray, " vertices"]) -> Projection:
    """Each face is cut into 16, on which the projection's small term is all but linear."""
    shares = _SIXTEENTHS.astype(values.dtype)
    heights = matmul(corner_heights(chart, values), shares.T) - math.log(16)
    chords = sphere.squared_chords(chart.local()[chart.simplices])
    jacobians = sphere.log_jacobians(chords[:, None], (shares * np.roll(shares, 1, 1))[None])
    mean_sags = chords.sum(1, keepdims=True) / 8 / 16
    logs = matmul(values[chart.simplices], shares.T) + jacobians - mean_sags
    return Projection(heights.reshape(-1, 3), (-logs.reshape(-1, 3),))


def _quartered_twice() -> Float[np.ndarray, "48 3"]:
    """The barycentric coordinates of the corners of a triangle's sixteenths."""
    points, triangles = np.eye(3), np.arange(3)[None]
    for _ in range(2):
        edges, triangles = subdivide(triangles, np.arange(len(points)))
        points = np.vstack([points, points[edges].mean(1)])
    return points[triangles.ravel()]


_SIXTEENTHS = _quartered_twice()
