"""One pass over the rows of the data, in chunks, wherever the rows are."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Float, Int

from jaxj._inputs import as_real
from jaxj.backend.arrays import ArrayLike, columns_of, is_traced, to_host
from jaxj.backend.compile import always_compiled
from jaxj.backend.devices import by_platform
from jaxj.backend.loops import pcast_to_match
from jaxj.backend.precision import as_in_numpy
from jaxj.backend.sharding import left_to_xla
from jaxj.geometry import checks

CHUNK = 16384
# Rows in each call of an accelerator. The larger keeps it busy, and serves tables of over a quarter
# of that. With only two sizes, most tables compile nothing new.
_BLOCKS = 2**16, 2**22
_BLOCKS_PER_TRIP = 16
_FEW_CHUNKS = 16  # that cost an accelerator less than it takes to trace a loop of its own


class Rows(NamedTuple):
    """Points and their weights. They are NumPy arrays unless they are traced, sharded or on an
    accelerator."""

    x: Float[Any, "n d"]
    weights: Float[Any, " n"] | None

    def on_host(self) -> "Rows":
        return jax.tree.map(np.asarray, self)


class Chunk(NamedTuple):
    """Some rows. Those with weight zero count for nothing, whatever they hold."""

    x: Float[Any, "rows d"]
    weights: Float[Any, " rows"]
    index: Int[Any, " rows"]

    def columns(self) -> Float[Any, "d rows"]:
        return columns_of(self.x)


class Tally(NamedTuple):
    """Two pytrees: one that adds across chunks, and one whose maximum is taken."""

    sums: Any
    maxima: Any = ()

    def merge(self, other: "Tally", xp: Any) -> "Tally":
        sums = jax.tree.map(xp.add, self.sums, other.sums)
        return Tally(sums, jax.tree.map(xp.maximum, self.maxima, other.maxima))


Reducer: TypeAlias = Callable[[Any, Chunk, Any], Tally]
"""Takes NumPy or `jax.numpy`, a chunk of that kind, and a pytree of parameters."""


def reduce_rows(reducer: Reducer, rows: Rows, parameters: Any = ()) -> Tally:
    """Tally all the rows. Unless something is traced, the result is NumPy, in float64."""
    if isinstance(rows.x, np.ndarray) and not is_traced(rows, parameters):
        with np.errstate(all="ignore"):
            tallies = (_as_floats(reducer(np, chunk, parameters)) for chunk in host_chunks(rows))
            return functools.reduce(lambda a, b: a.merge(b, np), tallies)
    if not is_traced(rows, parameters) and len(rows.x.sharding.device_set) == 1:
        return functools.reduce(lambda a, b: a.merge(b, np), _by_blocks(reducer, rows, parameters))
    return _as_floats(_reduce_on_devices(reducer, rows, parameters, *_row_axes(rows.x)))


def reduce_in_float64(reducer: Reducer, rows: Rows, parameters: Any) -> Tally:
    """For concrete rows. The parameters keep their digits on a device, as they do in NumPy."""
    with as_in_numpy():
        return reduce_rows(reducer, rows, parameters)


def _as_floats(tree: Any) -> Any:
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), to_host(tree))


def host_chunks(rows: Rows) -> Iterator[Chunk]:
    for start in range(0, max(len(rows.x), 1), CHUNK):
        x = rows.x[start : start + CHUNK]
        weights = np.ones(len(x)) if rows.weights is None else rows.weights[start : start + CHUNK]
        yield Chunk(x, np.asarray(weights, float), start + np.arange(len(x)))


def _by_blocks(reducer: Reducer, rows: Rows, parameters: Any) -> Iterator[Tally]:
    """For rows on one device. Only the cutting of a block is compiled for each number of rows."""
    size = _BLOCKS[4 * len(rows.x) > _BLOCKS[1]]
    starts = range(0, max(len(rows.x), 1), size)
    placed = jax.device_put(parameters, rows.x.sharding)
    cut = as_in_numpy()(_cut_block)  # one program for passes in either precision
    for first in range(0, len(starts), _BLOCKS_PER_TRIP):
        blocks = (cut(rows, start, size) for start in starts[first : first + _BLOCKS_PER_TRIP])
        yield from _as_floats([_reduce_block(reducer, block, placed) for block in blocks])


@functools.partial(always_compiled, static_argnames="size")
def _cut_block(rows: Rows, start: Int[Array, ""], size: int) -> Chunk:
    """Rows past the end have no weight."""
    index = start + jnp.arange(size, dtype=jnp.int32)
    weights = jnp.ones(len(rows.x), rows.x.dtype) if rows.weights is None else rows.weights
    # One spare row, for tables that have none.
    x, weights = jnp.pad(rows.x, [(0, 1), (0, 0)]), jnp.pad(weights, (0, 1))
    place = jnp.minimum(index, len(rows.x))
    return Chunk(x[place], weights[place], index)


@functools.partial(always_compiled, static_argnames="reducer")
def _reduce_block(reducer: Reducer, block: Chunk, parameters: Any) -> Tally:
    return reducer(jnp, block, parameters)


def _row_axes(x: Any) -> tuple[Any, tuple[str, ...]]:
    """The device mesh, and those of its axes over which the rows are split."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    if not isinstance(sharding, jax.NamedSharding):
        return None, ()
    axes = tuple(jax.tree.leaves(tuple(sharding.spec)[:1]))
    if is_traced(x) and not axes:
        # A tracer does not say how automatic axes are used, so use them all.
        kinds = zip(sharding.mesh.axis_names, sharding.mesh.axis_types, strict=True)
        axes = tuple(name for name, kind in kinds if kind == AxisType.Auto)
    while axes and len(x) % math.prod(sharding.mesh.shape[name] for name in axes):
        axes = axes[:-1]
    return sharding.mesh, axes


