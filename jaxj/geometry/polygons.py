"""Reading a user's polygon, and its constrained Delaunay triangulation. Needs the spatial extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxj._extras import requires
from jaxj.geometry.facets import components, find_hinges

with requires("spatial", "A polygon"):
    import pythoncdt
    import shapely
    from shapely.geometry import shape

MAX_OUTLINE = 50_000  # its mesh then has about as many as a default mesh may

_SHORTEST_EDGE = (
    1e-5  # of the extent. Slivers between vertices that are closer are left as they are
)
_SAME_PLACE = 1e-9  # of the extent, within which a vertex repeats the one before it
_MOST_ADDED = 8  # times the vertices, which a long, thin corridor would exceed for its angles

Triangulation = tuple[Float[np.ndarray, "vertices 2"], Int[np.ndarray, "simplices 3"]]


def as_polygon(source: Any) -> shapely.Geometry:
    """A valid `Polygon` or `MultiPolygon`. Parts that overlap or share a border are joined."""
    parts = np.array(_parts(source), object)
    parts = parts[~shapely.is_empty(parts)]
    if len(parts) == 0:
        raise ValueError("The polygon is empty. Check the selection or overlay that made it.")
    if others := {part.geom_type for part in parts} - {"Polygon"}:
        raise TypeError(
            f"The domain must be a Polygon or a MultiPolygon, but it has a {min(others)}. For an "
            "outline use shapely.polygonize, and for a network pass mesh=Mesh(vertices, edges)."
        )
    rings = shapely.get_num_interior_rings(parts) + 1  # each ends on its first vertex again
    if (count := (shapely.get_num_coordinates(parts) - rings).sum()) > MAX_OUTLINE:
        raise ValueError(
            f"The polygon has {count:,} vertices, and the limit is {MAX_OUTLINE:,}. Simplify it: "
            "polygon.buffer(t).simplify(t) still holds every point, for a small distance t."
        )
    parts = shapely.force_2d(parts)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise ValueError("The polygon has a NaN or infinite vertex. Check its map projection.")
    for part in parts[~shapely.is_valid(parts)]:
        raise ValueError(
            f"The polygon is not valid: it crosses itself, or a ring is flat or out of place "
            f"({shapely.is_valid_reason(part)}). Repair it with "
            'shapely.make_valid(polygon, method="structure", keep_collapsed=False).'
        )
    whole = shapely.multipolygons(parts)
    return shapely.normalize(whole if whole.is_valid else shapely.union_all(parts))


def _parts(source: Any) -> list[shapely.Geometry]:
    """The single geometries in anything that holds some."""
    if isinstance(source, shapely.Geometry):
        members = getattr(source, "geoms", None)
        return [source] if members is None else [part for each in members for part in _parts(each)]
    if source is None:  # a feature with no geometry
        return []
    if not hasattr(source, "__geo_interface__") and hasattr(source, "iloc"):  # a table's row
        held = [entry for entry in source if isinstance(entry, shapely.Geometry)]
        source = getattr(source, "geometry", held[0] if held else source)
    record = getattr(source, "__geo_interface__", source)
    if not isinstance(record, Mapping) or "type" not in record:
        raise TypeError(
            "The domain must be a shapely Polygon or MultiPolygon, or have __geo_interface__, but "
            f"is of type {type(source).__name__}. From an outline, make shapely.Polygon(vertices)."
        )
    if record["type"] == "FeatureCollection":
        return [part for feature in record["features"] for part in _parts(feature)]
    return _parts(record["geometry"] if record["type"] == "Feature" else shape(record))


def triangulate(
    polygon: shapely.Geometry, least_angle: float, least_triangles: int = 0
) -> Triangulation:
    """By Ruppert's (1995) refinement. No triangle is larger than one of `least_triangles` equal
    ones, and no angle is under so many degrees, but near sharp corners.

    The polygon's own vertices keep every digit.
    """
    lower, upper = np.reshape(polygon.bounds, (2, 2))
    extent = (upper - lower).max()
    outline, edges = _outline(polygon, _SAME_PLACE * extent)
    edges = _noded(outline, edges, _SAME_PLACE * extent)
    mesher: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    mesher.insert_vertices((outline - lower) / extent)
    mesher.insert_edges(edges.astype(np.uint32))
    outside = mesher.collect_outer_triangles_and_holes()
    criteria = [(pythoncdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(least_angle))]
    if least_triangles:
        area = polygon.area / extent**2 / least_triangles
        criteria.insert(0, (pythoncdt.RefinementCriterion.LARGEST_AREA, area))
    for criterion, threshold in criteria:
        most = _MOST_ADDED * (len(outline) + least_triangles) + 1000
        mesher.refine_triangles(most, criterion, threshold, outside, _SHORTEST_EDGE)
    mesher.finalize_triangulation(outside)
    scaled = mesher.vertices_array()
    vertices = lower + extent * np.column_stack([scaled["x"], scaled["y"]])
    vertices[: len(outline)] = outline
    return _unpinched(vertices, mesher.triangles_array()["vertices"].astype(int))


def _outline(
    polygon: shapely.Geometry, tolerance: float
) -> tuple[Float[np.ndarray, "vertices 2"], Int[np.ndarray, "edges 2"]]:
    """The distinct vertices of all its rings, and the edges between them."""
    rings = shapely.get_rings(shapely.get_parts(polygon))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points = points + 0.0  # no negative zeros
    is_edge = ring[1:] == ring[:-1]
    is_repeat = is_edge & (np.linalg.norm(np.diff(points, axis=0), axis=1) <= tolerance)
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    edges = np.column_stack([place.ravel()[:-1], place.ravel()[1:]])
    merged = components(edges[is_repeat], len(first))
    kept = first[np.unique(merged, return_index=True)[1]]
    edges = merged[edges[is_edge]]
    return points[kept], edges[edges[:, 0] != edges[:, 1]]


def _noded(
    points: Float[np.ndarray, "vertices 2"], edges: Int[np.ndarray, "edges 2"], tolerance: float
) -> Int[np.ndarray, "more 2"]:
    """With each edge cut at any vertex that touches it, as a hole's may. Rounding would otherwise
    put that vertex to one side."""
    tree = shapely.STRtree(shapely.linestrings(points[edges]))
    vertex, edge = tree.query(shapely.points(points), "dwithin", tolerance)
    is_other = (edges[edge] != vertex[:, None]).all(1)
    vertex, edge = vertex[is_other], edge[is_other]
    parts = [np.delete(edges, edge, 0)]
    for touched in np.unique(edge):
        first, last = edges[touched]
        between = vertex[edge == touched]
        order = np.argsort(np.linalg.norm(points[between] - points[first], axis=1))
        path = np.concatenate([[first], between[order], [last]])
        parts.append(np.column_stack([path[:-1], path[1:]]))
    return np.concatenate(parts)


def _unpinched(vertices: Float[np.ndarray, "given 2"], triangles: np.ndarray) -> Triangulation:
    """Where the polygon touches itself at a point, each side gets a vertex of its own."""
    first, second = find_hinges(triangles).T
    # All the triangles turn one way, so two neighbours run along their edge in opposite ways.
    links = [
        np.column_stack([_turned(first, steps), _turned(second, 3 - steps)]) for steps in (1, 2)
    ]
    fans = components(np.vstack(links), triangles.size)
    corner = np.unique(fans, return_index=True)[1]
    return vertices[triangles.ravel()[corner]], fans.reshape(triangles.shape)


def _turned(corners: Int[np.ndarray, " n"], steps: int) -> Int[np.ndarray, " n"]:
    """The corner so many places further round each one's triangle."""
    return corners - corners % 3 + (corners + steps) % 3
