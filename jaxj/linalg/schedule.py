"""A sparse factor's fronts, laid out for a compiled program.

Fronts of like size are padded to one shape, and make a stage. A stage is one rolled loop, and each
of its steps takes a batch of fronts that do not wait for each other. So a program's length follows
the number of stages, which is a handful for any mesh.

All the fronts' panels lie in one flat array. A panel has a row for each of its front's own
unknowns, which holds that unknown's column of the factor.
"""

import bisect
import dataclasses
import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxj.backend import memory
from jaxj.linalg.elimination import Front, Indices

NOWHERE = np.iinfo(np.int32).min  # added to any place in the panels, it gives one before them

_WIDEST = 32, 4  # unknowns in a panel, or the multiple that is one in so many of its front's
# A share of all the work, and the least. A stage takes two seconds to compile, and with a higher
# price `benchmarks.releases traced_fits` misses its warm target.
_PRICE_OF_A_STAGE = 0.07, 1.4e8
_COST_OF_A_MOVE = 40  # of one entry, in floating-point operations that take as long
_MOST_IDLE = 0.05  # of a stage's slots
# A CPU wants a step's fronts to stay in its cache, and a GPU wants few steps. So a step may always
# hold the first of these many numbers, and up to the second where that spares a long loop.
_NUMBERS_IN_A_STEP = 2**18, 2**24
_LONG_LOOP = 32  # steps


