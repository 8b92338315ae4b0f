"""Padding to a few standard sizes, so that meshes of many sizes share one compiled program."""

from typing import Any, NamedTuple

import numpy as np

from jaxj.backend.arrays import cast, to_host
from jaxj.geometry.simplices import Measures
from jaxj.mesh.chart import Chart, Shape
from jaxj.mesh.topology import Topology

# Vertices and simplices in one to four dimensions. They hold the first default meshes of the
# corpus's tables, and are doubled as often as a refined one needs.
_LEAST = (512, 512), (2048, 4096), (2560, 12288), (3072, 57344)


def _rounded_up(count: int, least: int) -> int:
    """The first of `least`, twice that, and so on, that is at least `count`."""
    return least << max(0, (count - 1) // least).bit_length()


def padded(array: Any, length: int, filler: Any = 0) -> np.ndarray:
    """Along the first axis."""
    array = np.asarray(array)
    extra = np.full((length - len(array), *array.shape[1:]), filler, array.dtype)
    return np.concatenate([array, extra])


class PaddedMesh(NamedTuple):
    """It locates points as the mesh does in NumPy, in float64, and can do nothing else."""

    chart: Chart

    @classmethod
    def of(cls, chart: Chart) -> "PaddedMesh":
        """The padding repeats the first vertex and the first simplex, which no search reaches."""
        shape = chart.shape
        counts = len(shape.vertices), len(chart.simplices)
        most_vertices, most_simplices = map(_rounded_up, counts, _LEAST[min(chart.dim, 4) - 1])

        def repeat(length: int, *arrays: Any) -> list[np.ndarray]:
            return [padded(array, length, array[0]) for array in arrays]

        vertices, residual, local = repeat(
            most_vertices, shape.vertices, shape.residual, chart.local()
        )
        simplices, neighbours = repeat(most_simplices, chart.simplices, chart.topology.neighbours)
        measures = shape.measures and Measures(*repeat(most_simplices, *shape.measures))
        measures, tree = cast((measures, shape.tree), chart.dtype)
        shape = Shape(vertices, residual, to_host(shape.frame), local, measures, tree)
        topology = Topology(neighbours, None, None, None, None, chart.topology.periodic)  # type: ignore[arg-type]
        return cls(type(chart)(simplices, topology, shape, np.zeros_like(vertices)))
