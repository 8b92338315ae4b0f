"""The size, the facet planes and the barycentric coordinates of each simplex."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import AnyArray, combine, dot, namespace

_MAX_DIM_BY_MINORS = 4


class Measures(NamedTuple):
    """Facet i is opposite corner i. A point z lies `planes[i] @ (z, 1)` inside it."""

    planes: Float[Any, "simplices corners corners"]
    heights: Float[Any, "simplices corners"]
    log_volumes: Float[Any, " simplices"]

    @classmethod
    def of(cls, corners: Float[AnyArray, "simplices corners d"]) -> "Measures":
        xp = namespace(corners)
        planes, heights = facet_planes(corners, barycentric_gradients(corners))
        log_determinants = xp.linalg.slogdet(corners[:, 1:] - corners[:, :1])[1]
        log_volumes = log_determinants - math.lgamma(corners.shape[1])
        return cls(planes, heights, log_volumes)

    def gradients(
        self, which: Int[AnyArray, " n"] | slice = slice(None)
    ) -> Float[Any, "n corners d"]:
        """`barycentric_gradients` of some or all of the simplices."""
        return self.planes[which][..., :-1] / self.heights[which][..., None]


def facet_planes(
    corners: Float[AnyArray, "simplices corners d"],
    gradients: Float[AnyArray, "simplices corners d"],
) -> tuple[Float[Any, "simplices corners corners"], Float[Any, "simplices corners"]]:
    """The planes and the heights of `Measures`."""
    xp = namespace(corners)
    heights = dot(gradients, gradients) ** -0.5
    normals = gradients * heights[..., None]
    offsets = -dot(normals, xp.roll(corners, 1, axis=1))
    return xp.concatenate([normals, offsets[..., None]], -1), heights


def barycentric_coordinates(
    z: Float[AnyArray, "n d"],
    corners: Float[AnyArray, "n corners d"],
    gradients: Float[AnyArray, "n corners d"],
) -> Float[Any, "n corners"]:
    """The coordinates of each point in its simplex, from gradients that are nearly right."""
    xp = namespace(z, corners)
    offset = z - corners[:, 0]
    edges = corners[:, 1:] - corners[:, :1]
    slopes = gradients[:, 1:].astype(offset.dtype)
    # Iterative refinement keeps thin simplices accurate, and under JAX it carries the first and
    # second derivatives in the corners.
    rest = dot(slopes, offset[:, None])
    for _ in range(1 if xp is np else 2):
        residual = offset - combine(rest, edges)
        rest = rest + dot(slopes, residual[:, None])
    return xp.column_stack([1 - dot(rest, xp.ones_like(rest)), rest])


def barycentric_gradients(
    corners: Float[AnyArray, "simplices corners d"],
) -> Float[Any, "simplices corners d"]:
    """Row i is the gradient of the i-th barycentric coordinate."""
    xp = namespace(corners)
    rest = xp.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    return xp.concatenate([-rest.sum(1, keepdims=True), rest], 1)


def fineness(corners: Float[AnyArray, "simplices corners d"]) -> Float[Any, "simplices d"]:
    """One over each simplex's width along each axis, or zero where it has none."""
    xp = namespace(corners)
    by_corner = list(corners.swapaxes(0, 1))
    widths = functools.reduce(xp.maximum, by_corner) - functools.reduce(xp.minimum, by_corner)
    return 1 / xp.where(widths > 0, widths, np.inf)


def finest_place(corners: Float[AnyArray, "simplices corners d"]) -> Float[Any, " d"]:
    """The median of the simplices' centres, weighted by their fineness.

    That is the middle of an even mesh, and among the smallest simplices of a graded one.
    """
    xp = namespace(corners)
    centres = corners.mean(1)
    order = xp.argsort(centres, axis=0)
    totals = xp.cumsum(xp.take_along_axis(fineness(corners), order, 0), 0)
    return xp.where(totals >= totals[-1:] / 2, xp.take_along_axis(centres, order, 0), np.inf).min(0)


def determinants(
    corners: Float[np.ndarray, "simplices corners d"],
) -> Float[np.ndarray, " simplices"]:
    """|D_j|, which is d! times the volume. In few dimensions, expanding by minors beats LAPACK."""
    dim = corners.shape[2]
    if dim > _MAX_DIM_BY_MINORS:
        return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    by_corner = np.ascontiguousarray(corners.transpose(1, 2, 0))
    edges = by_corner[1:] - by_corner[:1]
    minors: dict[tuple[int, ...], Any] = {(): 1}
    for size, edge in enumerate(edges, 1):
        minors = {
            axes: sum(
                (-1) ** place * edge[axis] * minors[axes[:place] + axes[place + 1 :]]
                for place, axis in enumerate(axes)
            )
            for axes in itertools.combinations(range(dim), size)
        }
    return abs(minors[tuple(range(dim))])


def is_flat(
    corners: Float[np.ndarray, "simplices corners d"], rounding: Float[np.ndarray, " simplices"]
) -> Bool[np.ndarray, " simplices"]:
    """Whether moving its corners by `rounding` could flatten each simplex."""
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.linalg.norm(edges, axis=-1)
    rounding = rounding + 4 * np.finfo(float).eps * lengths.max(1)
    # The determinant is at most the least singular value times ‖edges‖^(d−1), and it
    # clears nearly every simplex far faster than a decomposition would.
    flat = np.ones(len(corners), bool)
    if edges.shape[1] == edges.shape[2]:
        flat = determinants(corners) <= rounding * lengths.sum(1) ** (edges.shape[-1] - 1)
    flat[flat] = np.linalg.svd(edges[flat], compute_uv=False)[:, -1] <= rounding[flat]
    return flat
