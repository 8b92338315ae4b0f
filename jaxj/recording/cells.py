"""The cells that rounded rows stand for, and points that fill them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxj.backend.arrays import add_up, library_of, namespace, stop_gradient
from jaxj.data.rows import Chunk, Rows, Tally, reduce_rows
from jaxj.recording.columns import Column

# In a cell's quadrature rule, so that its noise is well under the sample's.
NODES_PER_ROW = 4
# Of a typical cell's nodes, that every cell gets. A histogram's tails are noisy with fewer.
RARE_CELL_SHARE = 0.1
# In all the cells together. It bounds the time of a step.
MAX_NODES = 2**15


class Cells(NamedTuple):
    """Boxes around some rows, each filled evenly with the nodes of a quadrature rule.

    A row has several cells if its copies were rounded in several ways. The first nodes are the
    cells' own rows. Each counts only if its cell has no other node in the domain, as an exact
    row's has none.

    Attributes:
        rows: The rows as they were recorded.
        row: Each cell's row.
        shares: Each cell's share of its row's weight.
        is_tile: Whether each cell is one of a lattice, which tile the space.
        cell: Each node's cell.
        offsets: From each node's row to the node.
        units: The typical width of each column's tiles, or zero.
    """

    rows: Float[Any, "rows d"]
    row: Int[Any, " cells"]
    shares: Float[Any, " cells"]
    is_tile: Bool[Any, " cells"]
    cell: Int[Any, " nodes"]
    offsets: Float[Any, "nodes d"]
    units: Float[Any, " d"]

    @classmethod
    def of_columns(
        cls,
        rows: Float[np.ndarray, "rows d"],
        counts: Float[np.ndarray, " rows"],
        columns: tuple[Column, ...],
    ) -> "Cells":
        """For distinct rows. The more observations a cell has, the more nodes it gets."""
        row = np.arange(len(rows))
        shares = np.ones(len(rows))
        # Exact ties take all smoothing away, and then nothing keeps needles out of the tiles.
        is_tile = np.full(len(rows), not any(column.has_exact_ties for column in columns))
        reach = np.empty((2, len(rows), 0))
        for column in columns:
            value = column.of_point[row]
            by_layer = np.array([layer.shares[value] for layer in column.layers])
            layer, parent = np.nonzero(by_layer)
            reaches = np.array([each.reach for each in column.layers])
            reach = np.dstack([reach[:, parent], reaches[layer, :, value[parent]].T])
            row = row[parent]
            is_tile = is_tile[parent] & ((layer > 0) | column.is_tile[value[parent]])
            shares = shares[parent] * by_layer[layer, parent]
        observations = counts[row] * shares
        density = min(NODES_PER_ROW, MAX_NODES / observations.sum())
        wanted = density * (observations + RARE_CELL_SHARE * observations.mean())
        pairs = np.where(reach.any((0, 2)), np.ceil(wanted / 2 - 1e-6), 0).astype(int)
        cell, places = _nodes(pairs, rows.shape[1])
        offsets = places * reach.sum(0)[cell] - reach[0, cell]
        units = np.array([column.unit for column in columns], float)
        return _with_rows_first(cls(rows, row, shares, is_tile, cell, offsets, units))

    @classmethod
    def of_width(cls, rows: Float[Any, "rows d"], widths: Float[Any, " d"], nodes: int) -> "Cells":
        """One cell around each row, with so many nodes in each. It can be traced."""
        count, dim = rows.shape
        cell, places = _nodes(np.full(count, nodes // 2), dim)
        offsets = (places - 0.5).astype(widths.dtype) * widths[None]
        whole = np.arange(count), np.ones(count), np.ones(count, bool)
        return _with_rows_first(cls(rows, *whole, cell, offsets, widths))

    def filled_evenly(self) -> "Cells":
        """With none a tile, so that a fit cannot choose where in its cell each row lies."""
        return self._replace(is_tile=np.zeros_like(self.is_tile))

    def nodes(self) -> Float[Any, "nodes d"]:
        return self.rows[self.row[self.cell]] + self.offsets

    def widths(self) -> Float[np.ndarray, "cells d"]:
        """About each cell's. Its nodes lie a quarter of that from its row, on average."""
        count = len(self.row)
        nodes = (np.bincount(self.cell, minlength=count) - 1).clip(1)
        return np.column_stack(
            [4 * add_up(abs(x), self.cell, count) / nodes for x in self.offsets.T]
        )

    def rule(self, is_inside: Bool[Any, " nodes"]) -> Float[Any, " nodes"]:
        """Each node's weight in the mean over its cell's part of the domain."""
        xp = namespace(self, is_inside)
        count = len(self.row)
        is_row = xp.arange(len(self.cell)) < count
        counted = (is_inside & ~is_row).astype(self.offsets.dtype)
        totals = add_up(counted, self.cell, count)[self.cell]
        return xp.where(totals > 0, counted / xp.maximum(totals, 1), is_row.astype(counted.dtype))

    def weights_among(self, rows: Rows) -> Float[Any, " rows"]:
        """For each of its own rows, the weight of the given rows that equal it."""
        return reduce_rows(_match, rows, self.rows).sums


def _with_rows_first(cells: Cells) -> Cells:
    count = len(cells.row)
    offsets = library_of(cells.offsets).pad(cells.offsets, [(count, 0), (0, 0)])
    return cells._replace(cell=np.append(np.arange(count), cells.cell), offsets=offsets)


def _match(xp: Any, chunk: Chunk, known: Float[Any, "rows d"]) -> Tally:
    x = stop_gradient(chunk.x).astype(known.dtype)
    keys, wanted = _hashes(xp, known), _hashes(xp, x)
    order = xp.argsort(keys)
    first, last = (xp.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    found = order[xp.minimum(first, len(keys) - 1)]
    # Rows that the dtype cannot tell apart have no one cell.
    is_match = (last == first + 1) & (known[found] == x).all(1)
    return Tally(add_up(xp.where(is_match, chunk.weights, 0), found, len(keys)))


def _hashes(xp: Any, rows: Float[Any, "n d"]) -> UInt32[Any, " n"]:
    bits = xp.where(rows == 0, 0, rows).astype(np.float32).view(np.uint32)
    odd = 2 * np.random.default_rng(0).integers(2**31, size=(1, rows.shape[1]), dtype=np.uint32) + 1
    return ((bits ^ (bits >> 15)) * odd).sum(1, dtype=np.uint32)


def _nodes(
    pairs: Int[np.ndarray, " cells"], dim: int
) -> tuple[Int[np.ndarray, " nodes"], Float[np.ndarray, "nodes d"]]:
    """Each node's cell, and its place in the unit cube.

    The nodes follow a randomly shifted Kronecker sequence (Niederreiter 1992), in pairs that
    mirror each other, so each rule is exact for linear functions.
    """
    cell = np.repeat(np.arange(len(pairs)), pairs)
    rank = np.arange(len(cell)) - (np.cumsum(pairs) - pairs)[cell]
    ratio = max(np.roots([1, *[0] * (dim - 1), -1, -1]).real)  # the golden ratio, on a line
    shifts = np.random.default_rng(0).random((len(pairs), dim))
    places = (shifts[cell] + rank[:, None] * ratio ** -np.arange(1.0, dim + 1)) % 1
    return np.tile(cell, 2), np.vstack([places, 1 - places])
