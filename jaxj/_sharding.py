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

    sharding = explicit_sharding(rows)
    if sharding is None:
        return flattened(rows, *shared)
    by_rows = jax.P(*sharding.spec[:axes])
    return on_each_device(flattened, sharding.mesh, (by_rows, *[jax.P()] * len(shared)), by_rows)(
        rows, *shared
    )


def draw_over_rows(sampler: Callable[[Any, Any], Any], key: Any, rows: Any) -> Any:
    """`sampler(key, flat_rows)` for rows along the last axis, with the same draws however they
    are sharded."""

    def flattened(key: Any, rows: Any) -> Any:
        count = math.prod(rows.shape[:-1])
        return sampler(key, rows.reshape(count, rows.shape[-1])).reshape(rows.shape)

    sharding = explicit_sharding(rows)
    if sharding is None:
        return flattened(key, rows)
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.sharding.auto_axes(flattened, out_sharding=sharding.spec)(key, rows)


def explicit_sharding(tree: Any) -> Any:
    """That of the first traced leaf that is split over explicit axes, or None."""
    traced = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    return next((sharding for sharding in traced if any(sharding.spec)), None)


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
