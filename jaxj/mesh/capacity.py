"""Padding to a few standard sizes, so that meshes of many sizes share one compiled program."""

from typing import Any, NamedTuple

import numpy as np

from jaxj._arrays import cast
from jaxj.geometry.simplices import Measures
from jaxj.mesh.mapping import Mapping, Shape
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
    def of(cls, mapping: Mapping) -> "Capacity":
        counts = len(mapping.topology.rank) + 1, len(mapping.simplices), mapping.topology.bandwidth
        least = _LEAST[min(mapping.dim, len(_LEAST)) - 1]
        vertices, simplices, bandwidth = map(rounded_up, counts, least)
        hinges = rounded_up(len(mapping.topology.hinges), simplices * (mapping.dim + 1) // 2)
        return cls(vertices, simplices, hinges, bandwidth)

    @property
    def spare(self) -> int:
        return self.vertices - 1


class PaddedMesh(NamedTuple):
    """It locates points as the mesh does, and can do nothing else."""

    mapping: Mapping

    @classmethod
    def of(cls, mapping: Mapping) -> "PaddedMesh":
        """The padding repeats the first vertex and the first simplex, which no search reaches."""
        capacity = Capacity.of(mapping)
        shape = mapping.shape

        def repeat(length: int, *arrays: Any) -> list[np.ndarray]:
            return [padded(array, length, array[0]) for array in arrays]

        vertices, residual, local = repeat(
            capacity.vertices, shape.vertices, shape.residual, shape.local
        )
        simplices, neighbours = repeat(
            capacity.simplices, mapping.simplices, mapping.topology.neighbours
        )
        measures = shape.measures and Measures(*repeat(capacity.simplices, *shape.measures))
        tree = mapping.tree_of(mapping.local()[mapping.simplices], capacity.simplices)
        shape = Shape(vertices, residual, shape.frame, local, measures, tree)
        topology = Topology(neighbours, None, None, None, None, 0, mapping.topology.periodic)
        still = np.zeros_like(vertices)
        return cls(cast(type(mapping)(simplices, topology, shape, still), mapping.dtype))
