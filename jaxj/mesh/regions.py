"""Many boxes on one mesh, cut once, so that their integrals can be taken for any ψ.

A box's part of the mesh is some whole simplices, and some pieces of others. Where a box has no
width along an axis its pieces are slices, and its integral is a density along that axis.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import add_up, combine, dot, matmul, namespace
from jaxj.special.integrals import first_derivatives, second_derivatives

_SLIVER = 1e-6

PerRegion = Float[Any, " regions"]
PerSimplex = Float[Any, " simplices"]
Vector = Float[Any, " vertices"]


class Pieces(NamedTuple):
    """Simplices of one dimension inside the mesh's. Each has the integral size · J(ψ at its
    corners), and its corners are in its parent's barycentric coordinates."""

    region: Int[Any, " pieces"]
    parent: Int[Any, " pieces"]
    corners: Float[Any, "pieces c k"]
    sizes: Float[Any, " pieces"]


class Cover(NamedTuple):
    """Which whole simplices each region holds."""

    holds: Bool[Any, "regions simplices"]

    def mask(self, count: int) -> Bool[Any, "regions simplices"]:
        return self.holds

    def by_region(self, amounts: PerSimplex) -> PerRegion:
        return matmul(self.holds.astype(amounts.dtype), amounts)

    def by_simplex(self, amounts: PerRegion, count: int) -> PerSimplex:
        return matmul(amounts, self.holds.astype(amounts.dtype))


class Spans(NamedTuple):
    """The same on a line: the segments strictly between a first and a last, counted from one.

    Sums go through a table of all such pairs. So a region costs one lookup, and nothing cancels.
    """

    first: Int[Any, " regions"]
    last: Int[Any, " regions"]

    def mask(self, count: int) -> Bool[Any, "regions simplices"]:
        places = np.arange(1, count + 1, dtype=np.int32)[None]
        return (self.first[:, None] < places) & (places < self.last[:, None])

    def by_region(self, amounts: PerSimplex) -> PerRegion:
        xp = namespace(self, amounts)
        side = len(amounts) + 2
        before = xp.broadcast_to(xp.pad(amounts, (2, 0)), (side, side))
        return xp.cumsum(xp.triu(before, 2), 1)[self.first, self.last]

    def by_simplex(self, amounts: PerRegion, count: int) -> PerSimplex:
        xp = namespace(self, amounts)
        side = count + 2
        table = add_up(amounts, self.first * side + self.last, side**2).reshape(side, side)
        return xp.triu(xp.cumsum(table, 0), 2).sum(1)[:count]


class Regions(NamedTuple):
    """The boxes' parts of a mesh. `sizes` are the |D_j| of its simplices."""

    simplices: Int[Any, "simplices k"]
    sizes: PerSimplex
    whole: Cover | Spans
    pieces: tuple[Pieces, ...]

    def reaches(self, is_counted: Bool[np.ndarray, " regions"]) -> Bool[np.ndarray, " simplices"]:
        """The simplices of which these regions hold more than a rounding error."""
        count = len(self.sizes)
        is_reached = self.whole.by_simplex(1.0 * is_counted, count) > 0
        for region, parent, _, sizes in self.pieces:
            is_reached[parent[is_counted[region] & (sizes > _SLIVER * self.sizes[parent])]] = True
        return is_reached

    def integrals(self, values: Vector) -> "Integrals":
        """Of exp ψ."""
        at_corners = values[self.simplices]
        of_simplices = self.sizes[:, None] * first_derivatives(at_corners)
        masses = self.whole.by_region(of_simplices.sum(1))
        of_pieces = []
        for pieces in self.pieces:
            heights = dot(pieces.corners, at_corners[pieces.parent][:, None])
            own = pieces.sizes[:, None] * first_derivatives(heights)
            masses = masses + add_up(
                functools.reduce(operator.add, own.T), pieces.region, len(masses)
            )
            of_pieces.append(combine(own, pieces.corners))
        return Integrals(self, values, masses, of_simplices, tuple(of_pieces))


class Integrals(NamedTuple):
    """Each region's mass, and the gradients of its parts' in the values at their corners."""

    regions: Regions
    values: Vector
    masses: PerRegion
    of_simplices: Float[Any, "simplices k"]
    of_pieces: tuple[Float[Any, "_ k"], ...]

    def whole_gradient(self) -> Vector:
        """Of the whole mesh's mass."""
        return add_up(self.of_simplices, self.regions.simplices, len(self.values))

    def whole_hessian(self) -> Float[Any, "simplices k k"]:
        simplices, sizes, _, _ = self.regions
        return sizes[:, None, None] * second_derivatives(self.values[simplices])

    def gradient(self, factors: PerRegion) -> Vector:
        """Of Σ factor · mass."""
        simplices, _, whole, all_pieces = self.regions
        count = len(self.values)
        held = whole.by_simplex(factors, len(simplices))
        total = add_up(held[:, None] * self.of_simplices, simplices, count)
        for pieces, gradients in zip(all_pieces, self.of_pieces, strict=True):
            amounts = factors[pieces.region][:, None] * gradients
            total = total + add_up(amounts, simplices[pieces.parent], count)
        return total

    def hessian(self, factors: PerRegion) -> Float[Any, "simplices k k"]:
        """Of Σ factor · mass, as one term for each simplex."""
        simplices, _, whole, all_pieces = self.regions
        count, k = simplices.shape
        at_corners = self.values[simplices]
        total = whole.by_simplex(factors, count)[:, None, None] * self.whole_hessian()
        for region, parent, corners, own_sizes in all_pieces:
            heights = dot(corners, at_corners[parent][:, None])
            own = (factors[region] * own_sizes)[:, None, None] * second_derivatives(heights)
            terms = matmul(corners.mT, matmul(own, corners)).reshape(-1, k * k)
            slots = parent[:, None] * k**2 + np.arange(k**2, dtype=np.int32)[None]
            total = total + add_up(terms, slots, count * k**2).reshape(total.shape)
        return total

    def jacobian(self) -> Float[Any, "regions vertices"]:
        """Of the masses."""
        simplices, _, whole, all_pieces = self.regions
        rows, count = len(self.masses), len(self.values)
        own_rows = np.arange(len(simplices), dtype=np.int32)[:, None] * count
        by_simplex = add_up(self.of_simplices, own_rows + simplices, len(simplices) * count)
        holds = whole.mask(len(simplices)).astype(self.masses.dtype)
        total = matmul(holds, by_simplex.reshape(-1, count))
        for pieces, gradients in zip(all_pieces, self.of_pieces, strict=True):
            slots = pieces.region[:, None] * count + simplices[pieces.parent]
            total += add_up(gradients, slots, rows * count).reshape(rows, count)
        return total
