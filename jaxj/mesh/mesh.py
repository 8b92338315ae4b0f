"""The `Mesh` class."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxj._inputs import as_real, check_count
from jaxj.backend.arrays import (
    AnyArray,
    ArrayLike,
    cast,
    is_traced,
    namespace,
    stop_gradient,
    suits_numpy,
    to_device,
    working_dtype,
)
from jaxj.backend.module import Module, with_fields
from jaxj.geometry import checks, seams, sphere, triangulate
from jaxj.geometry.facets import renumber
from jaxj.geometry.grid import Box
from jaxj.geometry.simplices import Measures
from jaxj.mesh import boxes, exchange, hinges, integrals
from jaxj.mesh.chart import Chart, Query, Shape
from jaxj.mesh.construction import (
    as_table,
    build_and_check,
    build_spherical,
    build_traced,
    check_memory,
    without_doubles,
)
from jaxj.mesh.dispatch import on_mesh, on_rows
from jaxj.mesh.embedded import EmbeddedChart
from jaxj.mesh.kinds import measure_of, require_cartesian
from jaxj.mesh.location import Located, Location
from jaxj.mesh.polygon import PolygonChart
from jaxj.mesh.sealed import Sealed
from jaxj.mesh.spherical import SphericalChart
from jaxj.mesh.topology import Topology
from jaxj.space import Space, maps

# A mesh's one float leaf is a displacement of its vertices, in units far below their last digit.
# So an optimizer finds a gradient of zero, to rounding, for a mesh that its steps cannot move, and
# a line search is not misled. `vertices` converts a gradient back to the user's units.
_HANDLE_UNIT = 2.0**-48

_POLYGON_ANGLE = 25  # degrees. A larger least angle takes far more vertices along a coast
_POLYGON_TRIANGLES = 2000  # at least, which makes about as many vertices as a first default mesh

_KINDS: dict[str, type[Chart]] = {
    "flat": Chart,
    "embedded": EmbeddedChart,
    "polygon": PolygonChart,
    "sphere": SphericalChart,
}

# Views of each concrete mesh's own arrays, which a fit asks for many times.
_CHARTS: "weakref.WeakKeyDictionary[Mesh, Chart]" = weakref.WeakKeyDictionary()


class Mesh(Module):
    """Simplices that meet facet to facet, in any dimension. They need not fill a convex set.

    Edges in the plane or in space are a network, and triangles in space are a surface. Those may
    have junctions, and their vertices that coincide count as one, as do simplices that do.
    Integrals and densities there are per unit of length or area, and a point within 5% of the
    mesh's diameter from it stands for the nearest point on it.

    To move the vertices, build a new mesh. That works under `jit` and `grad` too, where
    the geometry cannot be validated. An optimizer's updates leave a mesh as it is.

    ψ is the function that is linear on each simplex, with given `values` at the vertices. Leading
    axes of the values are a batch, which broadcasts against points and boxes.

    It refuses flat simplices, folds and over-shared facets, but does not find hanging nodes, or
    overlaps between simplices that share no facet. Edges that cross without a shared vertex do not
    meet. Derivatives in the vertices are exact to second order, and a periodic mesh's vertices
    cannot be traced.

    Args:
        vertices: One point in each row. In one dimension a flat array works too.
        simplices: The vertex indices of each simplex, in either orientation: d + 1 of them, or 2
            for a network, or 3 for a surface.
        periodic: Whether each axis, or every axis, wraps around. Its period is the mesh's
            extent, and the vertices on its two faces must match.
        dtype: The dtype to compute in. By default, the one that JAX gives the vertices.

    Attributes:
        simplices: The vertex indices of each simplex.
        space: The names, units of time and CRS of its coordinates, if it was made from data that
            had any. Points are read by them.
        kind: "flat", "polygon", "sphere", or "embedded" for a network or a surface.

    Examples:
        >>> mesh = Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])
        >>> print(f"{mesh.integrate_exp([0, 0, 0, 0]):.3f}")
        1.000
    """

    simplices: Int[Array, "simplices corners"]
    _topology: Topology
    _shape: Sealed[Shape]
    _handle: Float[Array, "vertices d"]  # zeros, which carry derivatives in the vertices
    space: Space = eqx.field(static=True)
    kind: str = eqx.field(static=True)

    def __init__(
        self,
        vertices: Float[ArrayLike, "vertices d"],
        simplices: Int[ArrayLike, "simplices corners"],
        *,
        periodic: bool | Sequence[bool] = False,
        dtype: DTypeLike | None = None,
    ) -> None:
        vars(self).update(_fields("flat", vertices, simplices, periodic, dtype))

    @classmethod
    def delaunay(cls, points: Float[ArrayLike, "n d"]) -> "Mesh":
        """The Delaunay triangulation of the whitened points, which fills their convex hull.

        The vertices are the points in their order, less any repeats.

        Returns:
            A `Mesh`.
        """
        numbers, space = Space().adopt(points)
        table = np.asarray(as_table(numbers, "points"))
        checks.check_points(table, "points")
        distinct = table[np.sort(np.unique(table, axis=0, return_index=True)[1])]
        return in_space(cls(distinct, triangulate.delaunay(distinct.astype(float))), space)

    @classmethod
    def grid(
        cls,
        lower: Float[ArrayLike, " d"],
        upper: Float[ArrayLike, " d"],
        shape: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> "Mesh":
        """A box with `shape` evenly spaced vertices per axis, numbered in C order.

        Returns:
            A `Mesh`.
        """
        box = Box.of(lower, upper, shape)
        check_memory(box.simplex_count, len(box.shape))
        return cls(*box.triangulated(), periodic=periodic)

    @classmethod
    def polygon(cls, polygon: Any) -> "Mesh":
        """An even mesh of a polygon, with at least 2,000 triangles, and more along a fine outline.

        No angle is under 25°, but where the outline forces one. It needs the `spatial` extra.

        Args:
            polygon: A shapely `Polygon` or `MultiPolygon`, anything with `__geo_interface__`, or a
                row of a GeoDataFrame. It may have holes, and up to 50,000 vertices. They all stay
                in the mesh, so simplify a finer outline first.

        Returns:
            A `Mesh`.
        """
        return of_polygon(polygon, _POLYGON_ANGLE, _POLYGON_TRIANGLES)

    @classmethod
    def sphere(cls, halvings: int = 4) -> "Mesh":
        """An even mesh of the sphere: an icosahedron whose edges are halved so many times.

        Its points are longitudes and latitudes in degrees, and its areas are in steradians. There ψ
        is linear on each flat face, plus 3 log r, where r is the face's distance from the centre
        in that direction. That term is zero at the vertices, and above −0.004 by default.

        Returns:
            A `Mesh`.
        """
        check_count(halvings, "halvings", 0)
        check_memory(20 * 4.0 ** min(halvings, 100), 2)
        return of_kind("sphere", *sphere.subdivided_icosahedron(halvings))

    @classmethod
    def from_meshio(cls, mesh: Any) -> "Mesh":
        """The lines, triangles or tetrahedra of a `meshio.Mesh`, whichever are of most dimensions.

        The vertices keep their order. Last coordinates that are zero in every cell are dropped.

        Returns:
            A `Mesh`.
        """
        return cls(*exchange.from_meshio(mesh))

    def to_meshio(self) -> Any:
        """A `meshio.Mesh`, with three coordinates for each point. It needs the `spatial` extra.

        It does not record periodic axes, and the sphere becomes a surface through unit vectors.
        """
        return exchange.to_meshio(self.chart.vertices(), np.asarray(self.simplices))

    def submesh(self, keep: Bool[ArrayLike, " simplices"] | Int[ArrayLike, " kept"]) -> "Mesh":
        """The simplices picked by a mask or by indices, and the vertices that they use.

        Returns:
            A new `Mesh`, whose vertices are numbered afresh.
        """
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
        vertices = self.chart.vertices()
        # An axis stays periodic only while the submesh still spans it.
        spans = np.ptp(vertices[used], axis=0) == np.ptp(vertices, axis=0)
        periodic = spans & self.chart.topology.periodic
        part = of_kind(self.kind, vertices[used], simplices, periodic, self.dtype)
        return in_space(part, self.space)

    def refine(self) -> "Mesh":
        """Halve every edge, which cuts a k-simplex into 2^k. The old vertices come first.

        Returns:
            A new `Mesh` of the same region.
        """
        dim = self.chart.dim
        check_memory(len(self.simplices) * 2**dim, dim)
        vertices = self.chart.vertices()
        order = np.asarray(self._topology.twins)
        edges, simplices = triangulate.subdivide(np.asarray(self.simplices), order)
        vertices = np.concatenate([vertices, self.chart.midpoints(vertices[edges])])
        return rebuilt(self, vertices, simplices, self.dtype)

    @property
    def vertices(self) -> Float[Array, "vertices d"]:
        """One point in each row. In a gradient with respect to a mesh, the gradient in them.

        On the sphere they are longitudes and latitudes.
        """
        if self.kind == "sphere":
            degrees = sphere.degrees_of(stop_gradient(self.chart.vertices()))
            return degrees if is_traced(degrees) else to_device(degrees, self.dtype)
        words = self._shape.words.vertices
        if not isinstance(words, Array | np.ndarray) or words.dtype != np.uint16:
            return jax.tree.map(lambda gradient: gradient / _HANDLE_UNIT, self._handle)
        vertices: AnyArray = Sealed(words, self.dtype).open()
        if is_traced(self._handle):
            return self._motion() + vertices
        return to_device(vertices, self.dtype)

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return 2 if self.kind == "sphere" else len(self._topology.periodic)

    @property
    def dtype(self) -> np.dtype:
        """The dtype in which the mesh computes."""
        return self._shape.dtype

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis wraps around."""
        return self._topology.periodic[: self.dim]

    @property
    def pieces(self) -> Int[Array, " simplices"]:
        """For each simplex, the number of the connected piece that it is in, counting from 0."""
        return to_device(self._topology.pieces, self.dtype)

    @property
    def chart(self) -> Chart:
        """The frame, facets and locator, for code that builds on a mesh."""
        if (known := _CHARTS.get(self)) is not None:
            return known
        self._check_is_whole()
        parts = self.simplices, self._topology, self._shape.open()
        simplices, topology, shape = jax.tree.map(namespace(self).asarray, parts)
        if is_traced(self):
            return _KINDS[self.kind](simplices, topology, shape, self._motion())
        return _CHARTS.setdefault(self, _KINDS[self.kind](simplices, topology, shape, None))

    @property
    def volumes(self) -> Float[Array, " simplices"]:
        """The length, area or volume of each simplex."""
        return _volumes(self)

    def locate(self, x: Float[ArrayLike, "*batch d"]) -> Location:
        """The simplex of each point (−1 outside), and its barycentric coordinates there.

        Returns:
            A `Location`, which unpacks as `(simplex, barycentric)`.
        """
        query = query_of(self, x)
        return _locate(self, query, axes=query.slack.ndim)

    def interpolate(
        self, values: Float[ArrayLike, "*batch vertices"], x: Float[ArrayLike, "... d"] | Location
    ) -> Float[Array, "..."]:
        """ψ(x), which is NaN outside. For points that a model reuses, pass `locate(x)`.

        Returns:
            One value for each point. A batch of values broadcasts against the points.
        """
        return evaluate(self, as_vertex_values(self, values), x, outside=np.nan)

    def integrate_exp(
        self, values: Float[ArrayLike, "*batch vertices"], *, lower: Any = None, upper: Any = None
    ) -> Float[Array, "..."]:
        """∫ exp ψ: the sum over simplices of d! · volume · J(ψ at its corners).

        Args:
            values: ψ at the vertices.
            lower: To integrate over boxes, their least corners, as for `Density.probability`.
            upper: Their greatest corners. On a line each limit costs one lookup, and if ψ is a log
                hazard, this gives the cumulative hazard.

        Returns:
            One integral for each vector of values and each box, whose batch shapes broadcast.

        Examples:
            >>> print(f"{Mesh.grid(0, 4, 3).integrate_exp([0, 0, 0], lower=1, upper=2.5):.2f}")
            1.50
        """
        heights = as_vertex_values(self, values)
        if lower is None and upper is None:
            return _integrate_exp(self, heights)
        require_cartesian(self, "The integral over a box")
        return boxes.integrate_exp(self, heights, lower, upper)

    def log_integrate_exp(
        self, values: Float[ArrayLike, "*batch vertices"]
    ) -> Float[Array, "*batch"]:
        """log ∫ exp ψ, which stays finite where the integral overflows or underflows."""
        return _log_integrate_exp(self, as_vertex_values(self, values))

    def roughness(self, values: Float[ArrayLike, "*batch vertices"]) -> Float[Array, "*batch"]:
        """The curvature penalty: ½ Σ (jump in slope · area)² / volume, over the interior facets.

        The volume is that of a facet's two simplices. It is zero where ψ is affine, and on an even
        line it tends to ¼ ∫ ψ″². It is in the mesh's own units, so scale the axes alike: `fit`
        takes it after whitening the data. On a periodic mesh it reads the lower side of each seam,
        as a `Density` does. On a network or a surface, each hinge is first unfolded. Where m
        simplices meet, each pair of them is a hinge with 1 / (m − 1) of the weight.

        Returns:
            One number for each vector of values.

        Examples:
            >>> print(f"{Mesh.grid(0, 2, 3).roughness([0, 1, 0]):.2f}")
            1.00
        """
        return _roughness(self, as_vertex_values(self, values))

    def __repr__(self) -> str:
        if getattr(self._handle, "ndim", 0) < 2 or getattr(self.simplices, "ndim", 0) < 2:
            return "Mesh(...)"
        sizes = f"vertices={self._handle.shape[-2]}, simplices={self.simplices.shape[-2]}"
        wraps = f", periodic={self.periodic}" if any(self.periodic) else ""
        labels = {"flat": f"dim={self.dim}", "embedded": f"{measure_of(self)}, dim={self.dim}"}
        return f"Mesh({labels.get(self.kind, self.kind)}, {sizes}{wraps})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Without x64, unpickling rounds JAX's float64 arrays, and so it must round a mesh."""
        vars(self).update(state)
        usable = jax.dtypes.canonicalize_dtype(self.dtype)
        if usable != self.dtype and self.simplices.ndim == 2:
            rounded = rebuilt(self, self.chart.vertices(), self.simplices, usable)
            vars(self).update(vars(rounded))
            del _CHARTS[self]

    def _check_is_whole(self) -> None:
        if self.simplices.ndim != 2:
            raise ValueError(
                "This is a stack of meshes, as vmap makes of one that is traced. Use jax.vmap to "
                "ask each member, or close over the mesh so that the batch shares it."
            )
        if self.simplices.dtype.kind != "i":
            raise ValueError(
                "Arithmetic has turned this mesh's indices into floats. Average only a model's "
                "float leaves, or hold a Density, whose mesh is not among its leaves."
            )
        if is_traced(self) and jax.dtypes.canonicalize_dtype(self.dtype) != self.dtype:
            raise ValueError(
                "This mesh was built in float64. Enable jax_enable_x64 here too, or build it again."
            )

    def _motion(self) -> Float[Array, "vertices d"]:
        return _HANDLE_UNIT * (self._handle - lax.stop_gradient(self._handle))


