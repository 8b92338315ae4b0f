"""Sharing independent fits between this process and some helpers.

A fit is many small NumPy calls, so threads would only wait for the interpreter's lock.
"""

import contextlib
import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_PER_PROCESS = 7  # a helper takes about as long to start as this many fits do
_MOST_PROCESSES = 8  # by default, since each holds its own JAX


def each_result(
    function: Callable[[Task], Result], tasks: Sequence[Task], workers: int | None
) -> Iterator[Result]:
    """In no particular order, from at most so many processes.

    The helpers start from the last task, and this process from the first. It never waits, and does
    whatever they have not finished. So one that is slow to start, or that dies, costs nothing.
    """
    with _helpers(function, tasks, workers) as futures:
        left = list(range(len(tasks)))
        while left:
            index = next((index for index in left if _has_result(futures.get(index))), None)
            if index is None:
                yield function(tasks[left.pop(0)])
            else:
                left.remove(index)
                yield pickle.loads(futures[index].result())


def _pickled(function: Callable[[Task], Any], task: Task) -> bytes:
    """The pool would unpickle in its own thread, which `with jax.enable_x64()` does not reach."""
    return pickle.dumps(function(task))


def _has_result(future: Future | None) -> bool:
    return future is not None and future.done() and future.exception() is None


@contextlib.contextmanager
def _helpers(
    function: Callable[[Any], Any], tasks: Sequence[Any], workers: int | None
) -> Iterator[dict[int, Future]]:
    """Unlike the standard library's, loky's processes do not run the user's script again."""
    try:
        import loky
    except ImportError:
        yield {}
        return
    if workers is None:
        workers = min(loky.cpu_count(), _MOST_PROCESSES, len(tasks) // _TASKS_PER_PROCESS)
    if workers < 2 or multiprocessing.current_process().daemon:  # a daemon may have no children
        yield {}
        return
    settings = {
        "JAX_PLATFORMS": "cpu",  # or each would claim most of an accelerator's memory
        "JAX_ENABLE_X64": str(jax.dtypes.canonicalize_dtype(float) == "float64"),
        "OPENBLAS_NUM_THREADS": "1",  # the other cores are taken
    }
    pool = loky.ProcessPoolExecutor(workers - 1, env=settings)
    try:
        yield {
            index: pool.submit(_pickled, function, tasks[index])
            for index in range(len(tasks))[::-1]
        }
    finally:
        pool.shutdown(kill_workers=True)
