"""Padding to a few standard sizes, so that meshes of many sizes share one compiled program."""

from typing import Any, NamedTuple

import numpy as np

from jaxj.backend.arrays import cast
from jaxj.geometry.simplices import Measures
from jaxj.mesh.chart import Chart, Shape
from jaxj.mesh.topology import Topology

# Vertices, simplices and bandwidth in one to four dimensions. They hold the first default meshes of
# the corpus's tables, and are doubled as often as a refined one needs. On a line, wide blocks mean
# few serial steps.
_LEAST = (512, 512, 64), (2048, 4096, 320), (2560, 12288, 832), (3072, 57344, 1536)


def rounded_up(count: int, least: int) -> int:
    """The first of `least`, twice that, and so on, that is at least `count`."""
    return least << max(0, (count - 1) // least).bit_length()


def padded(array: Any, length: int, filler: Any = 0) -> np.ndarray:
    """Along the first axis."""
    array = np.asarray(array)
    extra = np.full((length - len(array), *array.shape[1:]), filler, array.dtype)
    return np.concatenate([array, extra])


class Capacity(NamedTuple):
    """The sizes to which a mesh is padded. The last vertex is always a spare."""

    vertices: int
    simplices: int
    hinges: int
    bandwidth: int

    @classmethod
    def of(cls, chart: Chart) -> "Capacity":
        counts = len(chart.topology.rank) + 1, len(chart.simplices), chart.topology.bandwidth
        least = _LEAST[min(chart.dim, len(_LEAST)) - 1]
        vertices, simplices, bandwidth = map(rounded_up, counts, least)
        hinges = rounded_up(len(chart.topology.hinges), simplices * (chart.dim + 1) // 2)
        return cls(vertices, simplices, hinges, bandwidth)

    @property
    def spare(self) -> int:
        return self.vertices - 1


class PaddedMesh(NamedTuple):
    """It locates points as the mesh does, and can do nothing else."""

    chart: Chart

    @classmethod
    def of(cls, chart: Chart) -> "PaddedMesh":
        """The padding repeats the first vertex and the first simplex, which no search reaches."""
        capacity = Capacity.of(chart)
        shape = chart.shape

        def repeat(length: int, *arrays: Any) -> list[np.ndarray]:
            return [padded(array, length, array[0]) for array in arrays]

        vertices, residual, local = repeat(
            capacity.vertices, shape.vertices, shape.residual, shape.local
        )
        simplices, neighbours = repeat(
            capacity.simplices, chart.simplices, chart.topology.neighbours
        )
        measures = shape.measures and Measures(*repeat(capacity.simplices, *shape.measures))
        tree = chart.tree_of(chart.local()[chart.simplices], capacity.simplices)
        shape = Shape(vertices, residual, shape.frame, local, measures, tree)
        topology = Topology(neighbours, None, None, None, None, 0, chart.topology.periodic)
        still = np.zeros_like(vertices)
        return cls(cast(type(chart)(simplices, topology, shape, still), chart.dtype))