def _fields(kind: str, vertices: Any, simplices: Any, periodic: Any, dtype: Any) -> dict[str, Any]:
    if is_traced(simplices):
        raise TypeError(
            "simplices cannot be traced. Close over them as a NumPy array, or build the "
            "mesh outside jit and pass the mesh in."
        )
    indices = np.asarray(simplices)
    points = as_table(vertices, "vertices", indices.shape)
    build = build_traced if is_traced(points) else build_and_check
    checks.check_indices(indices, *points.shape)
    check_memory(len(indices), points.shape[1])
    points = namespace(points).asarray(points)
    indices = without_doubles(points, indices.astype(int))
    if kind == "sphere":
        build = build_spherical
    elif kind != "polygon":
        kind = "embedded" if checks.is_embedded(points.shape, indices.shape) else "flat"
    flags = seams.as_flags(periodic, points.shape[1])
    precision = working_dtype(points if dtype is None else np.zeros(0, dtype))
    topology, shape = build(points, indices, flags, precision)
    # The derived arrays are mostly read by NumPy, so they stay as they are.
    topology, sealed = cast((topology, Sealed.of(cast(shape, precision), precision)), precision)
    handle = (points - stop_gradient(points)) / _HANDLE_UNIT
    indices, handle = to_device((indices, handle), precision)
    derived = {"_topology": topology, "_shape": sealed, "_handle": handle}
    return {"simplices": indices, "space": Space(), "kind": kind, **derived}


