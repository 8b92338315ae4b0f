"""Many boxes on one mesh, cut once, so that their integrals can be taken for any ψ.

A box's part of the mesh is some whole simplices, and some pieces of others. Where a box has no
width along an axis its pieces are slices, and its integral is a density along that axis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import add_up, combine, dot, matmul, namespace
from jaxj.linalg.range_sums import range_spread, range_sums
from jaxj.special.integrals import J, first_derivatives, second_derivatives

_SLIVER = 1e-6

PerRegion = Float[Any, " regions"]
PerSimplex = Float[Any, " simplices"]
PerCorner = Float[Any, "simplices k"]
Slots = Int[Any, "simplices k"]
Table = Float[Any, "regions slots"]
Vector = Float[Any, " vertices"]


class Pieces(NamedTuple):
    """Simplices of one dimension inside the mesh's. Each has the integral size · J(ψ at its
    corners), and its corners are in its parent's barycentric coordinates."""

    region: Int[Any, " pieces"]
    parent: Int[Any, " pieces"]
    corners: Float[Any, "pieces c k"]
    sizes: Float[Any, " pieces"]


class Cover(NamedTuple):
    """The whole simplices that regions hold, as pairs. A traced pair may count for nothing."""

    region: Int[Any, " pairs"]
    simplex: Int[Any, " pairs"]
    holds: Bool[Any, " pairs"]

    def by_region(self, amounts: PerSimplex, count: int) -> PerRegion:
        return add_up(self._held(amounts[self.simplex]), self.region, count)

    def by_simplex(self, amounts: PerRegion, count: int) -> PerSimplex:
        return add_up(self._held(amounts[self.region]), self.simplex, count)

    def tabulate(self, amounts: PerCorner, slots: Slots, shape: tuple[int, int]) -> Table:
        """For each region, its simplices' amounts, added up in their slots."""
        held = amounts[self.simplex] * self.holds[:, None].astype(amounts.dtype)
        return _tabulate(held, self.region, slots[self.simplex], shape)

    def _held(self, amounts: Float[Any, " pairs"]) -> Float[Any, " pairs"]:
        return amounts if isinstance(self.holds, np.ndarray) else jnp.where(self.holds, amounts, 0)


class Spans(NamedTuple):
    """The same on a line: ranges of the segments in their `order`, one on each side of any seam.

    A region costs one lookup.
    """

    order: Int[Any, " simplices"]
    start: Int[Any, "parts regions"]
    stop: Int[Any, "parts regions"]

    def by_region(self, amounts: PerSimplex, count: int) -> PerRegion:
        return range_sums(amounts[self.order], self.start, self.stop).sum(0)

    def by_simplex(self, amounts: PerRegion, count: int) -> PerSimplex:
        each = namespace(self, amounts).broadcast_to(amounts[None], self.start.shape)
        return add_up(range_spread(each, self.start, self.stop, count), self.order, count)

    def tabulate(self, amounts: PerCorner, slots: Slots, shape: tuple[int, int]) -> Table:
        """A slot's amounts come from a few adjacent segments, so little cancels."""
        count = len(self.order)
        places = np.arange(1, count + 1, dtype=np.int32)
        table = _tabulate(amounts[self.order], places, slots[self.order], (count + 1, shape[1]))
        before = table.cumsum(0)
        return (before[self.stop] - before[self.start]).sum(0)


def _tabulate(
    amounts: Float[Any, "n k"], rows: Int[Any, " n"], slots: Int[Any, "n k"], shape: tuple[int, int]
) -> Float[Any, "rows slots"]:
    return add_up(amounts, rows[:, None] * shape[1] + slots, shape[0] * shape[1]).reshape(shape)