class Steps(NamedTuple):
    """The tables of a stage, or without the first axis, of one step.

    The entry of the boundary's unknowns j and i is at `columns[j] + rows[owners[j], i]`, if that is
    not negative. Otherwise it is at the place for i and j, or one of them is padding.

    Attributes:
        starts: Where each step's panels begin.
        own: Each front's own unknowns. Padding is one past the last unknown.
        boundary: Likewise, the later ones that they touch.
        columns: Where the column of each of those begins.
        owners: Which of the front's ancestors that column is in.
        rows: Where each unknown of the boundary is, in each ancestor's columns.
    """

    starts: Int[Any, " *steps"]
    own: Int[Any, "*steps batch width"]
    boundary: Int[Any, "*steps batch height"]
    columns: Int[Any, "*steps batch height"]
    owners: Int[Any, "*steps batch height"]
    rows: Int[Any, "*steps batch ancestors height"]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the panels."""
        return *self.own.shape, self.own.shape[-1] + self.boundary.shape[-1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    """The stages, in the order of elimination.

    Attributes:
        stages: Their tables.
        slots: Where each of a matrix's stored entries goes in the panels.
        diagonal: Which of those entries is each unknown's own.
        is_diagonal: The same, as a mask.
    """

    stages: tuple[Steps, ...]
    slots: Int[Any, " entries"]
    diagonal: Int[Any, " unknowns"]
    is_diagonal: Bool[Any, " entries"]

    @classmethod
    def of(
        cls, fronts: Sequence[Front], rank: Indices, columns: Indices, rows: Indices
    ) -> "Schedule":
        """The stored entries are at these `columns` and `rows`, which are ranks, by column."""
        fronts = _narrowed(fronts, columns, rows)
        grids = [_in_steps(fronts, members) for members in _in_stages(fronts)]
        panels = _Panels(fronts, grids)
        order = np.argsort(rank)
        stages = tuple(panels.tables(grid, order) for grid in grids)
        slots = panels.column_starts[columns] + panels.places(panels.owner[columns], rows)
        diagonal = np.searchsorted(columns, rank)
        return cls(stages, slots.astype(np.int32), diagonal.astype(np.int32), columns == rows)

    @property
    def size(self) -> int:
        """How many numbers the panels hold."""
        return sum(int(np.prod(stage.shape)) for stage in self.stages)


def _narrowed(fronts: Sequence[Front], columns: Indices, rows: Indices) -> list[Front]:
    """A wide front is cut into narrow ones, each with only the boundary that it needs.

    That takes less padding, and leaves more of the work to products of matrices, which are faster
    than triangular solves.
    """
    least, divisor = _WIDEST
    cuts = [0]
    for front in fronts:
        count = -(-front.width // (least * max(1, front.size // (least * divisor))))
        cuts += [front.start + front.width * (part + 1) // count for part in range(count)]
    touched = [[part] for part in np.split(rows, np.searchsorted(columns, cuts[1:-1]))]
    narrow = []
    for (start, stop), parts in zip(itertools.pairwise(cuts), touched, strict=True):
        members = np.sort(np.concatenate(parts))
        boundary = members[1:][(members[1:] >= stop) & (members[1:] != members[:-1])]
        parent = bisect.bisect(cuts, boundary[0]) - 1 if len(boundary) else -1
        if parent >= 0:
            touched[parent].append(boundary)
        narrow.append(Front(start, stop, boundary, parent))
    return narrow


def _cost(width: Any, height: Any) -> Any:
    size = 1.0 * width + height
    return _COST_OF_A_MOVE * (height**2 + 2 * width * size) + 2 * width * size**2


def _in_stages(fronts: Sequence[Front]) -> list[Indices]:
    """The fronts of each stage. The cuts between stages minimize the padded work plus their price.

    Each front is ranked by the dearest beneath it, so that none comes before its children.
    """
    shapes = np.array([(each.width, len(each.boundary)) for each in fronts])
    costs = _cost(*shapes.T)
    dearest = [*costs.tolist(), 0]
    for number, front in enumerate(fronts):
        dearest[front.parent] = max(dearest[front.parent], dearest[number])
    order = np.argsort(dearest[:-1], kind="stable")
    classes = np.floor(4 * np.log2(dearest[:-1]))[order]
    nearly_last = np.arange(len(order) + 1)[-16:]  # near the root, like costs have unlike shapes
    cuts = np.union1d(np.flatnonzero(np.diff(classes, prepend=-1)), nearly_last)
    largest = np.maximum.reduceat(shapes[order], cuts[:-1])
    share, least = _PRICE_OF_A_STAGE
    price = max(share * costs.sum(), least)

    totals, plans = [0.0], [[0]]
    for end in range(1, len(cuts)):
        padded = np.maximum.accumulate(largest[:end][::-1])[::-1]
        options = np.array(totals) + price + (cuts[end] - cuts[:end]) * _cost(*padded.T)
        totals.append(options.min())
        plans.append([*plans[options.argmin()], cuts[end]])
    return np.split(order, plans[-1][1:-1])


def _in_steps(fronts: Sequence[Front], members: Indices) -> Int[np.ndarray, "steps batch"]:
    """A stage's fronts, in the largest batches that leave few slots idle. Those hold −1."""
    depths: dict[int, int] = {}
    for number in np.sort(members)[::-1].tolist():
        depths[number] = depths.get(fronts[number].parent, -1) + 1
    # With the deepest first, these many steps are enough, and no order takes fewer (Hu 1961).
    at_least = np.cumsum(np.bincount(list(depths.values()))[::-1])[::-1]
    each = max(fronts[number].size for number in depths) ** 2
    most = np.clip(each * len(members) // _LONG_LOOP, *_NUMBERS_IN_A_STEP) // each
    batches = np.arange(1, min(max(most, 1), len(members)) + 1)
    counts = (-(-at_least[None] // batches[:, None]) + np.arange(len(at_least))[None]).max(1)
    batch = batches[(1 - _MOST_IDLE) * batches * counts <= len(members)].max()
    return np.array([step + [-1] * (batch - len(step)) for step in _ready(fronts, depths, batch)])


def _ready(fronts: Sequence[Front], depths: dict[int, int], batch: int) -> Iterator[list[int]]:
    waits = dict.fromkeys(depths, 0)
    for number in depths:
        if fronts[number].parent in waits:
            waits[fronts[number].parent] += 1
    queue = sorted((-depths[number], number) for number in depths if not waits[number])
    while queue:
        step = [heapq.heappop(queue)[1] for _ in range(min(batch, len(queue)))]
        yield step
        for parent in (fronts[number].parent for number in step):
            if parent in waits:
                waits[parent] -= 1
                if not waits[parent]:
                    heapq.heappush(queue, (-depths[parent], parent))


class _Panels:
    """Where each entry of the factor lies in the flat array."""

    def __init__(self, fronts: Sequence[Front], grids: list[Int[np.ndarray, "_ _"]]) -> None:
        self.starts, self.stops = np.array([front[:2] for front in fronts]).T
        self.heights = np.array([len(front.boundary) for front in fronts])
        self.firsts = np.cumsum(self.heights) - self.heights
        self.boundaries = np.concatenate([front.boundary for front in fronts]).astype(int)
        self.count = int(self.stops[-1])
        numbers = np.arange(len(fronts))
        self.keys = np.repeat(numbers, self.heights) * self.count + self.boundaries
        self.owner = np.repeat(numbers, self.stops - self.starts)

        self.offsets, self.widths, self.sizes = np.zeros((3, len(fronts)), int)
        offset = 0
        for grid in grids:
            members = grid[grid >= 0]
            width = self.widths[members] = (self.stops - self.starts)[members].max()
            size = self.sizes[members] = width + self.heights[members].max()
            self.offsets[members] = offset + width * size * np.flatnonzero(grid >= 0)
            offset += width * size * grid.size
        # The limit also keeps every place within int32.
        memory.require(8 * offset, "This factor, in a compiled program,", "Use a coarser mesh.")
        within = np.arange(self.count) - self.starts[self.owner]
        self.column_starts = self.offsets[self.owner] + within * self.sizes[self.owner]

    def places(self, fronts: Indices, ranks: Indices) -> Indices:
        """Where these unknowns are in the columns of these fronts, which hold them."""
        beyond = np.searchsorted(self.keys, fronts * self.count + ranks) - self.firsts[fronts]
        is_own = ranks < self.stops[fronts]
        return np.where(is_own, ranks - self.starts[fronts], self.widths[fronts] + beyond)

    def tables(self, grid: Int[np.ndarray, "steps batch"], order: Indices) -> Steps:
        front = grid.ravel()[:, None]
        width, size = self.widths[grid[0, 0]], self.sizes[grid[0, 0]]
        own = self.starts[front] + np.arange(width)
        is_own = (front >= 0) & (own < self.stops[front])
        is_held = (front >= 0) & (np.arange(size - width) < self.heights[front])
        boundary = np.zeros(is_held.shape, int)
        boundary[is_held] = self.boundaries[(self.firsts[front] + np.arange(size - width))[is_held]]

        is_new = is_held & (np.diff(self.owner[boundary], prepend=-1) != 0)
        owners = np.where(is_held, is_new.cumsum(1), 0)  # the first has no rows, for padding
        rows = np.full((len(front), owners.max(initial=0) + 1, size - width), NOWHERE, np.int32)
        slot, first = np.nonzero(is_new)
        pair, later = np.nonzero(is_held[slot] & (np.arange(size - width) >= first[:, None]))
        ancestors = self.owner[boundary[slot, first]]
        rows[slot[pair], owners[slot, first][pair], later] = self.places(
            ancestors[pair], boundary[slot[pair], later]
        )
        tables = (
            np.where(is_own, order[np.where(is_own, own, 0)], self.count),
            np.where(is_held, order[boundary], self.count),
            self.column_starts[boundary],
            owners,
            rows,
        )
        return Steps(
            self.offsets[grid[:, 0]].astype(np.int32),
            *(each.reshape(grid.shape + each.shape[1:]).astype(np.int32) for each in tables),
        )
