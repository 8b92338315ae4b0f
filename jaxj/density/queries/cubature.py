"""Gauss rules on simplices, fine enough to integrate exp ψ against a unit normal kernel."""

import functools
import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import roots_sh_jacobi


@functools.cache
def _gauss_jacobi(order: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the probability density ∝ t^power on [0, 1]."""
    nodes, weights = roots_sh_jacobi(order, power + 1, power + 1)
    return nodes, weights / weights.sum()


def _conical_rule(orders: list[int]) -> tuple[Float[np.ndarray, "k d+1"], Float[np.ndarray, " k"]]:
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


def point_masses(
    corners: Float[np.ndarray, "simplices d+1 d"],
    heights: Float[np.ndarray, "simplices d+1"],
    budget: int,
) -> tuple[Float[np.ndarray, "nodes d"], Float[np.ndarray, " nodes"]]:
    """Points, and the logs of weights in proportion to the mass of exp ψ near them."""
    dim = corners.shape[-1]
    lifted = np.concatenate([corners, heights[..., None]], -1)
    # Outlying corners go first, so that a sliver's short directions get few nodes.
    remoteness = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=-1)
    lifted = np.take_along_axis(lifted, np.argsort(-remoteness, axis=1)[..., None], 1)
    steps = lifted[:, :-1, None] - lifted[:, None]
    effort = 1.2 * np.linalg.norm(steps[..., :-1], axis=-1) + np.abs(steps[..., -1]) ** 0.5
    orders = _orders(2 + np.triu(effort, 1).max(2), budget)
    log_volumes = np.linalg.slogdet(corners[:, 1:] - corners[:, :1])[1] - math.lgamma(dim + 1)
    points, log_weights = [], []
    kinds, kind_of = np.unique(orders, axis=0, return_inverse=True)
    for index, kind in enumerate(kinds):
        members = kind_of.ravel() == index
        nodes, weights = _conical_rule(kind.tolist())
        placed = nodes @ lifted[members]
        points.append(placed[..., :-1].reshape(-1, dim))
        log_weights.append((placed[..., -1] + np.log(weights) + log_volumes[members, None]).ravel())
    return np.concatenate(points), np.concatenate(log_weights)
