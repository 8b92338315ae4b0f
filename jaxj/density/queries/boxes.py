"""The probability of a box."""

import math
from typing import Any

from jax import Array
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, namespace
from jaxj.density.law import entrywise
from jaxj.density.tail import Product
from jaxj.mesh import Mesh, boxes
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.integrals import Values


def probability(
    mesh: Mesh, values: Values, tail: Product | None, lower: Any, upper: Any
) -> Float[Array, "..."]:
    """The corners are as a user gave them."""
    masses = boxes.integrate_exp(mesh, values, lower, upper)
    if tail is None:
        return entrywise(lambda xp, mass: xp.where(mass > 1, 1, mass), masses)

    def mixed(xp: Any, of_body: Any, of_tail: Any, share: Any) -> Any:
        mass = share * of_body + of_tail
        return xp.where(mass > 1, 1, mass)

    box = boxes.as_box(*boxes.corners_of(mesh, lower, upper), mesh.periodic)
    offsets = mesh.chart.offsets_of(box)
    return entrywise(mixed, masses, *_of_tail(mesh, tail, offsets, axes=box.ndim - 2))


@on_rows
def _of_tail(
    chart: Chart, tail: Product, offsets: Float[AnyArray, "n 2 d"]
) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    """The mass of ε g in each box, and 1 − ε."""
    xp = namespace(tail, offsets)
    periodic = chart.topology.periodic
    parts = boxes.across_seams(chart, offsets) if any(periodic) else ()

    def along(axis: int) -> Float[Any, " n"]:
        column = tail.columns[axis]
        if not periodic[axis]:
            return column.mass_between(*offsets[..., axis].T)
        # The first and the last part lie on opposite sides of every seam.
        return sum(column.mass_between(*part[..., axis].T) for part in (parts[0], parts[-1]))

    masses = math.prod(map(along, range(chart.dim)))
    body_share, tail_share = xp.exp(tail.log_shares)
    return tail_share * masses, body_share * xp.ones_like(masses)
