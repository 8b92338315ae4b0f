"""All that the penalized fit needs of the data: sums over each simplex."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxj.backend.arrays import (
    ArrayLike,
    add_up,
    cast,
    combine,
    is_traced,
    matmul,
    namespace,
    to_device,
)
from jaxj.backend.compile import always_compiled
from jaxj.backend.devices import accelerator_of, by_platform
from jaxj.backend.precision import in_float64
from jaxj.data import faults, reading
from jaxj.data.rows import Chunk, Rows, Tally, as_rows, reduce_in_float64, reduce_rows
from jaxj.data.weights import WeightSums
from jaxj.mesh import Mesh
from jaxj.mesh.capacity import PaddedMesh
from jaxj.mesh.chart import Chart, Query
from jaxj.mesh.location import Location
from jaxj.mesh.mesh import check_mesh, in_space, same_mesh
from jaxj.penalized.likelihood.terms import PerSimplex
from jaxj.space.names import places_of
from jaxj.statistics.groups import Groups


class Sums(NamedTuple):
    """Sums over rows, which add across chunks."""

    moments: PerSimplex  # Σ w b bᵀ over barycentric coordinates b
    weights: WeightSums
    faults: Float[Any, ""]  # how many rows could not be used


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summarize` returns. Summaries on one mesh add, with `+` or `sum`.

    Attributes:
        mesh: The mesh that it was made on.
        sums: The sums over rows, for the estimator.
    """

    mesh: Mesh
    sums: Sums

    @property
    def total_weight(self) -> Float[Any, ""]:
        """The sum of the weights, which is the number of rows if there were none."""
        return self.sums.weights.total

    @property
    def vertex_weights(self) -> Float[Array, " vertices"]:
        """Each vertex's share of the data: the weighted mean of its barycentric coordinate."""
        shares = self.mesh.chart.sum_at_vertices(self.sums.moments.sum(-1) / self.total_weight)
        return to_device(shares, self.mesh.dtype)

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        if not same_mesh(self.mesh, other.mesh):
            raise ValueError("These summaries are on different meshes. Summarize on one mesh.")
        first, second = self.mesh.space, other.mesh.space
        if places_of(first.names, second.names) is not None:
            raise ValueError(
                f"These summaries put {list(first.names or ())} and {list(second.names or ())} on "
                "the mesh's axes. Summarize on a mesh that has the names, such as the first "
                "summary's .mesh or default_mesh(frame), which reads each chunk by them."
            )
        mesh = in_space(self.mesh, first.filled_from(second))
        return Summary(mesh, jax.tree.map(lambda a, b: a + b, self.sums, other.sums))

    def __radd__(self, other: int) -> "Summary":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"Summary(total_weight={self.total_weight}, mesh={self.mesh!r})"


def summarize(
    x: Float[ArrayLike, "n d"], mesh: Mesh, *, weights: Float[ArrayLike, " n"] | None = None
) -> Summary:
    """Reduce rows to a `Summary`, whose size depends on the mesh alone.

    `fit` takes a summary in place of x, so data larger than memory can be streamed.

    Args:
        x: Any number of points, one in each row.
        mesh: A mesh that holds them.
        weights: As for `fit`.

    Returns:
        A `Summary`. Those on one mesh add up, and `fit` takes their sum.

    Examples:
        >>> mesh = Mesh.grid(0, 1, 5)
        >>> print(sum(summarize(chunk, mesh) for chunk in ([0.1, 0.5], [0.8])).total_weight)
        3.0
    """
    check_mesh(mesh)
    x, space = reading.read(x, mesh)
    sums = summarize_rows(as_rows(x, weights, mesh.dim), mesh).sums
    return Summary(in_space(mesh, space), sums)


def summarize_rows(rows: Rows, mesh: Mesh) -> Summary:
    if accelerator_of(rows) is None or is_traced(rows, mesh):
        tally = reduce_rows(_tally, rows, mesh)
    else:  # one row that rounds into another simplex can tip the pilot, and so the whole fit
        tally = reduce_in_float64(_tally, rows, PaddedMesh.of(mesh.chart))
    counts, moments, weights = tally.sums
    moments = moments[: len(mesh.simplices)]
    if not is_traced(counts):
        faults.raise_first(counts, tally.maxima, len(rows.x), mesh.chart.if_outside)
    return Summary(mesh, Sums(moments, weights, counts.sum()))


def _tally(xp: Any, chunk: Chunk, mesh: Mesh | PaddedMesh) -> Tally:
    chart = mesh.chart
    query = chart.query(chunk.x)
    if xp is np:
        points = chart.locate(query)
        moments, outside = moments_of(chart, points, chunk.weights), points.simplex < 0
    else:
        dtype = chart.frame.origin.dtype
        moments, outside = _compiled_sums(mesh, *cast((query, chunk.weights), dtype))
    counts, firsts = faults.find(xp, chunk, outside)
    return Tally((counts, moments, WeightSums.of(xp, chunk.weights)), firsts)


def moments_of(chart: Chart, points: Location, weights: Float[Any, " n"]) -> PerSimplex:
    simplex, barycentric = points
    count, size = chart.simplices.shape
    products = (weights[:, None] * barycentric)[:, :, None] * barycentric[:, None]
    slots = simplex.clip(0)[:, None] * size**2 + np.arange(size**2, dtype=np.int32)[None]
    return add_up(products, slots, count * size**2).reshape(count, size, size)


@always_compiled
def _compiled_sums(
    mesh: Mesh | PaddedMesh, query: Query, weights: Float[Array, " n"]
) -> tuple[Any, Any]:
    chart = mesh.chart
    points = chart.locate(query)
    # An accelerator adds millions of rows at once, and in no fixed order. float32 would lose digits
    # there, and other ones each time.
    moments = by_platform(
        (chart, points, weights),
        cpu=lambda parts: moments_of(*parts),
        accelerator=lambda parts: in_float64(moments_of, weights.dtype, *parts),
    )
    return moments, points.simplex < 0


def occupied(moments: PerSimplex) -> Bool[Any, " simplices"]:
    return moments.sum((1, 2)) > 1e-15


def by_simplex(chart: Chart, moments: PerSimplex) -> tuple[Groups, Float[Any, "n d d"]]:
    """The data in each simplex as a group in local coordinates, and the covariance of a uniform
    law on that simplex. NumPy leaves out the empty ones."""
    xp = namespace(chart, moments)
    simplices = chart.simplices
    shares = moments.sum((1, 2))
    is_occupied = occupied(moments)
    if xp is np and is_occupied.any():
        kept = (part[is_occupied] for part in (simplices, moments, shares, is_occupied))
        simplices, moments, shares, is_occupied = kept
    corners = chart.local()[simplices]
    centres = corners.mean(1)
    arms = corners - centres[:, None]
    conditional = moments / xp.where(is_occupied, shares, 1)[:, None, None]
    offsets = combine(conditional.sum(2), arms)
    within = matmul(arms.mT, matmul(conditional, arms)) - offsets[:, :, None] * offsets[:, None]
    uniform = matmul(arms.mT, arms) / (chart.dim + 1) / (chart.dim + 2)
    # A trace of the simplex's own keeps rounding from making a covariance indefinite.
    within += 64 * float(np.finfo(within.dtype).eps) * uniform
    return Groups(xp.where(is_occupied, shares, 0), centres + offsets, within), uniform
