"""A sample's distinct rows, or those of a random part of it, small enough to study on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend.arrays import add_up, is_traced, to_host
from jaxj.data.boxes import Boxes
from jaxj.data.rows import Chunk, Rows, Tally, reduce_rows
from jaxj.data.sample import Sample

# The rows from which ties are read and a mesh is built, and those that are fitted if a column
# proves coarse. They bound the memory.
SKETCH_ROWS = 2**16, 2**18


class Sketch(NamedTuple):
    """Distinct points in lexical order, which does not depend on that of a whole sample's rows.

    Attributes:
        points: The distinct rows of positive weight.
        weights: The summed weight of each.
        counts: How many observations each stands for: its weight if the weights are whole
            numbers, and otherwise its number of rows.
        rate: The share of the sample's rows that were looked at.
        of_row: The point of each of those rows, in the sample's order.
        row_weights: Their weights.
        eps: The precision in which the rows were held.
    """

    points: Float[np.ndarray, "k d"]
    weights: Float[np.ndarray, " k"]
    counts: Float[np.ndarray, " k"]
    rate: float
    of_row: Int[np.ndarray, " rows"]
    row_weights: Float[np.ndarray, " rows"]
    eps: float

    @classmethod
    def of(cls, sample: Sample, most: int) -> "Sketch":
        total = len(sample.rows.x)
        # Censored rows are all on the host, and all are read.
        x, weights = _some_rows(sample.rows, most if sample.boxes is None else total)
        eps = float(np.finfo(sample.rows.x.dtype).eps)
        return cls.of_rows(x, weights, not sample.weight_sums.fractional, len(x) / total, eps)

    @classmethod
    def of_rows(
        cls,
        x: Float[np.ndarray, "n d"],
        weights: Float[np.ndarray, " n"],
        are_whole: bool,
        rate: float,
        eps: float,
    ) -> "Sketch":
        x, weights = x[weights > 0], weights[weights > 0]
        points, of_row = distinct_rows(x)
        merged = np.bincount(of_row, weights)
        counts = merged if are_whole else np.bincount(of_row).astype(float)
        return cls(points, merged, counts, rate, of_row, weights, eps)

    def moved(self, places: Float[np.ndarray, "k d"]) -> "Sketch":
        """With its points at these places, and merged where they meet."""
        points, merged = distinct_rows(places)
        weights, counts = (np.bincount(merged, each) for each in (self.weights, self.counts))
        return self._replace(
            points=points, weights=weights, counts=counts, of_row=merged[self.of_row]
        )


def distinct_rows(
    x: Float[np.ndarray, "n d"],
) -> tuple[Float[np.ndarray, "k d"], Int[np.ndarray, " n"]]:
    """The distinct rows in lexical order, and which of them each row is."""
    order = np.argsort(x[:, 0])
    if x.shape[1] > 1 and (x[order[1:], 0] == x[order[:-1], 0]).any():
        order = np.lexsort(x.T[::-1])
    ordered = x[order]
    is_new = np.ones(len(x), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(1)
    of_row = np.empty(len(x), int)
    of_row[order] = np.cumsum(is_new) - 1
    return ordered[is_new], of_row


def distinct_boxes(boxes: Boxes) -> tuple[Boxes, Int[np.ndarray, " n"]]:
    """The distinct rows that may have weight, with its sum, and which of them each is, or −1."""
    count = len(boxes.low)
    if is_traced(boxes.ends):
        return boxes, np.arange(count)
    kept = np.arange(count) if is_traced(boxes.weights) else np.flatnonzero(boxes.weights)
    of_row = np.full(count, -1)
    _, of_row[kept] = distinct_rows(np.hstack(boxes.ends)[kept])
    some = np.empty(of_row.max() + 1, int)
    some[of_row[kept]] = kept
    weights = add_up(boxes.weights[kept], of_row[kept], len(some))
    return boxes.take(some)._replace(weights=weights), of_row


def _some_rows(rows: Rows, most: int) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"]]:
    """Rows are drawn with no regard to their neighbours, so that runs of ties show."""
    total = len(rows.x)
    picked = np.arange(min(total, most))
    if total > most:
        picked = np.sort(np.random.default_rng(0).choice(total, most, replace=False))
    if total <= most and getattr(rows.x, "is_fully_addressable", False):
        rows = to_host(rows)
    if not isinstance(rows.x, np.ndarray):
        return reduce_rows(_pick, rows, picked).sums
    weights = np.ones(len(picked)) if rows.weights is None else np.asarray(rows.weights)[picked]
    return to_host((rows.x[picked], weights))


def _pick(xp: Any, chunk: Chunk, picked: Int[Any, " k"]) -> Tally:
    """Each device fills in the picked rows that it holds, and leaves zeros for the rest."""
    place = xp.clip(picked - chunk.index[0], 0, len(chunk.x) - 1)
    weights = xp.where(chunk.index[place] == picked, chunk.weights[place], 0)
    return Tally((xp.where(weights[:, None] > 0, chunk.x[place], 0), weights))
