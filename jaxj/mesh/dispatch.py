"""Running a computation on a mesh: in NumPy where it can be, and otherwise compiled.

Meshes that follow the data all differ in size. Compiling for each would take far longer than
most questions do, so concrete arrays that suit NumPy are answered there, in float64.

A question's first array is ψ at the vertices. If that has more axes it is a batch, which
broadcasts against the rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxj.backend.arrays import cast, suits_numpy, to_device, to_host
from jaxj.backend.batches import for_each_member, joint_shape, over_batch
from jaxj.backend.compile import always_compiled
from jaxj.backend.sharding import left_to_xla, over_rows

# Past these, a compiled program repays its compilation.
_MAX_HOST_ROWS = 2**21
_MAX_HOST_LOOP = 2**10  # members of a batch, asked one at a time


class _Question(NamedTuple):
    function: Callable[..., Any]
    takes_batches: bool
    axes: int | None
    options: tuple[tuple[str, Any], ...]

    def ask(self, mesh: Any, arrays: tuple[Any, ...], rows: Any) -> Any:
        arguments = arrays if self.axes is None else (*arrays, rows)
        return self.function(mesh.chart, *arguments, **dict(self.options))


def on_mesh(function: Callable[..., Any], takes_batches: bool = False) -> Callable[..., Any]:
    """Turn `function(chart, *arrays, **static)` into one that takes a mesh, and returns JAX
    arrays. If it `takes_batches`, it gets a batch of ψ whole, with one batch axis."""

    @functools.wraps(function)
    def run(mesh: Any, *arrays: Any, **static: Any) -> Any:
        question = _Question(function, takes_batches, None, tuple(static.items()))
        return _run(mesh, arrays, None, question)

    return run


def on_rows(function: Callable[..., Any], takes_batches: bool = False) -> Callable[..., Any]:
    """The same for `function(chart, *arrays, rows, **static)`, which works row by row.

    The caller passes rows of any batch shape, and the number of batch axes as `axes`. The
    function sees them flat, or as `over_batch` passes them if it `takes_batches` and gets one. The
    results get the batch's shape and sharding.
    """

    @functools.wraps(function)
    def run(mesh: Any, *arrays: Any, axes: int, **static: Any) -> Any:
        question = _Question(function, takes_batches, axes, tuple(static.items()))
        return _run(mesh, arrays[:-1], arrays[-1], question)

    return run


def _run(mesh: Any, arrays: tuple[Any, ...], rows: Any, question: _Question) -> Any:
    floats = [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array)]
    dtype = np.result_type(mesh.dtype, *(leaf.dtype for leaf in floats if leaf.dtype.kind == "f"))
    if suits_numpy(mesh, arrays, rows) and _is_quick(mesh, arrays, rows, question):
        with np.errstate(all="ignore"):
            result = _call(mesh, to_host(arrays), to_host(rows), question)
        return to_device(result, dtype)
    return _compiled(mesh, cast(arrays, dtype), cast(rows, dtype), question)


def _batch_shape(arrays: tuple[Any, ...]) -> tuple[int, ...]:
    return getattr(arrays[0], "shape", ())[:-1] if arrays else ()


def _is_quick(mesh: Any, arrays: tuple[Any, ...], rows: Any, question: _Question) -> bool:
    batch = _batch_shape(arrays)
    shape = () if rows is None else jax.tree.leaves(rows)[0].shape[: question.axes]
    if not batch:
        return math.prod(shape) <= _MAX_HOST_ROWS
    members = math.prod(batch)
    work = math.prod(joint_shape(batch, shape)) + members * len(mesh.simplices)
    return work <= _MAX_HOST_ROWS and (question.takes_batches or 0 < members <= _MAX_HOST_LOOP)


def _call(mesh: Any, arrays: tuple[Any, ...], rows: Any, question: _Question) -> Any:
    def of_one(rows: Any, mesh: Any, arrays: tuple[Any, ...]) -> Any:
        return question.ask(mesh, arrays, rows)

    def of_batch(members: Any, rows: Any, shared: tuple[Any, tuple[Any, ...]]) -> Any:
        mesh, others = shared

        def ask(values: Any, rows: Any) -> Any:
            return question.ask(mesh, (values, *others), rows)

        ask_all = ask if question.takes_batches else functools.partial(for_each_member, ask)
        answers = ask_all(members, rows)
        # A question with no rows is answered as for one.
        return jax.tree.map(lambda part: part[:, None], answers) if rows is None else answers

    if _batch_shape(arrays):
        return over_batch(of_batch, arrays[0], rows, question.axes or 0, (mesh, arrays[1:]))
    if rows is None:
        return left_to_xla(functools.partial(of_one, None), jax.P(), mesh, arrays)
    return over_rows(of_one, rows, question.axes or 0, mesh, arrays)


_compiled = always_compiled(_call, static_argnums=3)
