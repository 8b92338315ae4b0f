"""The mass of a box, and the density that bounds a region of given mass."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj import _loops
from jaxj._arrays import AnyArray, ArrayLike, add_up, held_still, is_traced, library_of, namespace
from jaxj._inputs import as_points, as_real
from jaxj.density.queries.projection import Projection
from jaxj.geometry import cuts
from jaxj.mesh.integrals import Values
from jaxj.mesh.mapping import Mapping
from jaxj.special.integrals import J

_PIECES_PER_BLOCK = 2**16

Side = tuple[int, int]  # 0 for the lower end or 1 for the upper, and an axis


def as_masses(mass: ArrayLike) -> Float[AnyArray, "*batch"]:
    shares = as_real(mass, "mass")
    if not is_traced(shares) and not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"mass must be from 0 to 1, such as 0.9, but is {mass}.")
    return shares


def hdr_level(mapping: Mapping, values: Values, mass: Float[AnyArray, " n"]) -> Float[Any, " n"]:
    """A quantile of −ψ(X)."""
    xp = namespace(values, mass)
    depth = Projection.of(mapping, values, -values[:, None]).icdf(mass)
    return xp.exp(-depth)


def as_box(lower: Any, upper: Any, dim: int) -> Float[AnyArray, "*batch 2 d"]:
    """The two corners. None, for a corner or for one of its entries, is an open end."""
    corners = [_as_corner(lower, dim, -np.inf, "lower"), _as_corner(upper, dim, np.inf, "upper")]
    xp = library_of(*corners)
    return xp.stack(xp.broadcast_arrays(*corners), -2)


def _as_corner(corner: Any, dim: int, open_end: float, name: str) -> Float[AnyArray, "*batch d"]:
    def fill(entry: Any) -> Any:
        if isinstance(entry, list | tuple):
            return [fill(each) for each in entry]
        return open_end if entry is None else entry

    corner = fill(corner)
    is_number = not isinstance(corner, list) and np.ndim(corner) == 0
    return as_points([corner] * dim if is_number else corner, dim, name)


def check_box(box: Float[AnyArray, "*batch 2 d"], periodic: tuple[bool, ...]) -> None:
    if is_traced(box):
        return
    is_reversed = (np.asarray(box[..., 0, :] > box[..., 1, :]) & ~np.array(periodic)).any()
    if is_reversed or np.isnan(box).any():
        raise ValueError(
            "lower must be at most upper, and neither can be NaN. For an open end, pass None or "
            "an infinity."
        )


def closed_sides(
    box: Float[AnyArray, "*batch 2 d"], periodic: tuple[bool, ...]
) -> tuple[Side, ...]:
    """The sides that can cut anything off. Under JAX each multiplies the work."""
    sides = itertools.product(range(2), range(box.shape[-1]))
    if is_traced(box):
        return tuple(sides)
    return tuple(
        (end, axis)
        for end, axis in sides
        if periodic[axis] or (box[..., end, axis] != (2 * end - 1) * np.inf).any()
    )


def probability(
    mapping: Mapping, values: Values, boxes: Float[AnyArray, "n 2 d"], sides: tuple[Side, ...]
) -> Float[Any, " n"]:
    """The boxes are in offsets from the mesh's origin."""
    xp = namespace(values, boxes)
    offsets = mapping.vertex_offsets()
    extent = held_still(xp.stack([offsets.min(0), offsets.max(0)]))
    law = Projection.of(mapping, values, offsets)

    def total(unused: None, row: tuple[Float[Any, "2 d"]]) -> tuple[None, tuple[Any]]:
        parts = _across_seams(row[0], extent, mapping.topology.periodic)
        return None, (sum(_mass_in(law, part, sides) for part in parts),)

    if boxes.shape[0] == 0:
        return boxes[:, 0, 0]
    (masses,) = _loops.scan(xp, total, None, (boxes,))
    return xp.clip(xp.asarray(masses), 0, 1)


def _across_seams(
    box: Float[Any, "2 d"], extent: Float[Any, "2 d"], periodic: tuple[bool, ...]
) -> list[Float[Any, "2 d"]]:
    """Finite boxes that together hold the same points, with none across a seam."""
    xp = namespace(box, extent)
    choices = []
    for (lower, upper), (first, last), wraps in zip(box.T, extent.T, periodic, strict=True):
        period = last - first
        if not wraps:
            choices.append([xp.clip(xp.stack([lower, upper]), first - period, last + period)])
            continue
        # An open end stops at the seam, and an interval that runs backward goes round through it.
        start = first + xp.mod(xp.where(xp.isinf(lower), 0, lower - first), period)
        lower = xp.where(xp.isinf(lower), first, lower)
        length = xp.where(xp.isinf(upper), last - start, upper - lower)
        length = xp.where(length < 0, xp.mod(length, period), xp.minimum(length, period))
        ends = xp.stack([start, start + length])
        choices.append([ends, ends - period])
    return [xp.stack(chosen, 1) for chosen in itertools.product(*choices)]


def _mass_in(law: Projection, box: Float[Any, "2 d"], sides: tuple[Side, ...]) -> Float[Any, ""]:
    xp = namespace(law, box)

    def on_block(block: Projection) -> Float[Any, " simplices"]:
        heights = block.heights
        fields = dict(enumerate(block.fields))
        sizes = xp.ones_like(heights[:, 0])
        owner = np.arange(len(heights))
        for place, (end, axis) in enumerate(ordered):
            cut = cuts.part_below((2 * end - 1) * (fields[axis] - box[end, axis]))
            heights = cut.carry(heights)
            fields = {later: cut.carry(fields[later]) for _, later in ordered[place + 1 :]}
            sizes = sizes[cut.parent] * cut.sizes
            owner = owner[cut.parent]
        return add_up(sizes * J(heights), owner, len(block.heights))

    ordered = sorted(sides, key=lambda side: side[1])
    growth = 1 if xp is np else cuts.most_pieces(law.heights.shape[1]) ** len(sides)
    return _loops.map_blocks(on_block, law, max(1, _PIECES_PER_BLOCK // growth)).sum()
