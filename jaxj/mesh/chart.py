"""The geometry of a mesh, as the layers above it compute with it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj._inputs import as_points
from jaxj.backend import loops
from jaxj.backend.arrays import (
    AnyArray,
    ArrayLike,
    add_up,
    by_columns,
    combine,
    dot,
    is_traced,
    library_of,
    matmul,
    namespace,
    pick,
    stop_gradient,
)
from jaxj.backend.sharding import over_rows
from jaxj.geometry import seams
from jaxj.geometry.facets import Stencils
from jaxj.geometry.frame import Frame, split_digits
from jaxj.geometry.point_search import Locator, Tree
from jaxj.geometry.simplices import barycentric_coordinates
from jaxj.mesh.location import Location
from jaxj.mesh.topology import Topology
from jaxj.statistics.ellipsoid import Ellipsoid


class Shape(NamedTuple):
    """All that is derived from the vertices once, when a mesh is built."""

    vertices: Float[Any, "vertices d"]
    residual: Float[Any, "vertices d"]  # what rounding the vertices lost
    frame: Frame
    local: Float[Any, "vertices d"]
    measures: Any  # `Measures`, unless the mesh is embedded
    tree: Tree


class Query(NamedTuple):
    """Points in the user's coordinates and in a mesh's, with how far rounding may have moved
    them."""

    points: Float[Any, "*batch d"]
    local: Float[Any, "*batch space"]
    slack: Float[Any, "*batch"]


class Chart(NamedTuple):
    """The maps between the user's coordinates, local ones, and each simplex's barycentric ones.

    For a concrete mesh it holds NumPy arrays, and computes in float64. For a traced one,
    `motion` is an array of zeros through which derivatives in the vertices reach what was derived
    from them. Those are exact to second order.

    This class serves a mesh that fills its space. Its subclasses serve networks, surfaces and the
    sphere.
    """

    simplices: Int[Any, "simplices corners"]
    topology: Topology
    shape: Shape
    motion: Float[Any, "vertices d"] | None

    @property
    def dim(self) -> int:
        """That of the simplices."""
        return self.simplices.shape[1] - 1

    @property
    def space_dim(self) -> int:
        """That of the local coordinates."""
        return self.shape.vertices.shape[1]

    @property
    def is_embedded(self) -> bool:
        return self.dim < self.space_dim

    @property
    def is_intrinsic(self) -> bool:
        """Whether its axes share one unit, and points are near each other only along the mesh."""
        return False

    @property
    def if_outside(self) -> str:
        """The error for data that cannot be located, with a slot for their rows."""
        return "x is outside the mesh in {}. Drop those rows, or use a mesh that holds them."

    @property
    def dtype(self) -> np.dtype:
        return self.shape.vertices.dtype

    @property
    def frame(self) -> Frame:
        return self.shape.frame

    def vertices(self) -> Float[Any, "vertices d"]:
        """In the user's coordinates: to every digit given, if the mesh is concrete."""
        if self.motion is None:
            return self.shape.vertices.astype(float) + self.shape.residual
        return self.shape.vertices + self.motion

    def local(self) -> Float[Any, "vertices d"]:
        """The vertices in local coordinates."""
        if self.motion is None:
            return self.frame.to_local(self.vertices())[0]
        return self.shape.local + matmul(self.motion, self.frame.whitening)

    def gradients(self) -> Float[Any, "simplices corners d"]:
        """The local gradient of each barycentric coordinate."""
        fixed = self.shape.measures.gradients()
        if self.motion is None:
            return fixed.astype(float)
        strain = self._strain(self.motion)
        return fixed - matmul(fixed, strain - matmul(strain, strain))

    def log_volumes(self) -> Float[Any, " simplices"]:
        fixed = self.shape.measures.log_volumes + self.frame.log_scale
        if self.motion is None:
            return fixed
        strain = self._strain(self.motion)
        identity = jnp.eye(self.dim, dtype=strain.dtype)
        return fixed + jnp.log(jnp.linalg.det(identity[None] + strain))

    def volumes(self) -> Float[Any, " simplices"]:
        return namespace(self).exp(self.log_volumes())

    def log_determinants(self) -> Float[Any, " simplices"]:
        """log |D_j|, where |D_j| is d! times the volume."""
        return self.log_volumes() + math.lgamma(self.dim + 1)

    def _strain(self, motion: Float[AnyArray, "vertices d"]) -> Float[Any, "simplices d d"]:
        moves = matmul(motion, self.frame.whitening)[self.simplices]
        return (moves[..., None] * self.shape.measures.gradients()[:, :, None]).sum(1)

    def sum_at_vertices(
        self, amounts: Float[AnyArray, "simplices corners"]
    ) -> Float[Any, " vertices"]:
        """For each vertex, the sum of the amounts at the corners that are that vertex."""
        return add_up(amounts, self.simplices, len(self.shape.vertices))

    def sum_at_twins(
        self, amounts: Float[AnyArray, "simplices corners"]
    ) -> Float[Any, " vertices"]:
        """The same, with a vertex on a periodic seam handing its sum to its twin."""
        return add_up(amounts, self.topology.twins[self.simplices], len(self.shape.vertices))

    def stencils(self) -> Stencils:
        """The bend across each hinge, in terms of the vertices that stand for their twins."""
        local = self.local()
        gradients, shifts = self._unfolding(local)
        stencils = Stencils.of(local, self.simplices, gradients, self.topology.hinges, shifts)
        return Stencils(
            by_columns(self.topology.twins[stencils.vertices]), by_columns(stencils.weights)
        )

    def _unfolding(self, local: Float[AnyArray, "vertices d"]) -> tuple[Any, Any]:
        """The gradients and the shifts for `Stencils.of`."""
        hinges = self.topology.hinges
        shifts: Any = 0
        if any(self.topology.periodic):
            # Seen from its two simplices, a facet on a seam lies a whole period apart.
            corners = local[self.simplices]
            facet_sums = (corners.sum(1, keepdims=True) - corners).reshape(-1, self.dim)
            shifts = (facet_sums[hinges[:, 0]] - facet_sums[hinges[:, 1]]) / self.dim
        return self.shape.measures.gradients(), shifts

    def hinge_shares(self) -> Any:
        """Of a penalty's weight. Where m simplices meet, each pair has 1 / (m − 1) of it."""
        return 1.0

    def stretches(self) -> Any:
        """How many parts it has, where a network's run between its junctions and ends."""
        return 1

    def free_slopes(self) -> int:
        """How many independent functions bend no hinge, beside each piece's constant."""
        return self.topology.piece_count * self.topology.periodic.count(False)

    def sum_in_pieces(self, amounts: Float[AnyArray, " simplices"]) -> Float[Any, " pieces"]:
        return add_up(amounts, self.topology.pieces, self.topology.piece_count)

    def mean_log_jacobian(self, moments: Float[AnyArray, "simplices corners corners"]) -> Any:
        """The mean of what `values_at` adds to a linear function, given barycentric moments."""
        return 0.0

    def to_columns(self) -> Float[Any, "d d"]:
        """From local coordinates to the user's columns, each in units that cannot overflow."""
        return self.frame.colouring / abs(self.frame.colouring).max(0, keepdims=True)

    def to_scores(self, ellipsoid: Ellipsoid) -> Float[Any, "d d"]:
        """From the whitened coordinates of a local ellipsoid to each column's standard score."""
        in_columns = ellipsoid._replace(colouring=matmul(ellipsoid.colouring, self.to_columns()))
        return in_columns.colouring / in_columns.deviations[None]

    def offsets(self, t: Float[AnyArray, "..."], axis: int) -> Float[Any, "..."]:
        """Coordinates along one axis, less the origin's, to their full precision."""
        if library_of(t, self.frame.origin) is np:
            return t.astype(float) - self.frame.origin[axis]
        with np.errstate(invalid="ignore", over="ignore"):
            high, low = split_digits(t, self.dtype)
        return (high - self.frame.origin[axis]) + jnp.where(jnp.isfinite(high), low, 0)

    def offsets_of(self, points: Float[AnyArray, "*batch d"]) -> Float[Any, "*batch d"]:
        """`offsets` along every axis."""
        columns = [self.offsets(points[..., axis], axis) for axis in range(points.shape[-1])]
        return library_of(*columns).stack(columns, -1)

    def vertex_offsets(self) -> Float[Any, "vertices d"]:
        """`offsets` of the vertices along every axis."""
        offsets = self.vertices() - self.frame.origin[None]
        return offsets if self.motion is None else offsets + self.shape.residual

    def lengths_of(self, widths: Float[AnyArray, "..."]) -> Float[Any, "..."]:
        """Steps in the user's coordinates, in the units of the vertices."""
        return widths

    def midpoints(self, ends: Float[np.ndarray, "edges 2 d"]) -> Float[np.ndarray, "edges d"]:
        """Where new vertices halve these edges."""
        return ends.mean(1)

    def as_users(self, vertices: Float[AnyArray, "... d"]) -> Float[Any, "..."]:
        """Vertices as the points that a user would write for them."""
        return vertices

    def points_at(self, location: Location) -> Float[Any, "n d"]:
        """The inverse of `locate`."""
        corners = self.local()[self.simplices[location.simplex]]
        return self.clip(self.frame.from_local(combine(location.barycentric, corners)))

    def clip(self, x: Float[AnyArray, "n d"]) -> Float[Any, "n d"]:
        """Undo any rounding that took points of the mesh out of its bounding box."""
        xp = namespace(x, self.shape.vertices)
        lower, upper = self.shape.vertices.min(0)[None], self.shape.vertices.max(0)[None]
        return xp.where(x < lower, lower, xp.where(x > upper, upper, x))

    def wrap(self, t: Float[AnyArray, "..."], axis: int) -> Float[Any, "..."]:
        """Coordinates along one axis, brought into its period if it has one."""
        if not self.topology.periodic[axis]:
            return t
        ends = stop_gradient(self.vertices()[:, axis])
        if is_traced(t):
            ends = ends.astype(t.dtype)
        return seams.wrap(t, ends.min(), ends.max())

    def query(self, x: ArrayLike) -> Query:
        """A user's points, made ready for `locate`: in float64, if they came from the host."""
        points = as_points(x, self.space_dim)
        if any(self.topology.periodic):
            columns = [self.wrap(points[..., axis], axis) for axis in range(self.dim)]
            points = library_of(*columns).stack(columns, -1)
        return Query(points, *self.frame.to_local(points))

    def checked_query(self, x: ArrayLike) -> Query:
        """The same, with an error for concrete points that no such mesh could hold."""
        return self.query(x)

    def locate(self, query: Query) -> Location:
        """The simplex and barycentric coordinates of a flat batch of points."""
        size = 2048 if is_traced(query) else 16384
        local = self.local()
        return loops.map_blocks(lambda block: self._locate_block(block, local), query, size)

    def _locate_block(self, query: Query, local: Float[AnyArray, "vertices d"]) -> Location:
        xp = namespace(query)
        points, z, slack = stop_gradient(query)
        in_box = self._in_box(points.astype(self.dtype))
        # A point outside the box is searched for at a vertex, where the search ends at once.
        anchor = stop_gradient(local)[self.simplices[0, 0]]
        z = xp.where(in_box[:, None], z, anchor[None])
        locator = Locator(self.shape.tree, self.shape.measures.planes, self.topology.neighbours)
        simplex = xp.where(in_box, locator.find(z, xp.where(in_box, slack, 0)), -1)

        inside = (simplex >= 0)[:, None]
        corners = local[self.simplices[simplex]]
        z = xp.where(inside, query.local, corners[:, 0])
        raw = barycentric_coordinates(z, corners, self.shape.measures.gradients(simplex))
        # Rounding is clipped from the values, and not from their derivatives.
        clipped = xp.maximum(stop_gradient(raw), 0)
        clipped = clipped / dot(clipped, xp.ones_like(clipped))[:, None]
        return Location(simplex, xp.where(inside, clipped + (raw - stop_gradient(raw)), 0))

    def _in_box(self, points: Float[AnyArray, "n d"]) -> Bool[Any, " n"]:
        """Tested in the user's coordinates, so that a bound at 0 is exact."""
        margin = 2 * float(np.finfo(self.dtype).eps)
        inside = True
        for column, ends in zip(points.T, self.shape.vertices.T, strict=True):
            lower, upper = ends.min(), ends.max()
            inside &= column >= lower - margin * abs(lower)
            inside &= column <= upper + margin * abs(upper)
        return inside

    def interpolate(
        self, values: Float[AnyArray, "*batch vertices"], query: Query, outside: float
    ) -> Float[Any, "..."]:
        """ψ at some points, and NaN where they are. `pick` says how a batch of ψ meets them."""
        xp = namespace(query)
        location = over_rows(self.locate, query, query.slack.ndim)
        result = self.values_at(values, location, outside)
        return xp.where(xp.isnan(query.points).any(-1), np.nan, result)

    def values_at(
        self, values: Float[AnyArray, "*batch vertices"], location: Location, outside: float
    ) -> Float[Any, "..."]:
        """ψ at points that have been located."""
        simplex, barycentric = location
        result = dot(barycentric.astype(values.dtype), pick(values, self.simplices[simplex]))
        return namespace(result).where(simplex >= 0, result, outside)
