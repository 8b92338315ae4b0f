"""The unit sphere: its coordinates, and the triangles that a polyhedron's faces cast on it."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull

from jaxj.backend.arrays import AnyArray, dot, library_of, namespace
from jaxj.geometry.triangulate import subdivide

Triangles = Float[AnyArray, "n 3 3"]

MAX_LATITUDE = 90.0001  # a pole that was computed in float32 may be a little past 90
_MARGIN = 1e-9  # degrees, for the rounding of a longitude


def directions(degrees: Float[AnyArray, "... 2"]) -> Float[Any, "... 3"]:
    """The unit vectors at these longitudes and latitudes."""
    xp = library_of(degrees)
    with np.errstate(invalid="ignore"):
        longitude, latitude = xp.radians(degrees[..., 0]), xp.radians(degrees[..., 1])
        radius = xp.cos(latitude)
        columns = [radius * xp.cos(longitude), radius * xp.sin(longitude), xp.sin(latitude)]
    return xp.stack(columns, -1)


def degrees_of(points: Float[AnyArray, "... 3"]) -> Float[Any, "... 2"]:
    """The longitudes, from −180 to 180, and the latitudes of some points of any length."""
    xp = library_of(points)
    x, y, z = xp.moveaxis(points, -1, 0)
    longitude = xp.degrees(xp.arctan2(y, x)).clip(-180, 180)
    latitude = xp.degrees(xp.arctan2(z, xp.hypot(x, y))).clip(-90, 90)
    return xp.stack([longitude, latitude], -1)


def normalized(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def icosahedron() -> tuple[Float[np.ndarray, "12 3"], Int[np.ndarray, "20 3"]]:
    """Its vertices and faces. Reversing any axis leaves it as it is."""
    golden = (1 + 5**0.5) / 2
    rectangle = np.array(list(itertools.product([0], [-1, 1], [-golden, golden])))
    vertices = normalized(np.vstack([np.roll(rectangle, shift, 1) for shift in range(3)]))
    return vertices, np.unique(np.sort(ConvexHull(vertices).simplices, 1), axis=0)


def determinants(triangles: Triangles) -> Float[Any, " n"]:
    """Of the three corners, taken from the edges so that a small triangle keeps its digits."""
    edges = triangles[:, 1:] - triangles[:, :1]
    return dot(triangles[:, 0], namespace(triangles).cross(edges[:, 0], edges[:, 1]))


def solid_angles(triangles: Triangles) -> Float[Any, " n"]:
    """By the formula of Van Oosterom and Strackee (1983)."""
    xp = namespace(triangles)
    cosines = dot(triangles, xp.roll(triangles, 1, 1)).sum(1)
    return 2 * xp.arctan2(abs(determinants(triangles)), 1 + cosines)


def side_normals(triangles: Triangles) -> Triangles:
    """To the great circle opposite each corner. They point inward, and their products with a
    direction are in proportion to the barycentric coordinates of where its ray meets the face."""
    xp = namespace(triangles)
    starts = xp.roll(triangles, -1, 1)
    normals = xp.cross(starts, xp.roll(starts, -1, 1) - starts)
    return normals * xp.sign(determinants(triangles))[:, None, None]


def squared_chords(triangles: Float[AnyArray, "... 3 3"]) -> Float[Any, "... 3"]:
    """From each corner to the one before it."""
    steps = triangles - namespace(triangles).roll(triangles, 1, -2)
    return dot(steps, steps)


def log_jacobians(chords: Float[AnyArray, "... 3"], products: Float[AnyArray, "... 3"]) -> Any:
    """3 log r, at the point of a face that is r from the centre. `products` are those of each
    barycentric coordinate with the one before it, and `chords` are the `squared_chords`."""
    return 1.5 * namespace(chords, products).log1p(-dot(chords, products))


def subdivided_icosahedron(
    halvings: int,
) -> tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "triangles 3"]]:
    vertices, triangles = icosahedron()
    for _ in range(halvings):
        edges, triangles = subdivide(triangles, np.arange(len(vertices)))
        vertices = np.vstack([vertices, normalized(vertices[edges].mean(1))])
    return vertices, triangles


def extents(triangles: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, "2 2 n"]:
    """Longitudes and latitudes that are just below all of each triangle, and others above it.

    The least longitude is within ±180. A triangle that holds a pole has a whole turn.
    """
    longitudes = degrees_of(triangles)[..., 0]
    turns = (longitudes - longitudes[:, :1] + 180) % 360 - 180
    spans = np.ptp(turns, axis=1) + 2 * _MARGIN
    west = (longitudes[:, 0] + turns.min(1) - _MARGIN + 180) % 360 - 180
    # The sides bulge toward a pole, by no more than the face sinks below the sphere.
    sunk = (1 - squared_chords(triangles).max(1, keepdims=True) / 3) ** 0.5
    heights = np.hstack([triangles[..., 2], triangles[..., 2] / sunk]).clip(-1, 1)
    latitudes = np.degrees(np.arcsin(heights))
    east = west + np.where(spans < 180, spans, 360)
    return np.array([[west, latitudes.min(1)], [east, latitudes.max(1)]])


def meridians(longitudes: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """The eastward normals to their planes."""
    return directions(np.column_stack([longitudes + 90, 0 * longitudes]))


def parallels(
    latitudes: Float[np.ndarray, " n"], west: Float[np.ndarray, " n"], east: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n 3"]:
    """The northward normals to the great circles that have the same mean height between these
    longitudes, in a central projection onto a cylinder."""
    normals = directions(np.column_stack([(west + east) / 2, latitudes + 90]))
    normals[:, 2] *= np.sinc((east - west) / 360)
    return normals
