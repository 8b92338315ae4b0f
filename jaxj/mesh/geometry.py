"""The size and the facet planes of each simplex, in local coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxj._arrays import namespace


class Geometry(NamedTuple):
    """Facet i is opposite corner i. A point z lies `planes[i] @ (z, 1)` inside it."""

    planes: Float[Array, "simplices d+1 d+1"]
    heights: Float[Array, "simplices d+1"]
    log_volumes: Float[Array, " simplices"]

    @classmethod
    def of(cls, corners: Float[Any, "simplices d+1 d"]) -> "Geometry":
        xp, dim = namespace(corners), corners.shape[-1]
        edges = corners[:, 1:] - corners[:, :1]
        gradients = barycentric_gradients(corners)
        heights = 1 / xp.linalg.norm(gradients, axis=-1)
        normals = gradients * heights[..., None]
        offsets = -(normals * xp.roll(corners, 1, axis=1)).sum(-1, keepdims=True)
        log_volumes = xp.linalg.slogdet(edges)[1] - math.lgamma(dim + 1)
        return cls(xp.concatenate([normals, offsets], -1), heights, log_volumes)


def barycentric_gradients(corners: Float[Any, "simplices d+1 d"]) -> Float[Any, "simplices d+1 d"]:
    """Row i is the gradient of the i-th barycentric coordinate."""
    xp = namespace(corners)
    rest = xp.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    return xp.concatenate([-rest.sum(1, keepdims=True), rest], 1)


def determinants(corners: Float[np.ndarray, "simplices d+1 d"]) -> Float[np.ndarray, " simplices"]:
    """|D_j|, which is d! times the volume. In two and three dimensions formulas beat LAPACK."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 2:
        return abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])
    if edges.shape[1] == 3:
        return abs(np.einsum("si,si->s", edges[:, 0], np.cross(edges[:, 1], edges[:, 2])))
    return abs(np.linalg.det(edges))


def is_flat(
    corners: Float[np.ndarray, "simplices d+1 d"], rounding: Float[np.ndarray, " simplices"]
) -> Bool[np.ndarray, " simplices"]:
    """Whether moving its corners by `rounding` could flatten each simplex."""
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.linalg.norm(edges, axis=-1)
    rounding = rounding + 4 * np.finfo(float).eps * lengths.max(1)
    # The determinant is at most the least singular value times ‖edges‖^(d−1), and it
    # clears nearly every simplex far faster than a decomposition would.
    flat = determinants(corners) <= rounding * lengths.sum(1) ** (edges.shape[-1] - 1)
    flat[flat] = np.linalg.svd(edges[flat], compute_uv=False)[:, -1] <= rounding[flat]
    return flat
