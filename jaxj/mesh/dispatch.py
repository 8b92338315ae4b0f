"""Running a computation on a mesh: in NumPy where it can be, and otherwise compiled.

Meshes that follow the data all differ in size. Compiling for each would take far longer than
most questions do, so concrete arrays on a CPU are answered in NumPy, in float64.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxj._arrays import cast, is_on_host, to_device, to_host
from jaxj._sharding import over_rows

_MAX_HOST_ROWS = 2**21  # past this many, a compiled program repays its compilation


def on_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(mapping, *arrays, **static)` into one that takes a mesh, and returns JAX
    arrays."""

    @functools.wraps(function)
    def run(mesh: Any, *arrays: Any, **static: Any) -> Any:
        return _run(function, mesh, arrays, None, None, static)

    return run


def on_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for `function(mapping, *arrays, rows, **static)`, which works row by row.

    The caller passes rows of any batch shape, and the number of batch axes as `axes`. The
    function sees them flat, and the results get the batch's shape and sharding.
    """

    @functools.wraps(function)
    def run(mesh: Any, *arrays: Any, axes: int, **static: Any) -> Any:
        return _run(function, mesh, arrays[:-1], arrays[-1], axes, static)

    return run


def _run(
    function: Callable[..., Any],
    mesh: Any,
    arrays: tuple[Any, ...],
    rows: Any,
    axes: int | None,
    static: dict[str, Any],
) -> Any:
    floats = [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array)]
    dtype = np.result_type(mesh.dtype, *(leaf.dtype for leaf in floats if leaf.dtype.kind == "f"))
    options = tuple(static.items())
    if is_on_host(mesh, arrays, rows) and _count(rows, axes) <= _MAX_HOST_ROWS:
        with np.errstate(all="ignore"):
            result = _call(mesh, to_host(arrays), to_host(rows), function, axes, options)
        return to_device(result, dtype)
    return _compiled(mesh, cast(arrays, dtype), cast(rows, dtype), function, axes, options)


def _count(rows: Any, axes: int | None) -> int:
    return 0 if axes is None else math.prod(jax.tree.leaves(rows)[0].shape[:axes])


def _call(
    mesh: Any,
    arrays: tuple[Any, ...],
    rows: Any,
    function: Callable[..., Any],
    axes: int | None,
    options: tuple[tuple[str, Any], ...],
) -> Any:
    if axes is None:
        return function(mesh.mapping, *arrays, **dict(options))

    def flat(flat_rows: Any, mesh: Any, arrays: tuple[Any, ...]) -> Any:
        return function(mesh.mapping, *arrays, flat_rows, **dict(options))

    return over_rows(flat, rows, axes, mesh, arrays)


_compiled = jax.jit(_call, static_argnums=(3, 4, 5))
