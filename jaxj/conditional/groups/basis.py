"""The smoothest functions on a mesh, by their curvature over their size where the data are.

This is the Demmler–Reinsch basis of the curvature penalty, so it follows a polygon's edges.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import linalg

from jaxj.mesh import integrals
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import HingeSizes
from jaxj.special.integrals import second_derivatives
from jaxj.statistics.ellipsoid import Ellipsoid

Values = Float[np.ndarray, " vertices"]


class Basis(NamedTuple):
    """The functions are orthonormal under the pooled law, and in order of their roughness."""

    functions: Float[np.ndarray, "vertices k"]
    roughness: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, chart: Chart, values: Values, most: int) -> "Basis":
        masses = mass_matrix(chart, values)
        bends = chart.stencils().as_matrix(len(values))
        stiffness = bends.T @ sparse.diags_array(_curvature_weights(chart, values)) @ bends
        unused = sparse.diags_array(
            1.0 * (np.bincount(chart.simplices.ravel(), None, len(values)) == 0)
        )
        # Far from the data the masses are next to nothing, so it is the sum that is factored.
        both = sparse.csc_array(stiffness + masses + unused)
        start = np.random.default_rng(0).normal(size=len(values))
        shares, functions = linalg.eigsh(masses, min(most, len(values) // 2), both, v0=start)
        shares, functions = shares[::-1].clip(1e-12, 1), functions[:, ::-1]
        return cls(functions / shares**0.5, 1 / shares - 1)


def mass_matrix(chart: Chart, values: Values) -> sparse.csr_array:
    """∫ exp ψ times the product of each two hat functions."""
    pairs = second_derivatives(integrals.corner_heights(chart, values))
    rows, columns = np.broadcast_arrays(chart.simplices[:, :, None], chart.simplices[:, None])
    return sparse.csr_array((pairs.ravel(), (rows.ravel(), columns.ravel())), 2 * values.shape)


def _curvature_weights(chart: Chart, values: Values) -> Float[np.ndarray, " hinges"]:
    """In units in which the pooled law is about one wide. A map keeps its distances."""
    shares, centres = integrals.shares_and_centres(chart, values)
    colouring = Ellipsoid.of(centres, shares).colouring
    if chart.is_intrinsic:
        to_users = colouring @ chart.frame.colouring
        unit = ((to_users**2).sum() / chart.dim) ** 0.5
        colouring, log_unit = unit * chart.frame.whitening, chart.dim * np.log(unit)
    else:
        log_unit = np.log(colouring.diagonal()).sum() + chart.frame.log_scale
    return HingeSizes.of(chart, colouring, log_unit).curvature_weights()
