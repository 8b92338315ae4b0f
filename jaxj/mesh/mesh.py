"""The `Mesh` class."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxj import _arrays
from jaxj._arrays import ArrayLike, as_float, as_points, as_real, is_traced, matmul
from jaxj._pytree import pytree
from jaxj.mesh import checks, triangulate
from jaxj.mesh.frame import Frame, split_digits
from jaxj.mesh.geometry import Geometry
from jaxj.mesh.grid import even_grid
from jaxj.mesh.location import Location, Query, barycentric_coordinates
from jaxj.mesh.locator import Tree, find_simplices
from jaxj.mesh.topology import Topology, renumber
from jaxj.special import J, log_J


@pytree
class Mesh:
    """Simplices that meet facet to facet, in any dimension. They need not fill a convex set.

    To move the vertices, build a new mesh. That works under `jit` and `grad` too, where
    the geometry cannot be validated.

    Args:
        vertices: One point in each row. In one dimension a flat array works too.
        simplices: The d + 1 vertex indices of each simplex, in either orientation.

    Examples:
        >>> mesh = Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])
        >>> print(f"{mesh.integrate_exp([0, 0, 0, 0]):.3f}")
        1.000
    """

    vertices: Float[Array, "vertices d"]
    simplices: Int[Array, "simplices d+1"]
    _residual: Float[Array, "vertices d"]  # what rounding the vertices lost
    _frame: Frame
    _fixed_local: Float[Array, "vertices d"]
    _geometry: Geometry
    _topology: Topology
    _tree: Tree

    def __init__(
        self, vertices: Float[ArrayLike, "vertices d"], simplices: Int[ArrayLike, "simplices d+1"]
    ) -> None:
        if is_traced(simplices):
            raise TypeError(
                "simplices cannot be traced. Close over them as a NumPy array, or build the "
                "mesh outside jit and pass the mesh in."
            )
        vertices, simplices = _as_table(vertices, "vertices"), np.asarray(simplices)
        checks.check_indices(simplices, *vertices.shape)
        self._build(vertices, simplices.astype(int), _arrays.working_dtype(vertices))

    def _build(self, vertices: Any, simplices: np.ndarray, dtype: np.dtype) -> None:
        topology = Topology.of(simplices, len(vertices))
        if is_traced(vertices):
            high, residual = vertices.astype(dtype), jnp.zeros_like(vertices, dtype)
            derived = _derive_traced(lax.stop_gradient(high), simplices)
        else:
            vertices = np.asarray(vertices, float)
            checks.check_points(vertices, "vertices")
            # The second split settles ties in the rounding as `Density.load` will.
            high, residual = split_digits(vertices, dtype)
            high, residual = split_digits(high.astype(float) + residual, dtype)
            derived = _derive_and_check(high.astype(float) + residual, simplices, topology, dtype)
        leaves = _arrays.to_device((high, simplices, residual, topology, derived), dtype)
        self.vertices, self.simplices, self._residual, self._topology, derived = leaves
        self._frame, self._fixed_local, self._geometry, self._tree = derived

    @classmethod
    def _with_dtype(cls, vertices: np.ndarray, simplices: np.ndarray, dtype: np.dtype) -> "Mesh":
        """A mesh that computes in `dtype`, from vertices that may be more precise."""
        mesh = object.__new__(cls)
        mesh._build(vertices, simplices, dtype)
        return mesh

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
    ) -> "Mesh":
        """A box with `shape` evenly spaced vertices per axis, numbered in C order."""
        return cls(*even_grid(lower, upper, shape))

    def submesh(self, keep: Bool[ArrayLike, " simplices"] | Int[ArrayLike, " kept"]) -> "Mesh":
        """The simplices picked by a mask or by indices, and the vertices that they use."""
        keep, count = np.asarray(keep), len(self.simplices)
        is_mask = keep.dtype == bool and keep.shape == (count,) and keep.any()
        is_list = keep.dtype.kind in "iu" and keep.ndim == 1 and keep.size > 0
        if not (is_mask or (is_list and -count <= keep.min() and keep.max() < count)):
            raise ValueError(
                f"keep must pick at least one of the {count} simplices, by a mask of that "
                "length or by their indices."
            )
        used, simplices = renumber(np.asarray(self.simplices)[keep])
        return self._with_dtype(self._exact_vertices()[used], simplices, self.vertices.dtype)

    def refine(self) -> "Mesh":
        """Halve every edge, which cuts each simplex into 2^d. The old vertices come first."""
        vertices = self._exact_vertices()
        edges, simplices = triangulate.subdivide(np.asarray(self.simplices), len(vertices))
        vertices = np.concatenate([vertices, vertices[edges].mean(1)])
        return self._with_dtype(vertices, simplices, self.vertices.dtype)

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.vertices.shape[-1]

    @property
    @jax.jit
    def volumes(self) -> Float[Array, " simplices"]:
        """The length, area or volume of each simplex."""
        return jnp.exp(self._log_volumes())

    def locate(self, x: Float[ArrayLike, "*batch d"]) -> Location:
        """The simplex of each point (−1 outside), and its barycentric coordinates there."""
        batch, query = self._query(x)
        simplex, barycentric = self._locate(query)
        return Location(simplex.reshape(batch), barycentric.reshape(*batch, self.dim + 1))

    def interpolate(
        self, values: Float[ArrayLike, " vertices"], x: Float[ArrayLike, "*batch d"]
    ) -> Float[Array, "*batch"]:
        """ψ(x), for the ψ that is linear on each simplex with these values. NaN outside."""
        batch, query = self._query(x)
        return self._interpolate(self._vertex_values(values), query, np.nan).reshape(batch)

    def integrate_exp(self, values: Float[ArrayLike, " vertices"]) -> Float[Array, ""]:
        """∫ exp ψ = Σ_j |D_j| J(ψ at the corners of simplex j), where |D_j| = d! · volume."""
        return _integrate_exp(self, self._vertex_values(values))

    def log_integrate_exp(self, values: Float[ArrayLike, " vertices"]) -> Float[Array, ""]:
        """log ∫ exp ψ, which stays finite where the integral overflows or underflows."""
        return _log_integrate_exp(self, self._vertex_values(values))

    def __repr__(self) -> str:
        if getattr(self.vertices, "ndim", 0) < 2:
            return "Mesh(...)"
        vertices, simplices = self.vertices.shape[-2], self.simplices.shape[-2]
        return f"Mesh(dim={self.dim}, vertices={vertices}, simplices={simplices})"

    # What follows serves the layers below, and is not public.

    def _exact_vertices(self) -> Float[np.ndarray, "vertices d"]:
        return np.asarray(self.vertices, float) + np.asarray(self._residual)

    def _vertex_values(self, values: ArrayLike) -> Float[Array, " vertices"]:
        values = as_float(values, "values")
        if values.shape != self.vertices.shape[:1]:
            raise ValueError(
                f"values must have one entry per vertex, shape {self.vertices.shape[:1]}, but "
                f"has shape {values.shape}. For a batch, use jax.vmap."
            )
        return values

    def _gather_corners(self, amounts: Float[Any, "simplices d+1"]) -> Float[Array, " vertices"]:
        """For each vertex, the sum of the amounts at the corners that are that vertex."""
        return jax.ops.segment_sum(amounts.ravel(), self.simplices.ravel(), len(self.vertices))

    def _displacement(self) -> Float[Array, "vertices d"]:
        """Zeros, through which derivatives in the vertices reach what was derived from them."""
        return matmul(self.vertices - lax.stop_gradient(self.vertices), self._frame.whitening)

    def _local(self) -> Float[Array, "vertices d"]:
        return self._fixed_local + self._displacement()

    def _fixed_gradients(self) -> Float[Array, "simplices d+1 d"]:
        """Local gradients of the barycentric coordinates, with the vertices held still."""
        return self._geometry.planes[..., :-1] / self._geometry.heights[..., None]

    def _strain(self) -> Float[Array, "simplices d d"]:
        displacement = self._displacement()[self.simplices]
        return (displacement[..., None] * self._fixed_gradients()[:, :, None]).sum(1)

    def _gradients(self) -> Float[Array, "simplices d+1 d"]:
        """The same, with their first two derivatives in the vertices."""
        fixed, strain = self._fixed_gradients(), self._strain()
        return fixed - matmul(fixed, strain - matmul(strain, strain))

    def _log_volumes(self) -> Float[Array, " simplices"]:
        strain = self._strain()
        change = jnp.log(jnp.linalg.det(jnp.eye(self.dim, dtype=strain.dtype)[None] + strain))
        return self._geometry.log_volumes + self._frame.log_scale + change

    def _log_determinants(self) -> Float[Array, " simplices"]:
        return self._log_volumes() + math.lgamma(self.dim + 1)

    def _offsets(self, t: Float[Any, " n"], axis: int) -> Float[Array, " n"]:
        """Coordinates along one axis, less the origin's, to their full precision."""
        with np.errstate(invalid="ignore", over="ignore"):
            high, low = split_digits(t, self.vertices.dtype)
        return (high - self._frame.origin[axis]) + jnp.where(jnp.isfinite(high), low, 0)

    def _vertex_offsets(self, axis: int) -> Float[Array, " vertices"]:
        return (self.vertices[:, axis] - self._frame.origin[axis]) + self._residual[:, axis]

    def _clip(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Undo any rounding that took points of the mesh out of its bounding box."""
        lower, upper = self.vertices.min(0)[None], self.vertices.max(0)[None]
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def _query(self, x: ArrayLike) -> tuple[tuple[int, ...], Query]:
        x = as_points(x, self.dim)
        points, dtype = x.reshape(-1, self.dim), self.vertices.dtype
        with np.errstate(over="ignore"):
            parts = (points, *self._frame.to_local(points))
            return x.shape[:-1], Query(*(part.astype(dtype) for part in parts))

    @jax.jit
    def _locate(self, query: Query) -> Location:
        return _arrays.map_blocks(self._locate_block, query, 2048)

    def _locate_block(self, query: Query) -> Location:
        points, z, slack = lax.stop_gradient(query)
        # The box is tested in the user's coordinates, so that a bound at 0 is exact.
        ends = jnp.stack([self.vertices.min(0), -self.vertices.max(0)])
        lower, upper = lax.stop_gradient(ends - 2 * jnp.finfo(ends.dtype).eps * abs(ends))
        in_box = ((points >= lower[None]) & (points <= -upper[None])).all(1)
        tree, planes = lax.stop_gradient((self._tree, self._geometry.planes))
        neighbours = jnp.asarray(self._topology.neighbours)
        z = jnp.where(in_box[:, None], z, jnp.nan)
        simplex = find_simplices(tree, planes, neighbours, z, slack)
        inside = (simplex >= 0)[:, None]
        corners = self._local()[self.simplices[simplex]]
        z = jnp.where(inside, query.local, corners[:, 0])
        coordinates = barycentric_coordinates(z, corners, self._fixed_gradients()[simplex])
        return Location(simplex, jnp.where(inside, coordinates, 0))

    @jax.jit
    def _interpolate(self, values: Array, query: Query, outside: float) -> Float[Array, " n"]:
        simplex, barycentric = self._locate(query)
        result = (barycentric * values[self.simplices[simplex]]).sum(1)
        result = jnp.where(simplex >= 0, result, outside)
        return jnp.where(jnp.isnan(query.points).any(1), jnp.nan, result)


def _as_table(points: ArrayLike, name: str) -> Float[Array | np.ndarray, "n d"]:
    points = as_real(points, name)
    points = points[:, None] if points.ndim == 1 else points
    checks.check_orientation(points.shape, name)
    return points


@jax.jit
def _derive_traced(vertices: Array, simplices: Array) -> tuple[Frame, Array, Geometry, Tree]:
    frame = Frame.around(vertices, vertices.dtype)
    local, _ = frame.to_local(vertices)
    return frame, local, Geometry.of(local[simplices]), Tree.of(local[simplices])


def _derive_and_check(
    vertices: np.ndarray, simplices: np.ndarray, topology: Topology, dtype: np.dtype
) -> tuple[Frame, np.ndarray, Geometry, Tree]:
    frame = Frame.around(vertices, dtype)
    local, rounding = frame.to_local(vertices)
    corners = local[simplices]
    checks.check_not_flat(corners, rounding[simplices].max(1) / 2)
    geometry = Geometry.of(corners)
    checks.check_no_folds(corners, geometry, np.asarray(topology.hinges))
    return frame, local, geometry, Tree.of(corners)


@jax.jit
def _integrate_exp(mesh: Mesh, values: Float[Array, " vertices"]) -> Float[Array, ""]:
    return (jnp.exp(mesh._log_determinants()) * J(values[mesh.simplices])).sum()


@jax.jit
def _log_integrate_exp(mesh: Mesh, values: Float[Array, " vertices"]) -> Float[Array, ""]:
    return jax.nn.logsumexp(mesh._log_determinants() + log_J(values[mesh.simplices]))
