"""Which edge a bisection splits: Maubach's in a grid, and the longest in any other mesh."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxj.geometry import sphere
from jaxj.geometry.bisection import Bisection
from jaxj.geometry.triangulate import kuhn

_TIE = 1e-6  # edges that differ by less are as long, so that rounding does not choose between them


class Maubach(Bisection):
    """Of a Kuhn grid, in any dimension. A simplex is split on the edge from its first corner to its
    k-th, where k counts down from d with each generation and then starts again.

    Args:
        knots: Where the first grid cuts each axis.
        periodic: Whether each axis wraps, so that its two faces must be split alike.
        points: Points in the box.
        weights: One for each point.
    """

    def __init__(
        self,
        knots: Sequence[Float[np.ndarray, " _"]],
        periodic: Sequence[bool],
        points: Float[np.ndarray, "n d"],
        weights: Float[np.ndarray, " n"],
    ) -> None:
        shape = [len(axis) for axis in knots]
        vertices = np.stack(np.meshgrid(*knots, indexing="ij"), -1).reshape(-1, len(knots))
        places = np.indices(shape).reshape(len(knots), -1) % np.subtract(shape, periodic)[:, None]
        super().__init__(vertices, kuhn(shape), np.ravel_multi_index(tuple(places), shape))
        self.start_again(*_place_in_grid(knots, points), weights)

    def _far_ends(self, chosen: Int[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
        return self.dim - self.generations[chosen] % self.dim


class LongestEdge(Bisection):
    """Of edges or triangles, by Rivara's (1984) rule. No angle falls below half the least one."""

    def _far_ends(self, chosen: Int[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
        """Each is first turned, so that its longest edge joins its first corner and its last."""
        size = self.dim + 1
        corners = self.vertices[self.simplices[chosen]]
        squares = ((corners - np.roll(corners, 1, 1)) ** 2).sum(2)
        turns = np.zeros(len(self.simplices), int)
        turns[chosen] = (squares >= (1 - _TIE) * squares.max(1, keepdims=True)).argmax(1)
        for table, steps in (self.simplices, turns), (self.barycentric, turns[self.homes]):
            rows = np.flatnonzero(steps)
            table[rows] = table[rows[:, None], (steps[rows, None] + np.arange(size)) % size]
        return np.full(len(chosen), self.dim)


class LongestArc(LongestEdge):
    """The same on the unit sphere. Its points' places drift a little as the faces bulge."""

    def _middles(self, first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "k 3"]:
        return sphere.normalized(super()._middles(first, second))


def _place_in_grid(
    knots: Sequence[Float[np.ndarray, " _"]], points: Float[np.ndarray, "n d"]
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n corners"]]:
    """A point's simplex in its cell takes the axes in the order of how far along them it is."""
    dim = len(knots)
    counts = np.array([len(axis) - 1 for axis in knots])
    pairs = zip(points.T, knots, strict=True)
    places = np.column_stack([np.interp(x, axis, np.arange(len(axis))) for x, axis in pairs])
    cells = np.minimum(places.astype(int), counts - 1)
    order = np.argsort(cells - places, axis=1)
    digits = dim ** np.arange(dim)[::-1]
    orders = np.array(list(itertools.permutations(range(dim)))) @ digits
    homes = np.ravel_multi_index(tuple(cells.T), counts) * len(orders)
    along = np.take_along_axis(places - cells, order, 1)
    barycentric = -np.diff(along, axis=1, prepend=1, append=0)
    return homes + np.searchsorted(orders, order @ digits), barycentric
