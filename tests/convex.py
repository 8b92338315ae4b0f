"""Slow and obvious pieces of the estimators, for cvxpy. They share no code with jaxj."""

import itertools
import math
import warnings

import cvxpy as cp
import numpy as np


def barycentric(corners, x):
    lifted = np.column_stack([corners, np.ones(len(corners))])
    return np.column_stack([x, np.ones(len(x))]) @ np.linalg.inv(lifted)


def vertex_weights(mesh, x):
    vertices, weights = np.asarray(mesh.vertices, float), np.zeros(len(mesh.vertices))
    for simplex in np.asarray(mesh.simplices):
        b = barycentric(vertices[simplex], x)
        weights[simplex] += b[(b >= 0).all(1)].sum(0)
    return weights / len(x)


def integral(vertices, simplices, psi, order=8):
    """∫ exp ψ, by a Gauss rule on the cube collapsed onto each simplex."""
    dim = vertices.shape[1]
    t, w = np.polynomial.legendre.leggauss(order)
    nodes, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dim):
        s = (1 + t) / 2
        nodes = np.column_stack([np.kron(s[:, None], nodes), np.repeat(1 - s, len(nodes))])
        weights = np.kron(w / 2 * s**power, weights)
    sizes = abs(np.linalg.det(vertices[simplices[:, 1:]] - vertices[simplices[:, :1]]))
    return sum(
        size * weights @ cp.exp(nodes @ psi[simplex])
        for size, simplex in zip(sizes, simplices, strict=True)
    )


def slope_jumps(vertices, simplices):
    """Per interior facet: the jump (positive if convex), its area, and its simplices' volume."""
    dim, jumps, areas, volumes = vertices.shape[1], [], [], []
    for pair in itertools.combinations(simplices, 2):
        facet = np.intersect1d(*pair)
        if len(facet) < dim:
            continue
        row, volume = np.zeros(len(vertices)), 0
        for simplex in pair:
            lifted = np.column_stack([vertices[simplex], np.ones(dim + 1)])
            gradients = np.linalg.inv(lifted)[:dim]
            inward = gradients[:, ~np.isin(simplex, facet)][:, 0]
            row[simplex] += inward / np.linalg.norm(inward) @ gradients
            volume += abs(np.linalg.det(lifted)) / math.factorial(dim)
        edges = vertices[facet[1:]] - vertices[facet[0]]
        jumps.append(row)
        areas.append(np.linalg.det(edges @ edges.T) ** 0.5 / math.factorial(dim - 1))
        volumes.append(volume)
    return np.array(jumps), np.array(areas), np.array(volumes)


def maximize(goal, constraints=()):
    problem = cp.Problem(cp.Maximize(goal), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop just short of these tolerances
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status.startswith("optimal")
    return goal.value