class Regions(NamedTuple):
    """The boxes' parts of a mesh.

    Attributes:
        simplices: The mesh's, by the vertices that stand for their twins.
        sizes: Their |D_j|.
        whole: Those that each region holds whole.
        pieces: Its parts of the others.
        extents: About how many simplices each region meets.
    """

    simplices: Int[Any, "simplices k"]
    sizes: PerSimplex
    whole: Cover | Spans
    pieces: tuple[Pieces, ...]
    extents: PerRegion

    @property
    def piece_count(self) -> int:
        return sum(len(pieces.sizes) for pieces in self.pieces)

    def reaches(self, is_counted: Bool[np.ndarray, " regions"]) -> Bool[np.ndarray, " simplices"]:
        """The simplices of which these regions hold more than a rounding error."""
        count = len(self.sizes)
        is_reached = self.whole.by_simplex(1.0 * is_counted, count) > 0
        for region, parent, _, sizes in self.pieces:
            is_reached[parent[is_counted[region] & (sizes > _SLIVER * self.sizes[parent])]] = True
        return is_reached

    def masses(self, values: Vector) -> PerRegion:
        """∫ exp ψ over each."""
        count = len(self.extents)
        at_corners = values[self.simplices]
        total = self.whole.by_region(self.sizes * J(at_corners), count)
        for region, parent, corners, sizes in self.pieces:
            heights = dot(corners, at_corners.take(parent, 0)[:, None])
            total = total + add_up(sizes * J(heights), region, count)
        return total

    def integrals(self, values: Vector) -> "Integrals":
        """The same, with what their derivatives need."""
        at_corners = values[self.simplices]
        of_pieces = []
        for _, parent, corners, sizes in self.pieces:
            heights = dot(corners, at_corners.take(parent, 0)[:, None])
            of_pieces.append(combine(sizes[:, None] * first_derivatives(heights), corners))
        of_simplices = self.sizes[:, None] * first_derivatives(at_corners)
        return Integrals(self, values, of_simplices, tuple(of_pieces))


class Integrals(NamedTuple):
    """The gradients of the regions' parts' masses, in the values at their simplices' corners."""

    regions: Regions
    values: Vector
    of_simplices: PerCorner
    of_pieces: tuple[Float[Any, "_ k"], ...]

    def along(self, change: Vector) -> PerRegion:
        """The masses' derivatives in this direction."""
        simplices, _, whole, all_pieces, extents = self.regions
        at_corners = change[simplices]
        total = whole.by_region(dot(self.of_simplices, at_corners), len(extents))
        for pieces, gradients in zip(all_pieces, self.of_pieces, strict=True):
            changes = dot(gradients, at_corners.take(pieces.parent, 0))
            total = total + add_up(changes, pieces.region, len(extents))
        return total

    def gradient(self, factors: PerRegion) -> PerCorner:
        """Of Σ factor · mass, as one term for each simplex."""
        simplices, _, whole, all_pieces, _ = self.regions
        count = len(simplices)
        total = whole.by_simplex(factors, count)[:, None] * self.of_simplices
        for pieces, gradients in zip(all_pieces, self.of_pieces, strict=True):
            own = factors[pieces.region]
            columns = [add_up(own * column, pieces.parent, count) for column in gradients.T]
            total = total + namespace(total).stack(columns, 1)
        return total

    def hessian(self, factors: PerRegion) -> Float[Any, "simplices k k"]:
        """Likewise."""
        simplices, sizes, whole, all_pieces, _ = self.regions
        count, k = simplices.shape
        at_corners = self.values[simplices]
        held = whole.by_simplex(factors, count) * sizes
        total = held[:, None, None] * second_derivatives(at_corners)
        for region, parent, corners, own_sizes in all_pieces:
            heights = dot(corners, at_corners[parent][:, None])
            own = (factors[region] * own_sizes)[:, None, None] * second_derivatives(heights)
            terms = matmul(corners.mT, matmul(own, corners)).reshape(-1, k * k)
            slots = parent[:, None] * k**2 + np.arange(k**2, dtype=np.int32)[None]
            total = total + add_up(terms, slots, count * k**2).reshape(total.shape)
        return total

    def jacobian(self, groups: Int[Any, " vertices"], count: int) -> Table:
        """Of the masses, in the values of `count` groups of vertices."""
        simplices, _, whole, all_pieces, extents = self.regions
        slots, shape = groups[simplices], (len(extents), count)
        total = whole.tabulate(self.of_simplices, slots, shape)
        for pieces, gradients in zip(all_pieces, self.of_pieces, strict=True):
            total += _tabulate(gradients, pieces.region, slots[pieces.parent], shape)
        return total