@functools.partial(always_compiled, static_argnames=("reducer", "devices", "axes"))
def _reduce_on_devices(
    reducer: Reducer, rows: Rows, parameters: Any, devices: Any, axes: tuple[str, ...]
) -> Tally:
    if not axes:
        as_one_shard = functools.partial(_reduce_shard, reducer, first_row=0)
        return left_to_xla(as_one_shard, PartitionSpec(), rows, parameters)

    def shard(rows: Rows, parameters: Any) -> Tally:
        tally = _reduce_shard(reducer, rows, parameters, lax.axis_index(axes) * len(rows.x))
        return Tally(lax.psum(tally.sums, axes), lax.pmax(lax.stop_gradient(tally.maxima), axes))

    by_rows, whole = PartitionSpec(axes), PartitionSpec()
    if devices.explicit_axes:
        explicit = tuple(name for name in axes if name in devices.explicit_axes)
        rows = jax.reshard(rows, jax.NamedSharding(devices, PartitionSpec(explicit)))
    return jax.shard_map(
        shard, mesh=devices, in_specs=(by_rows, whole), out_specs=whole, check_vma=False
    )(rows, parameters)


def _reduce_shard(reducer: Reducer, rows: Rows, parameters: Any, first_row: Array | int) -> Tally:
    n = rows.x.shape[0]
    in_chunks = functools.partial(_reduce_chunks, reducer, first_row, parameters)
    if not isinstance(n, int):  # a symbolic number of rows is one chunk
        return in_chunks(rows, n)
    if n <= _FEW_CHUNKS * CHUNK:
        return in_chunks(rows, min(n, CHUNK))
    return by_platform(
        rows,
        cpu=lambda rows: in_chunks(rows, CHUNK),
        accelerator=lambda rows: in_chunks(rows, min(n, _BLOCKS[1])),
    )


def _reduce_chunks(
    reducer: Reducer, first_row: Array | int, parameters: Any, rows: Rows, size: int
) -> Tally:
    n = rows.x.shape[0]

    def tally(start: Array | int) -> Tally:
        # The last chunk steps back to fit, and gives no weight to the rows that it repeats.
        begin = jnp.minimum(start, n - size)
        x, weights = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, begin, size), rows)
        weights = jnp.ones(size, x.dtype) if weights is None else weights
        index = begin + jnp.arange(size)
        chunk = Chunk(x, jnp.where(index >= start, weights, 0), first_row + index)
        return reducer(jnp, chunk, parameters)

    if size == n:
        return tally(0)
    sums, maxima = jax.eval_shape(tally, 0)
    empty = Tally(
        jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), sums),
        jax.tree.map(lambda like: jnp.full(like.shape, _lowest(like.dtype), like.dtype), maxima),
    )
    starts = jnp.arange(0, n, size)
    empty = pcast_to_match(lambda total: total.merge(tally(0), jnp), empty)
    return lax.scan(lambda total, start: (total.merge(tally(start), jnp), None), empty, starts)[0]


def _lowest(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).min) if dtype.kind == "f" else np.iinfo(dtype).min


def as_rows(x: ArrayLike, weights: ArrayLike | None, dim: int | None = None) -> Rows:
    """The data as a table: in NumPy unless it is traced, sharded, or large and on a device."""
    table = as_real(x, "x")
    table = table[:, None] if table.ndim == 1 else table
    if dim is None or table.ndim != 2:
        checks.check_orientation(table.shape, "x")
    elif table.shape[1] != dim:
        advice = "Pass the transpose, x.T." if len(table) == dim else "Give one point in each row."
        raise ValueError(f"The mesh is {dim}-dimensional, but x has shape {table.shape}. {advice}")
    column = None if weights is None else as_real(weights, "weights")
    if column is not None and column.shape != table.shape[:1]:
        raise ValueError(
            f"weights must have one entry per row of x, shape {table.shape[:1]}, but has shape "
            f"{column.shape}."
        )
    rows = Rows(table, column)
    if is_traced(rows):
        return rows
    if isinstance(table, np.ndarray):
        return rows.on_host()
    return jax.device_put(rows, table.sharding) if len(table.devices()) == 1 else rows
