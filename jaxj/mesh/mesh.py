"""The `Mesh` class."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxj._arrays import AnyArray, ArrayLike, cast, is_traced, namespace, to_device, working_dtype
from jaxj._inputs import as_real
from jaxj._module import Module
from jaxj.geometry import checks, seams, triangulate
from jaxj.geometry.facets import renumber
from jaxj.geometry.frame import Frame, split_digits
from jaxj.geometry.grid import even_grid
from jaxj.geometry.point_search import Tree
from jaxj.geometry.simplices import Measures, finest_place
from jaxj.mesh import integrals
from jaxj.mesh.dispatch import on_mesh, on_rows
from jaxj.mesh.location import Location
from jaxj.mesh.mapping import Mapping, Shape
from jaxj.mesh.sealed import Sealed
from jaxj.mesh.topology import Topology


class Mesh(Module):
    """Simplices that meet facet to facet, in any dimension. They need not fill a convex set.

    To move the vertices, build a new mesh. That works under `jit` and `grad` too, where
    the geometry cannot be validated. An optimizer's updates leave a mesh as it is.

    Args:
        vertices: One point in each row. In one dimension a flat array works too.
        simplices: The d + 1 vertex indices of each simplex, in either orientation.
        periodic: Whether each axis, or every axis, wraps around. Its period is the mesh's
            extent, and the vertices on its two faces must match.
        dtype: The dtype to compute in. By default, the one that JAX gives the vertices.

    Attributes:
        simplices: The vertex indices of each simplex.

    Examples:
        >>> mesh = Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])
        >>> print(f"{mesh.integrate_exp([0, 0, 0, 0]):.3f}")
        1.000
    """

    simplices: Int[Array, "simplices d+1"]
    _topology: Topology
    _shape: Sealed[Shape]
    _handle: Float[Array, "vertices d"]  # carries derivatives in the vertices, and no value

    def __init__(
        self,
        vertices: Float[ArrayLike, "vertices d"],
        simplices: Int[ArrayLike, "simplices d+1"],
        *,
        periodic: bool | Sequence[bool] = False,
        dtype: DTypeLike | None = None,
    ) -> None:
        if is_traced(simplices):
            raise TypeError(
                "simplices cannot be traced. Close over them as a NumPy array, or build the "
                "mesh outside jit and pass the mesh in."
            )
        points = _as_table(vertices, "vertices")
        indices = np.asarray(simplices)
        checks.check_indices(indices, *points.shape)
        indices = indices.astype(int)
        flags = seams.as_flags(periodic, points.shape[1])
        precision = working_dtype(points if dtype is None else np.zeros(0, dtype))
        build = _build_traced if is_traced(points) else _build_and_check
        topology, shape = build(points, indices, flags, precision)
        sealed = Sealed.of(cast(shape, precision), precision)
        # On a CPU the derived arrays are mostly read by NumPy, so there they stay as they are.
        place = cast if jax.default_backend() == "cpu" else to_device
        self._topology, self._shape = place((topology, sealed), precision)
        self.simplices, self._handle = to_device((indices, points), precision)

    @classmethod
    def delaunay(cls, points: Float[ArrayLike, "n d"]) -> "Mesh":
        """The Delaunay triangulation of the whitened points, which fills their convex hull.

        The vertices are the points in their order, less any repeats.
        """
        table = np.asarray(_as_table(points, "points"))
        checks.check_points(table, "points")
        distinct = table[np.sort(np.unique(table, axis=0, return_index=True)[1])]
        return cls(distinct, triangulate.delaunay(distinct.astype(float)))

    @classmethod
    def grid(
        cls,
        lower: Float[ArrayLike, " d"],
        upper: Float[ArrayLike, " d"],
        shape: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> "Mesh":
        """A box with `shape` evenly spaced vertices per axis, numbered in C order."""
        return cls(*even_grid(lower, upper, shape), periodic=periodic)

    def submesh(self, keep: Bool[ArrayLike, " simplices"] | Int[ArrayLike, " kept"]) -> "Mesh":
        """The simplices picked by a mask or by indices, and the vertices that they use."""
        picks = np.asarray(keep)
        count = len(self.simplices)
        is_mask = picks.dtype == bool and picks.shape == (count,) and picks.any()
        is_list = picks.dtype.kind in "iu" and picks.ndim == 1 and picks.size > 0
        if not (is_mask or (is_list and -count <= picks.min() and picks.max() < count)):
            raise ValueError(
                f"keep must pick at least one of the {count} simplices, by a mask of that "
                "length or by their indices."
            )
        used, simplices = renumber(np.asarray(self.simplices)[picks])
        vertices = self.mapping.vertices()
        # An axis stays periodic only while the submesh still spans it.
        spans = np.ptp(vertices[used], axis=0) == np.ptp(vertices, axis=0)
        return Mesh(vertices[used], simplices, periodic=spans & self.periodic, dtype=self.dtype)

    def refine(self) -> "Mesh":
        """Halve every edge, which cuts each simplex into 2^d. The old vertices come first."""
        vertices = self.mapping.vertices()
        order = np.asarray(self._topology.twins)
        edges, simplices = triangulate.subdivide(np.asarray(self.simplices), order)
        vertices = np.concatenate([vertices, vertices[edges].mean(1)])
        return Mesh(vertices, simplices, periodic=self.periodic, dtype=self.dtype)

    @property
    def vertices(self) -> Float[Array, "vertices d"]:
        """One point in each row. In a gradient with respect to a mesh, the gradient in them."""
        words = self._shape.words.vertices
        if not isinstance(words, Array | np.ndarray) or words.dtype != np.uint16:
            return self._handle
        vertices: AnyArray = Sealed(words, self.dtype).open()
        if is_traced(self._handle):
            return self._motion() + vertices
        return to_device(vertices, self.dtype)

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return len(self.periodic)

    @property
    def dtype(self) -> np.dtype:
        """The dtype in which the mesh computes."""
        return self._shape.dtype

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis wraps around."""
        return self._topology.periodic

    @property
    def mapping(self) -> Mapping:
        """The frame, facets and locator, for code that builds on a mesh."""
        parts = self.simplices, self._topology, self._shape.open()
        simplices, topology, shape = jax.tree.map(namespace(self).asarray, parts)
        return Mapping(simplices, topology, shape, self._motion() if is_traced(self) else None)

    @property
    def volumes(self) -> Float[Array, " simplices"]:
        """The length, area or volume of each simplex."""
        return _volumes(self)

    def locate(self, x: Float[ArrayLike, "*batch d"]) -> Location:
        """The simplex of each point (−1 outside), and its barycentric coordinates there."""
        query = self.mapping.query(x)
        return _locate(self, query, axes=query.slack.ndim)

    def interpolate(
        self, values: Float[ArrayLike, " vertices"], x: Float[ArrayLike, "*batch d"]
    ) -> Float[Array, "*batch"]:
        """ψ(x), for the ψ that is linear on each simplex with these values. NaN outside."""
        query = self.mapping.query(x)
        heights = as_vertex_values(self, values)
        return _interpolate(self, heights, query, axes=query.slack.ndim, outside=np.nan)

    def integrate_exp(self, values: Float[ArrayLike, " vertices"]) -> Float[Array, ""]:
        """∫ exp ψ: the sum over simplices of d! · volume · J(ψ at its corners)."""
        return _integrate_exp(self, as_vertex_values(self, values))

    def log_integrate_exp(self, values: Float[ArrayLike, " vertices"]) -> Float[Array, ""]:
        """log ∫ exp ψ, which stays finite where the integral overflows or underflows."""
        return _log_integrate_exp(self, as_vertex_values(self, values))

    def __repr__(self) -> str:
        if getattr(self._handle, "ndim", 0) < 2 or getattr(self.simplices, "ndim", 0) < 2:
            return "Mesh(...)"
        sizes = f"vertices={self._handle.shape[-2]}, simplices={self.simplices.shape[-2]}"
        wraps = f", periodic={self.periodic}" if any(self.periodic) else ""
        return f"Mesh(dim={self.dim}, {sizes}{wraps})"

    def _motion(self) -> Float[Array, "vertices d"]:
        return self._handle - lax.stop_gradient(self._handle)


