"""All that the penalized fit needs of the data: sums over each simplex."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import ArrayLike, is_traced, namespace
from jaxj.estimator import data, resolution
from jaxj.estimator.data import WeightSums
from jaxj.estimator.rows import CHUNK, Chunk, Rows, Tally, on_host, reduce_rows
from jaxj.mesh import Mesh
from jaxj.mesh.location import Query


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summarize` returns. Summaries on one mesh add, with `+` or `sum`."""

    mesh: Mesh
    _moments: Float[Any, "simplices d+1 d+1"]  # Σ w b bᵀ over barycentric coordinates b
    _histograms: Float[Any, "d bins"]
    _weights: WeightSums
    _faults: Float[Any, ""]

    @property
    def total_weight(self) -> Float[Any, ""]:
        """The sum of the weights, which is the number of rows if there were none."""
        return self._weights.total

    @property
    def vertex_weights(self) -> Float[Array, " vertices"]:
        """Each vertex's share of the data: the weighted mean of its barycentric coordinate."""
        return self.mesh._gather_corners(self._moments.sum(-1) / self.total_weight)

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        if not same_mesh(self.mesh, other.mesh):
            raise ValueError("These summaries are on different meshes. Summarize on one mesh.")
        parts = (
            [getattr(s, field.name) for field in dataclasses.fields(s)[1:]] for s in (self, other)
        )
        return Summary(self.mesh, *jax.tree.map(lambda a, b: a + b, *parts))

    def __radd__(self, other: int) -> "Summary":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"Summary(total_weight={self.total_weight}, mesh={self.mesh!r})"


def same_mesh(a: Mesh, b: Mesh) -> bool:
    """Traced meshes can be compared only by shape."""
    pairs = [
        (getattr(a, name), getattr(b, name)) for name in ("vertices", "_residual", "simplices")
    ]
    if a is b or is_traced(a, b):
        return all(first.shape == second.shape for first, second in pairs)
    return all(np.array_equal(*pair) for pair in pairs)


def summarize(
    x: Float[ArrayLike, "n d"], mesh: Mesh, *, weights: Float[ArrayLike, " n"] | None = None
) -> Summary:
    """Reduce rows to a `Summary`, whose size depends on the mesh alone.

    `fit` takes a summary in place of x, so data larger than memory can be streamed.

    Args:
        x: Any number of points, one in each row.
        mesh: A mesh that holds them.
        weights: As for `fit`.

    Examples:
        >>> mesh = Mesh.grid(0, 1, 5)
        >>> print(sum(summarize(chunk, mesh) for chunk in ([0.1, 0.5], [0.8])).total_weight)
        3.0
    """
    check_mesh(mesh)
    return summarize_rows(data.as_rows(x, weights, mesh.dim), mesh)


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jaxj.Mesh, not {type(mesh).__name__}. Pass other arguments by name."
        )


def summarize_rows(rows: Rows, mesh: Mesh) -> Summary:
    (counts, *sums), firsts = reduce_rows(_tally, rows, mesh)
    if not is_traced(counts):
        outside = "x is outside the mesh in {}. Drop those rows, or use a mesh that holds them."
        data.raise_faults(counts, firsts, len(rows.x), outside)
    moments, histograms, weights = sums
    return Summary(mesh, moments, histograms, weights, counts.sum())


def _tally(xp: Any, chunk: Chunk, mesh: Mesh) -> Tally:
    (_, query), weights, rows = mesh._query(chunk.x), chunk.weights, len(chunk.x)
    if xp is np:
        # Padding to two sizes spares compilations, and scaling spares float32's range.
        small = rows <= CHUNK // 8 and not chunk.index[:1].any()
        extra, scale = (CHUNK // 8 if small else CHUNK) - rows, weights.max(initial=1e-300)
        query, scaled = jax.tree.map(
            lambda part: np.pad(part, [(0, extra)] + [(0, 0)] * (part.ndim - 1)),
            (query, (weights / scale).astype(mesh.vertices.dtype)),
        )
        *sums, outside = on_host(_sums(mesh, query, scaled))
        sums, outside = [part * scale for part in sums], outside[:rows] > 0
        xp = namespace(outside)
    else:
        *sums, outside = _sums(mesh, query, weights.astype(mesh.vertices.dtype))
    counts, firsts = data.find_faults(xp, chunk, outside)
    return Tally((counts, *sums, WeightSums.of(xp, weights)), firsts)


@jax.jit
def _sums(mesh: Mesh, query: Query, weights: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    simplex, b = mesh._locate(query)
    products = weights[:, None, None] * b[:, None] * b[..., None]
    moments = jax.ops.segment_sum(products, jnp.maximum(simplex, 0), len(mesh.simplices))
    return moments, resolution.histograms(mesh, query.local, weights), simplex < 0
