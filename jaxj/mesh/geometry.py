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


def barycentric_gradients(
    corners: Float[Any, "simplices d+1 d"],
) -> Float[Any, "simplices d+1 d"]:
    """Row i is the gradient of the i-th barycentric coordinate."""
    xp = namespace(corners)
    rest = xp.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    return xp.concatenate([-rest.sum(1, keepdims=True), rest], 1)


def is_flat(
    corners: Float[np.ndarray, "simplices d+1 d"], rounding: Float[np.ndarray, " simplices"]
) -> Bool[np.ndarray, " simplices"]:
    """Whether moving its corners by `rounding` could flatten each simplex."""
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.linalg.norm(edges, axis=-1)
    rounding = rounding + 4 * np.finfo(float).eps * lengths.max(1)
    # The determinant is at most the least singular value times ‖edges‖^(d−1), and it
    # clears nearly every simplex far faster than a decomposition would.
    flat = np.abs(np.linalg.det(edges)) <= rounding * lengths.sum(1) ** (edges.shape[-1] - 1)
    flat[flat] = np.linalg.svd(edges[flat], compute_uv=False)[:, -1] <= rounding[flat]
    return flat
