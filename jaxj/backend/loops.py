"""Loops that run in Python for NumPy, and as one compiled loop for JAX."""

import contextvars
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxj.backend.devices import by_platform

State = TypeVar("State")

_ACCELERATOR_FACTOR = 4096
_MOST_THREADS = 4


def while_loop(
    xp: ModuleType, unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is not np:
        return lax.while_loop(unfinished, step, pcast_to_match(step, state))
    while unfinished(state):
        state = step(state)
    return state


def repeat(
    xp: ModuleType,
    count: int,
    step: Callable[[State], State],
    state: State,
    has_settled: Callable[[State, State], Any] | None = None,
) -> State:
    """Apply a step `count` times. Unlike `while_loop`, this differentiates in reverse.

    NumPy stops once `has_settled(before, after)` says that further steps would change nothing.
    """
    if xp is not np:
        start = pcast_to_match(step, state)
        return lax.fori_loop(0, count, lambda _, current: step(current), start)
    for _ in range(count):
        before, state = state, step(state)
        if has_settled is not None and has_settled(before, state):
            break
    return state


def scan(
    xp: ModuleType,
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    columns: tuple[Any, ...],
    reverse: bool = False,
) -> tuple[Any, ...]:
    """The tuple of outputs of `lax.scan`. NumPy takes and gives lists, whose shapes may vary."""
    if xp is not np:
        return scan_carrying(step, carry, columns, reverse)[1]
    order = slice(None, None, -1 if reverse else 1)
    outputs = []
    for row in list(zip(*columns, strict=True))[order]:
        carry, output = step(carry, row)
        outputs.append(output)
    return tuple(map(list, zip(*outputs[order], strict=True)))


def scan_carrying(
    step: Callable[[State, Any], tuple[State, Any]], carry: State, rows: Any, reverse: bool
) -> tuple[State, Any]:
    """`lax.scan`, inside `shard_map` too."""

    def first_step(now: State) -> State:
        return step(now, jax.tree.map(lambda column: column[0], rows))[0]

    return lax.scan(step, pcast_to_match(first_step, carry), rows, reverse=reverse)


def cond(chosen: Any, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    """`lax.cond`, inside `shard_map` too."""
    return lax.cond(
        chosen,
        lambda: pcast_to_match(lambda _: otherwise(), then()),
        lambda: pcast_to_match(lambda _: then(), otherwise()),
    )


def only_if(
    xp: ModuleType, chosen: Any, then: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`then()` if chosen, or else a cheap `otherwise()`, which a compiled program always computes.

    Under `vmap`, `lax.cond` copies all that its branches read for each member, shared tables too.
    This loop of at most one step does not, but it has no derivative in reverse.
    """
    if xp is np:
        return then() if chosen else otherwise()
    return while_loop(xp, lambda state: state[0], lambda _: (False, then()), (chosen, otherwise()))[
        1
    ]


def select(xp: ModuleType, chosen: Any, then: State, otherwise: State) -> State:
    """One of two pytrees. Under NumPy their shapes may differ."""
    if xp is np:
        return then if chosen else otherwise
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), then, otherwise)


def while_any_row(
    xp: ModuleType, active: Callable[[State], Any], step: Callable[[State], State], rows: State
) -> State:
    """Step rows until none is active. NumPy steps only those that are, so a step must leave
    the others as they were."""
    if xp is not np:
        return while_loop(xp, lambda current: active(current).any(), step, rows)
    leaves, structure = jax.tree.flatten(rows)
    results = [leaf.copy() for leaf in leaves]
    places = np.arange(len(results[0]))
    while len(kept := np.flatnonzero(active(rows))):
        places = places[kept]
        rows = step(jax.tree.unflatten(structure, [leaf.take(kept, 0) for leaf in leaves]))
        leaves = jax.tree.leaves(rows)
        for result, leaf in zip(results, leaves, strict=True):
            result[places] = leaf
    return jax.tree.unflatten(structure, results)


def map_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply a row-wise function to `size` rows at a time, so that its temporaries stay in cache.

    An accelerator gets far larger blocks, which keep it busy and still bound its memory.
    """
    first = jax.tree.leaves(rows)[0]
    total = first.shape[0]
    if not isinstance(total, int) or total <= size:
        return function(rows)
    if isinstance(first, np.ndarray):
        blocks = (slice(start, start + size) for start in range(0, total, size))
        pieces = [function(jax.tree.map(lambda part, at=at: part[at], rows)) for at in blocks]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    traced_once = jax.jit(function)
    return by_platform(
        rows,
        cpu=lambda rows: _map_compiled(traced_once, rows, size),
        accelerator=lambda rows: _map_compiled(traced_once, rows, _ACCELERATOR_FACTOR * size),
    )


def map_blocks_in_threads(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`map_blocks` for NumPy, where the work is mostly in calls that free the interpreter's lock.

    The first block goes alone, so that the others find their programs compiled.
    """
    starts = range(0, max(len(jax.tree.leaves(rows)[0]), 1), size)
    blocks = [jax.tree.map(lambda part, at=at: part[at : at + size], rows) for at in starts]
    first = function(blocks[0])
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        futures = [
            pool.submit(contextvars.copy_context().run, function, each) for each in blocks[1:]
        ]
        try:
            return np.concatenate([first, *(future.result() for future in futures)])
        finally:
            pool.shutdown(cancel_futures=True)


def _map_compiled(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Each block takes rows from every device's share, so that sharded rows stay where they are."""
    total = len(jax.tree.leaves(rows)[0])
    if total <= size:
        return function(rows)
    lanes = math.gcd(total, jax.device_count())
    length = total // lanes
    width = -(-size // lanes)
    count = -(-length // width)

    def split(part: Array) -> Array:
        by_lane = part.reshape(lanes, length, *part.shape[1:])
        padding = [(0, 0), (0, count * width - length)] + [(0, 0)] * (part.ndim - 1)
        blocks = jnp.pad(by_lane, padding).reshape(lanes, count, width, *part.shape[1:])
        return lax.collapse(blocks.swapaxes(0, 1), 1, 3)

    def join(part: Array) -> Array:
        blocks = part.reshape(count, lanes, width, *part.shape[2:]).swapaxes(0, 1)
        return lax.collapse(lax.collapse(blocks, 1, 3)[:, :length], 0, 2)

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, rows)))


def fill_blocks(function: Callable[[Array], Any], rows: Array, size: int) -> Any:
    """`map_blocks` for JAX, in place: it pads and copies nothing, but suits no derivative.

    Fresh memory costs a CPU as much as J's arithmetic does.
    """
    if not isinstance(rows.shape[0], int) or len(rows) <= size:
        return function(rows)
    traced_once = jax.jit(function)
    return by_platform(
        rows,
        cpu=lambda rows: _fill(traced_once, rows, size),
        accelerator=lambda rows: _fill(traced_once, rows, _ACCELERATOR_FACTOR * size),
    )


def _fill(function: Callable[[Array], Any], rows: Array, size: int) -> Any:
    """As in `_map_compiled`, a block has a lane for each device. The last steps back to fit."""
    if len(rows) <= size:
        return function(rows)
    lanes = math.gcd(len(rows), jax.device_count())
    by_lane = rows.reshape(lanes, -1, *rows.shape[1:])
    length = by_lane.shape[1]
    width = -(-size // lanes)

    def block_at(start: Array | int) -> Any:
        block = lax.collapse(lax.dynamic_slice_in_dim(by_lane, start, width, 1), 0, 2)
        return jax.tree.map(
            lambda part: part.reshape(lanes, width, *part.shape[1:]), function(block)
        )

    def fill(index: Array | int, results: Any) -> Any:
        start = jnp.minimum(index * width, length - width)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
        return jax.tree.map(put, results, block_at(start))

    def blank(part: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((lanes, length, *part.shape[2:]), part.dtype)

    first = jax.tree.map(blank, jax.eval_shape(block_at, 0))
    first = pcast_to_match(functools.partial(fill, 0), first)
    results = lax.fori_loop(0, -(-length // width), fill, first)
    return jax.tree.map(lambda part: lax.collapse(part, 0, 2), results)


def pcast_to_match(step: Callable[[State], State], state: State) -> State:
    """Inside `shard_map`, a loop's state must vary over the same axes before and after a step."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    leaves, structure = jax.tree.flatten(state)
    while True:
        stepped = jax.make_jaxpr(step)(jax.tree.unflatten(structure, leaves)).out_avals
        missing = [
            tuple(_varying_axes(after) - _varying_axes(jax.typeof(before)))
            for before, after in zip(leaves, stepped, strict=True)
        ]
        if not any(missing):
            return jax.tree.unflatten(structure, leaves)
        leaves = [
            lax.pcast(jnp.asarray(leaf), axes, to="varying") if axes else leaf
            for leaf, axes in zip(leaves, missing, strict=True)
        ]


def _varying_axes(array_type: Any) -> frozenset[str]:
    return array_type.manual_axis_type.varying
