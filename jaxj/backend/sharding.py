"""Row-wise work on batches of any shape, which keeps their sharding."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax


def over_rows(function: Callable[..., Any], rows: Any, axes: int, *shared: Any) -> Any:
    """`function(flat_rows, *shared)`, for rows whose first `axes` axes are a batch.

    Under explicit sharding each device works on its own rows, and has all that is shared.
    """

    def flattened(rows: Any, *shared: Any) -> Any:
        batch = jax.tree.leaves(rows)[0].shape[:axes]
        count = math.prod(batch)
        flat = jax.tree.map(lambda part: part.reshape(count, *part.shape[axes:]), rows)
        results = function(flat, *shared)
        return jax.tree.map(lambda part: part.reshape(batch + part.shape[1:]), results)

    by_rows = jax.P(*split_of(rows, axes))
    return on_each_device(flattened, (by_rows, *[jax.P()] * len(shared)), by_rows, rows, *shared)


def draw_over_rows(sampler: Callable[[Any, Any], Any], key: Any, rows: Any) -> Any:
    """`sampler(key, flat_rows)` for rows along the last axis, with the same draws however they
    are sharded."""

    def flattened(key: Any, rows: Any) -> Any:
        count = math.prod(rows.shape[:-1])
        return sampler(key, rows.reshape(count, rows.shape[-1])).reshape(rows.shape)

    return left_to_xla(flattened, jax.P(*split_of(rows, rows.ndim)), key, rows)


def split_of(tree: Any, axes: int) -> tuple[Any, ...]:
    """The device axes over which each of the leaves' first axes is explicitly split."""
    specs = [tuple(sharding.spec)[:axes] for sharding in _shardings(tree)]
    return next((spec for spec in specs if any(spec)), (None,) * axes)


def left_to_xla(function: Callable[..., Any], out_spec: jax.P, *arguments: Any) -> Any:
    """`function(*arguments)`, with any explicit axes made automatic.

    The arguments need not look split: under `vmap`, the axis that is split may be the hidden one.
    """
    meshes = [sharding.mesh for sharding in _shardings(arguments) if sharding.mesh.explicit_axes]
    if not meshes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(meshes[0]):
        automatic = jax.sharding.auto_axes(
            function, axes=meshes[0].explicit_axes, out_sharding=out_spec
        )
        return automatic(*arguments)


def on_each_device(
    function: Callable[..., Any], in_specs: tuple[jax.P, ...], out_spec: jax.P, *arguments: Any
) -> Any:
    """`shard_map` over the explicit axes that split the result, if any do."""
    whole = functools.partial(left_to_xla, function, jax.P())
    names = set(jax.tree.leaves(tuple(out_spec)))
    if not names:
        return whole(*arguments)
    devices = next(sharding.mesh for sharding in _shardings(arguments) if any(sharding.spec))
    mapped = jax.shard_map(
        whole,
        mesh=devices,
        in_specs=in_specs,
        out_specs=out_spec,
        axis_names=names,
        check_vma=False,
    )
    with jax.sharding.use_abstract_mesh(devices):
        return mapped(*map(jax.reshard, arguments, in_specs))


def _shardings(tree: Any) -> list[Any]:
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return [jax.typeof(leaf).sharding for leaf in traced]
