"""Deriving a mesh's topology and shape from its vertices, with checks if they are concrete."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj import _memory
from jaxj._arrays import AnyArray, ArrayLike
from jaxj._compile import always_compiled
from jaxj._inputs import as_real
from jaxj.geometry import checks, seams
from jaxj.geometry.frame import Frame, split_digits
from jaxj.geometry.point_search import Tree
from jaxj.geometry.simplices import Measures, finest_place
from jaxj.mesh.mapping import Shape
from jaxj.mesh.topology import Topology

_BYTES_PER_PAIR = 70  # of corners of a simplex, while a mesh is built


def as_table(points: ArrayLike, name: str) -> Float[AnyArray, "n d"]:
    table = as_real(points, name)
    table = table[:, None] if table.ndim == 1 else table
    checks.check_orientation(table.shape, name)
    return table


def check_memory(simplices: float, dim: int) -> None:
    """Refuse a mesh of so many simplices, before any of it is made, if it would not fit."""
    needed = _BYTES_PER_PAIR * simplices * (dim + 1) ** 2
    _memory.require(needed, f"A mesh of {simplices:,.0f} simplices", "Use a coarser mesh.")


def build_and_check(
    points: AnyArray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    vertices = np.asarray(points, float)
    checks.check_points(vertices, "vertices")
    checks.check_scale(vertices, dtype)
    high, residual = split_digits(vertices, dtype)
    # The second split settles ties in the rounding as `Density.load` will.
    high, residual = split_digits(high.astype(float) + residual, dtype)
    vertices = high.astype(float) + residual
    topology = Topology.of(simplices, seams.find_twins(vertices, simplices, periodic), periodic)
    frame = Frame.around(vertices, dtype, finest_place(vertices[simplices]))
    local, rounding = frame.to_local(vertices)
    corners = local[simplices]
    checks.check_not_flat(corners, rounding[simplices].max(1) / 2)
    measures = Measures.of(corners)
    checks.check_no_folds(measures, topology.hinges)
    return topology, Shape(high, residual, frame, local, measures, Tree.of(corners))


def build_traced(
    points: AnyArray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    if any(periodic):
        raise TypeError("A periodic mesh needs concrete vertices. Build it outside jit and grad.")
    topology = Topology.of(simplices, np.arange(len(points)), periodic)
    return topology, _derive(lax.stop_gradient(points.astype(dtype)), simplices)


@always_compiled
def _derive(vertices: Float[Array, "vertices d"], simplices: Int[Array, "simplices d+1"]) -> Shape:
    frame = Frame.around(vertices, vertices.dtype, finest_place(vertices[simplices]))
    local, _ = frame.to_local(vertices)
    corners = local[simplices]
    residual = jnp.zeros_like(vertices)
    return Shape(vertices, residual, frame, local, Measures.of(corners), Tree.of(corners))
