"""Where the heavy part of a fit runs: Newton's method, and the search around it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxj.backend.arrays import cast, to_host
from jaxj.backend.compile import always_compiled
from jaxj.backend.devices import on_the_host
from jaxj.backend.precision import as_in_numpy
from jaxj.mesh.capacity import Capacity, padded
from jaxj.mesh.chart import Chart
from jaxj.penalized.penalties.interface import Vector
from jaxj.penalized.selection import search
from jaxj.penalized.selection.search import Search, Task
from jaxj.penalized.solver.minimize import Solution, Stopping, minimize
from jaxj.penalized.solver.problem import Problem


@dataclasses.dataclass(frozen=True)
class Engine:
    """Where the problem's arrays are: in NumPy, or in the program that is being traced."""

    report: Callable[..., None] | None = None

    def search(self, task: Task, start: Vector) -> Search:
        return search.run(task, start, self.report)

    def minimize(self, problem: Problem, start: Vector, stopping: Stopping) -> Solution:
        return minimize(problem, start, stopping).solution

    def placement(self) -> contextlib.AbstractContextManager[Any]:
        """A context that sends the programs of a fit in NumPy to the same place."""
        return on_the_host()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Accelerator(Engine):
    """For a problem in NumPy, which makes one trip to a device and back.

    It is padded on the way, so that the default meshes of one dimension share a compiled program.
    """

    device: jax.Device
    chart: Chart

    def search(self, task: Task, start: Vector) -> Search:
        capacity = Capacity.of(self.chart)
        problem = task.problem.padded(capacity, self.chart.topology)
        adaptation = None if task.adaptation is None else task.adaptation.padded(capacity)
        floors = None if task.floors is None else padded(task.floors, capacity.hinges)
        task = task._replace(problem=problem, adaptation=adaptation, floors=floors)
        run = _compiled_search if self.report is None else super().search
        found = self._round_trip(run, task, padded(start, capacity.vertices, start.min()))
        parameters = found.parameters
        if parameters is not None:
            parameters = parameters._replace(log_weights=parameters.log_weights[: len(start)])
        return found._replace(solution=_trimmed(found.solution, len(start)), parameters=parameters)

    def minimize(self, problem: Problem, start: Vector, stopping: Stopping) -> Solution:
        capacity = Capacity.of(self.chart)
        problem = problem.padded(capacity, self.chart.topology)
        first = padded(start, capacity.vertices, start.min())
        return _trimmed(self._round_trip(_compiled_minimize, problem, first, stopping), len(start))

    def placement(self) -> contextlib.AbstractContextManager[Any]:
        return jax.default_device(self.device)

    def _round_trip(self, run: Callable[..., Any], *arguments: Any) -> Any:
        with as_in_numpy(), self.placement():
            placed = jax.device_put(cast(arguments, np.dtype(float)), self.device)
            return to_host(run(*placed))


def _trimmed(solution: Solution, count: int) -> Solution:
    return solution._replace(values=solution.values[:count])


_compiled_search = always_compiled(Engine().search)
_compiled_minimize = always_compiled(Engine().minimize)