def as_vertex_values(mesh: Mesh, values: ArrayLike) -> Float[Array, " vertices"]:
    array = as_real(values, "values")
    expected = mesh.mapping.topology.twins.shape
    if array.shape != expected:
        raise ValueError(
            f"values must have one entry per vertex, shape {expected}, but has shape "
            f"{array.shape}. For a batch, use jax.vmap."
        )
    return to_device(array, working_dtype(array))


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jaxj.Mesh, not {type(mesh).__name__}. Pass other arguments by name."
        )


def same_mesh(first: Mesh, second: Mesh) -> bool:
    """Traced meshes can be compared only by shape."""
    a, b = first.mapping, second.mapping
    pairs = (a.vertices(), b.vertices()), (a.simplices, b.simplices)
    if first.periodic != second.periodic:
        return False
    if is_traced(pairs):
        return all(left.shape == right.shape for left, right in pairs)
    return all(np.array_equal(left, right) for left, right in pairs)


def _as_table(points: ArrayLike, name: str) -> Float[AnyArray, "n d"]:
    table = as_real(points, name)
    table = table[:, None] if table.ndim == 1 else table
    checks.check_orientation(table.shape, name)
    return table


def _build_and_check(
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


def _build_traced(
    points: AnyArray, simplices: np.ndarray, periodic: tuple[bool, ...], dtype: np.dtype
) -> tuple[Topology, Shape]:
    if any(periodic):
        raise TypeError("A periodic mesh needs concrete vertices. Build it outside jit and grad.")
    topology = Topology.of(simplices, np.arange(len(points)), periodic)
    return topology, _derive(lax.stop_gradient(points.astype(dtype)), simplices)


@jax.jit
def _derive(vertices: Float[Array, "vertices d"], simplices: Int[Array, "simplices d+1"]) -> Shape:
    frame = Frame.around(vertices, vertices.dtype, finest_place(vertices[simplices]))
    local, _ = frame.to_local(vertices)
    corners = local[simplices]
    residual = jnp.zeros_like(vertices)
    return Shape(vertices, residual, frame, local, Measures.of(corners), Tree.of(corners))


@on_mesh
def _volumes(mapping: Mapping) -> Float[AnyArray, " simplices"]:
    return namespace(mapping).exp(mapping.log_volumes())


_locate = on_rows(Mapping.locate)
_interpolate = on_rows(Mapping.interpolate)
_integrate_exp = on_mesh(integrals.integrate_exp)
_log_integrate_exp = on_mesh(integrals.log_integrate_exp)
