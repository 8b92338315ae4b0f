"""Row-wise work on batches of any shape, which keeps their sharding."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxj._arrays import is_traced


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

    devices = explicit_devices(rows, shared)
    if devices is None:
        return flattened(rows, *shared)
    by_rows = jax.P(*split_of(rows, axes))
    in_specs = by_rows, *[jax.P()] * len(shared)
    return on_each_device(flattened, devices, in_specs, by_rows)(rows, *shared)


def as_a_whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Under explicit sharding each device has all of them, or under `vmap`
    all of its own part of the batch."""
    devices = explicit_devices(arguments)
    if devices is None:
        return function(*arguments)
    return on_each_device(function, devices, (jax.P(),) * len(arguments), jax.P())(*arguments)


def draw_over_rows(sampler: Callable[[Any, Any], Any], key: Any, rows: Any) -> Any:
    """`sampler(key, flat_rows)` for rows along the last axis, with the same draws however they
    are sharded."""

    def flattened(key: Any, rows: Any) -> Any:
        count = math.prod(rows.shape[:-1])
        return sampler(key, rows.reshape(count, rows.shape[-1])).reshape(rows.shape)

    devices = explicit_devices(key, rows)
    if devices is None:
        return flattened(key, rows)
    with jax.sharding.use_abstract_mesh(devices):
        as_rows = jax.P(*split_of(rows, rows.ndim))
        return jax.sharding.auto_axes(flattened, out_sharding=as_rows)(key, rows)


def explicit_devices(*trees: Any) -> Any:
    """The device mesh of the first traced leaf that has explicit axes, or None.

    The leaf need not look split: under `vmap`, the axis that is split may be the hidden one.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def split_of(tree: Any, axes: int) -> tuple[Any, ...]:
    """The device axes over which each of the leaves' first axes is explicitly split."""
    specs = [tuple(jax.typeof(leaf).sharding.spec)[:axes] for leaf in jax.tree.leaves(tree)]
    return next((spec for spec in specs if any(spec)), (None,) * axes)


def on_each_device(
    function: Callable[..., Any], devices: Any, in_specs: tuple[Any, ...], out_specs: Any
) -> Callable[..., Any]:
    """`shard_map` over the explicit axes, after moving the arguments to where it wants them."""
    mapped = jax.shard_map(
        function,
        mesh=devices,
        in_specs=in_specs,
        out_specs=out_specs,
        axis_names=set(devices.explicit_axes),
        check_vma=False,
    )

    def run(*arguments: Any) -> Any:
        with jax.sharding.use_abstract_mesh(devices):
            pairs = zip(arguments, in_specs, strict=True)
            return mapped(*(jax.reshard(argument, spec) for argument, spec in pairs))

    return run
