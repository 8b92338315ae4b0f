"""Gauss rules on simplices, fine enough to integrate exp ψ against a unit normal kernel."""

import functools
import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import roots_sh_jacobi

from jaxj.mesh.location import Location


@functools.cache
def _gauss_jacobi(order: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the probability density ∝ t^power on [0, 1]."""
    nodes, weights = roots_sh_jacobi(order, power + 1, power + 1)
    return nodes, weights / weights.sum()


def _conical_rule(
    orders: list[int],
) -> tuple[Float[np.ndarray, "k corners"], Float[np.ndarray, " k"]]:
    """Stroud's rule, with `orders[i]` nodes between corner i and the face of later corners."""
    nodes, weights = np.ones((1, 1)), np.ones(1)
    for power, order in enumerate(reversed(orders)):
        t, factors = _gauss_jacobi(order, power)
        nodes = np.column_stack([np.repeat(1 - t, len(nodes)), np.kron(t[:, None], nodes)])
        weights = np.kron(factors, weights)
    return nodes, weights


def _orders(
    needed: Float[np.ndarray, "simplices d"], budget: int
) -> Int[np.ndarray, "simplices d"]:
    """The orders needed, all cut by one factor if their nodes would exceed the budget."""
    while np.ceil(needed).prod(1).sum() > budget and needed.max() > 1:
        needed = 0.97 * needed
    return np.ceil(needed).astype(int)


def gauss_points(
    corners: Float[np.ndarray, "simplices corners d"],
    heights: Float[np.ndarray, "simplices corners"],
    budget: int,
) -> tuple[Location, Float[np.ndarray, " nodes"]]:
    """Points that resolve ψ with these heights, and the log of the volume that each stands for."""
    dim = corners.shape[-1]
    lifted = np.concatenate([corners, heights[..., None]], -1)
    # Outlying corners go first, so that a sliver's short directions get few nodes.
    remoteness = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=-1)
    outward = np.argsort(-remoteness, axis=1)
    lifted = np.take_along_axis(lifted, outward[..., None], 1)
    steps = lifted[:, :-1, None] - lifted[:, None]
    effort = 1.2 * np.linalg.norm(steps[..., :-1], axis=-1) + np.abs(steps[..., -1]) ** 0.5
    orders = _orders(2 + np.triu(effort, 1).max(2), budget)
    log_volumes = np.linalg.slogdet(corners[:, 1:] - corners[:, :1])[1] - math.lgamma(dim + 1)
    simplices, coordinates, logs = [], [], []
    kinds, kind_of = np.unique(orders, axis=0, return_inverse=True)
    for index, kind in enumerate(kinds):
        members = np.flatnonzero(kind_of.ravel() == index)
        nodes, weights = _conical_rule(kind.tolist())
        simplices.append(np.repeat(members, len(nodes)))
        coordinates.append((nodes @ np.eye(dim + 1)[outward[members]]).reshape(-1, dim + 1))
        logs.append((np.log(weights) + log_volumes[members, None]).ravel())
    return Location(np.concatenate(simplices), np.concatenate(coordinates)), np.concatenate(logs)