def of_kind(
    kind: str, vertices: Any, simplices: Any, periodic: Any = False, dtype: DTypeLike | None = None
) -> Mesh:
    """The vertices are as its chart has them: on the sphere, unit vectors."""
    if kind not in _KINDS:
        raise ValueError("its domain is unknown")
    return with_fields(object.__new__(Mesh), **_fields(kind, vertices, simplices, periodic, dtype))


def of_polygon(
    source: Any, least_angle: float, least_triangles: int, dtype: DTypeLike | None = None
) -> Mesh:
    from jaxj.geometry import polygons  # which needs the spatial extra

    maps.check_projected(source, "The polygon")
    triangles = polygons.triangulate(polygons.as_polygon(source), least_angle, least_triangles)
    return in_space(of_kind("polygon", *triangles, dtype=dtype), Space(crs=maps.crs_of(source)))


def rebuilt(mesh: Mesh, vertices: Any, simplices: Any, dtype: DTypeLike) -> Mesh:
    """A mesh of the same kind. The vertices are as its chart has them."""
    periodic = mesh.chart.topology.periodic
    return in_space(of_kind(mesh.kind, vertices, simplices, periodic, dtype), mesh.space)


def in_double_precision(mesh: Mesh) -> Mesh:
    """The same concrete mesh in float64, with all the digits that NumPy reads. It needs x64."""
    chart, double = mesh.chart, np.dtype(float)
    vertices, local = chart.vertices(), chart.local()
    measures = chart.shape.measures and Measures.of(local[chart.simplices])
    shape = Shape(vertices, 0 * vertices, chart.frame, local, measures, chart.shape.tree)
    sealed = Sealed.of(cast(shape, double), double)
    return with_fields(mesh, _shape=sealed, _handle=to_device(0 * vertices, double))


