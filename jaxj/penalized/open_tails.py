"""Posterior draws where censored rows leave a tail open.

The data fix the tail's mass, and say nothing of its shape. A normal deviation in ψ keeps that mass
only to first order, and one far out can multiply it by thousands. So each draw's tail is tilted
down until it has no more mass than the first order gives.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import namespace
from jaxj.mesh.chart import Chart
from jaxj.special.integrals import first_derivatives

_STEPS = 12  # of Newton's method for a tilt, on which the log of the mass is convex

Draws = Float[Any, "count vertices"]
Vector = Float[Any, " vertices"]


def held(
    chart: Chart, values: Vector, deviations: Draws, draws: Draws, observed: Float[Any, "2 d"]
) -> Draws:
    """`draws` were made from `values` and these normal `deviations`."""
    for column, first, last in zip(chart.as_users(chart.vertices()).T, *observed, strict=True):
        for depths in first - column, column - last:
            draws = _tilted(chart, values, deviations, draws, depths)
    return draws


def _tilted(chart: Chart, values: Vector, deviations: Draws, draws: Draws, depths: Vector) -> Draws:
    xp = namespace(chart, values, draws)
    simplices = chart.simplices
    is_in_the_tail = depths[simplices].mean(1) > 0
    sizes = xp.where(is_in_the_tail, xp.exp(chart.log_determinants()), 0)[:, None]
    depths = depths.clip(0)

    def masses(draws: Draws) -> Float[Any, "count simplices corners"]:
        return sizes[None] * first_derivatives(draws[:, simplices])

    def mean(masses: Any, at_vertices: Draws) -> Float[Any, " count"]:
        totals = masses.sum((1, 2))
        return (masses * at_vertices[:, simplices]).sum((1, 2)) / xp.where(totals > 0, totals, 1)

    fitted = masses(values[None])
    most = fitted.sum() * xp.exp(mean(fitted, deviations))

    def step(draws: Draws) -> Draws:
        drawn = masses(draws)
        totals = drawn.sum((1, 2))
        is_over = (totals > most) & (most > 0)
        excess = xp.log(xp.where(is_over, totals, 1) / xp.where(is_over, most, 1))
        tilts = excess / xp.where(is_over, mean(drawn, depths[None]), 1)
        return draws - tilts[:, None] * depths[None]

    return loops.repeat(xp, _STEPS, step, draws, np.array_equal)
