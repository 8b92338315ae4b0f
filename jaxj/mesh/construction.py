"""Deriving a mesh's topology and shape from its vertices, with checks if they are concrete."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxj._inputs import as_real
from jaxj.backend import memory
from jaxj.backend.arrays import AnyArray, ArrayLike, dot, matmul, namespace
from jaxj.backend.compile import always_compiled
from jaxj.geometry import checks, embedded, seams
from jaxj.geometry.facets import row_keys
from jaxj.geometry.frame import Frame, split_digits
from jaxj.geometry.point_search import Tree
from jaxj.geometry.simplices import Measures, finest_place
from jaxj.mesh.chart import Shape
from jaxj.mesh.spherical import SphericalChart
from jaxj.mesh.topology import Topology

_BYTES_PER_PAIR = 70  # of corners of a simplex, while a mesh is built


def as_table(
    points: ArrayLike, name: str, simplices: tuple[int, ...] = ()
) -> Float[AnyArray, "n d"]:
    """Only the vertices of embedded `simplices`, given by their shape, need not span the space."""
    table = as_real(points, name)
    table = table[:, None] if table.ndim == 1 else table
    if not checks.is_embedded(table.shape, simplices):
        checks.check_orientation(table.shape, name)
    return table


def check_memory(simplices: float, dim: int) -> None:
    """Refuse a mesh of so many simplices, before any of it is made, if it would not fit."""
    needed = _BYTES_PER_PAIR * simplices * (dim + 1) ** 2
    memory.require(needed, f"A mesh of {simplices:,.0f} simplices", "Use a coarser mesh.")


def without_doubles(points: AnyArray, simplices: np.ndarray) -> np.ndarray:
    """On a network or a surface, the first of any simplices whose own vertices are in one place, as
    a street's two directions are. One that is listed twice by the same vertices is a mistake."""
    if not isinstance(points, np.ndarray) or not checks.is_embedded(points.shape, simplices.shape):
        return simplices
    checks.check_no_repeats(simplices)
    places = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()
    return simplices[
        np.sort(np.unique(row_keys(np.sort(places[simplices], 1)), return_index=True)[1])
    ]


def build_and_check(
    points: AnyArray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    vertices = np.asarray(points, float)
    if checks.is_embedded(vertices.shape, simplices.shape):
        return _build_embedded(vertices, simplices, periodic, dtype)
    checks.check_points(vertices, "vertices")
    checks.check_scale(vertices, dtype)
    vertices, high, residual = _as_stored(vertices, dtype)
    twins = seams.find_twins(vertices, simplices, periodic)
    frame = Frame.around(vertices, dtype, finest_place(vertices[simplices]))
    local, rounding = frame.to_local(vertices)
    topology = Topology.of(simplices, twins, periodic, local)
    corners = local[simplices]
    checks.check_not_flat(corners, rounding[simplices].max(1) / 2)
    measures = Measures.of(corners)
    checks.check_no_folds(measures, topology.hinges)
    # The tree decides where a row on a facet goes. It is built on the digits that the mesh keeps,
    # since the last ones of a default mesh depend on the device that summed its rows.
    tree = Tree.of(corners.astype(dtype).astype(float))
    return topology, Shape(high, residual, frame, local, measures, tree)


def _as_stored(vertices: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The vertices as two numbers of the dtype can hold them, and those two."""
    high, residual = split_digits(vertices, dtype)
    # The second split settles ties in the rounding as `Density.load` will.
    high, residual = split_digits(high.astype(float) + residual, dtype)
    return high.astype(float) + residual, high, residual


def _build_embedded(
    vertices: np.ndarray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    if any(periodic):
        raise ValueError("A network or a surface cannot be periodic. Join its ends instead.")
    checks.check_finite(vertices, "vertices")
    rounding = 2 * float(np.finfo(float).eps) * abs(vertices).max(1)
    checks.check_not_flat(vertices[simplices], rounding[simplices].max(1))
    checks.check_scale(vertices, dtype, spans=False)
    vertices, high, residual = _as_stored(vertices, dtype)
    _, first, place = np.unique(vertices + 0.0, axis=0, return_index=True, return_inverse=True)
    twins = first[place.ravel()]
    checks.check_no_repeats(twins[simplices])
    frame = _isotropic_frame(vertices[simplices], dtype)
    local, _ = frame.to_local(vertices)
    shape = Shape(high, residual, frame, local, None, Tree.of(local[simplices]))
    return Topology.of(simplices, twins, periodic, local), shape


def _isotropic_frame(corners: Float[AnyArray, "simplices corners d"], dtype: np.dtype) -> Frame:
    """Its unit is the mesh's radius about its centroid, which no cut or rigid motion changes."""
    xp = namespace(corners)
    offsets = corners - corners[:1, :1]
    extent = xp.abs(offsets).max()
    volumes = embedded.volumes(offsets / extent)
    centroid = matmul(volumes, offsets.mean(1)) / volumes.sum()
    arms = (offsets - centroid[None, None]) / extent
    radius = extent * xp.sqrt(dot(arms, arms).max())
    return Frame.isotropic(corners[0, 0] + centroid, radius, dtype)


def build_spherical(
    points: AnyArray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    """For unit vectors, which are their own local coordinates."""
    vertices = np.asarray(points, float)
    if simplices.shape[1] != 3 or not np.allclose((vertices**2).sum(1), 1):
        raise ValueError("A mesh of the sphere has triangles, whose vertices are unit vectors.")
    checks.check_not_flat(vertices[simplices], np.zeros(len(simplices)))
    vertices, high, residual = _as_stored(vertices, dtype)
    frame = Frame.isotropic(np.zeros(3), 1.0, dtype)
    tree = SphericalChart.tree_of(vertices[simplices])
    topology = Topology.of(simplices, np.arange(len(vertices)), periodic, vertices)
    return topology, Shape(high, residual, frame, vertices, None, tree)


def build_traced(
    points: AnyArray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    if any(periodic):
        raise TypeError("A periodic mesh needs concrete vertices. Build it outside jit and grad.")
    topology = Topology.of(simplices, np.arange(len(points)), periodic, None)
    return topology, _derive(lax.stop_gradient(points.astype(dtype)), simplices)


@always_compiled
def _derive(vertices: Float[Array, "vertices d"], simplices: Int[Array, "simplices _"]) -> Shape:
    is_embedded = checks.is_embedded(vertices.shape, simplices.shape)
    if is_embedded:
        frame = _isotropic_frame(vertices[simplices], vertices.dtype)
    else:
        frame = Frame.around(vertices, vertices.dtype, finest_place(vertices[simplices]))
    local, _ = frame.to_local(vertices)
    corners = local[simplices]
    measures = None if is_embedded else Measures.of(corners)
    return Shape(vertices, jnp.zeros_like(vertices), frame, local, measures, Tree.of(corners))