def in_space(mesh: Mesh, space: Space) -> Mesh:
    """The same mesh, with these names for its coordinates."""
    return mesh if mesh.space == space else with_fields(mesh, space=space)


def query_of(mesh: Mesh, x: ArrayLike) -> Query:
    """A user's points."""
    return mesh.chart.checked_query(mesh.space.read(x, mesh.dim))


def as_vertex_values(mesh: Mesh, values: ArrayLike) -> Float[Array, "*batch vertices"]:
    array = as_real(values, "values")
    count = len(mesh.chart.topology.twins)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"values must have one entry per vertex, shape (..., {count}), but has shape "
            f"{array.shape}. Put the vertices on the last axis."
        )
    return to_device(array, working_dtype(array))


def evaluate(
    mesh: Mesh, values: Float[Array, "*batch vertices"], x: ArrayLike | Location, outside: float
) -> Float[Array, "..."]:
    """ψ at points or at a `Location`."""
    if isinstance(x, Location):
        check_location(mesh, x)
        return _values_at(mesh, values, x, axes=x.simplex.ndim, outside=outside)
    query = query_of(mesh, x)
    return _interpolate(mesh, values, query, axes=query.slack.ndim, outside=outside)


def check_location(mesh: Mesh, location: Location) -> None:
    """It cannot be told from that of another mesh unless it does not fit."""
    simplex, barycentric = location
    fits = barycentric.shape == (*simplex.shape, mesh.simplices.shape[-1])
    if not fits or (suits_numpy(simplex) and (np.asarray(simplex) >= len(mesh.simplices)).any()):
        raise ValueError("This location is not on this mesh. Get it from this mesh's locate.")


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jaxj.Mesh, not {type(mesh).__name__}. Pass other arguments by name, "
            "such as domain= for a polygon."
        )


def same_mesh(first: Mesh, second: Mesh) -> bool:
    """Traced meshes can be compared only by shape."""
    a, b = first.chart, second.chart
    pairs = (a.vertices(), b.vertices()), (a.simplices, b.simplices)
    if (first.periodic, first.kind) != (second.periodic, second.kind):
        return False
    if is_traced(pairs):
        return all(left.shape == right.shape for left, right in pairs)
    return all(np.array_equal(left, right) for left, right in pairs)


def _method(name: str) -> Callable[..., Any]:
    """That of whichever kind of chart it is called with."""
    return lambda chart, *arrays, **static: getattr(chart, name)(*arrays, **static)


@on_rows
def _locate(chart: Chart, query: Query) -> Located:
    return Located.of(chart.locate(query), chart.offsets_of(query.points))


_volumes = on_mesh(_method("volumes"))
_interpolate = on_rows(_method("interpolate"), takes_batches=True)
_values_at = on_rows(_method("values_at"), takes_batches=True)
_integrate_exp = on_mesh(integrals.integrate_exp, takes_batches=True)
_log_integrate_exp = on_mesh(integrals.log_integrate_exp, takes_batches=True)
_roughness = on_mesh(hinges.roughness, takes_batches=True)
