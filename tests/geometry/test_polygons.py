"""Meshes of polygons, against shapely's areas and predicates."""

import geopandas
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import Mesh
from jaxj.geometry.splitting import LongestEdge
from tests.meshes import arrays

LAKE = shapely.Point(0, 0).buffer(1) - shapely.box(-0.2, -0.1, 0.5, 0.3)
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
SHAPES = {
    "a hole": LAKE,
    "islands": shapely.MultiPolygon([LAKE, shapely.box(0, 0, 0.1, 0.1), shapely.box(2, 0, 3, 1)]),
    "repeats": shapely.Polygon([(0, 0), (0, 0), (1, 0), (1, 1e-13), (1, 1), (1, 1), (0, 1)]),
    "a hole that touches": shapely.Polygon(SQUARE, [[(0.5, 0), (0.7, 0.5), (0.3, 0.5)]]),
    "corners that touch": shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(1, 1, 2, 2)]),
    "a map": shapely.transform(LAKE, lambda x: 300 * x + [500_000, 5_700_000]),
    "a river": shapely.LineString([(0, 0), (1000, 300), (1500, -200)]).buffer(0.5),
    "a needle": shapely.Polygon([(0, 0), (1, 0), (1, 1), (0.5, 1e-4)]),
    "heights": shapely.force_3d(LAKE, 7),
}


def angles(vertices, triangles):
    corners = vertices[triangles] @ [1, 1j]
    turns = (np.roll(corners, 1, 1) - corners) / (np.roll(corners, -1, 1) - corners)
    return abs(np.angle(turns, deg=True))


@pytest.mark.parametrize("name", SHAPES)
def test_fills_the_polygon_and_no_more(x64, name, rng):
    polygon = SHAPES[name]
    mesh = Mesh.polygon(polygon)
    assert_allclose(mesh.volumes.sum(), polygon.area, rtol=1e-9)
    assert mesh.volumes.max() < polygon.area / 1900 and len(mesh.vertices) < 6000
    x = rng.uniform(*np.reshape(polygon.bounds, (2, 2)), (500, 2))
    assert_array_equal(mesh.locate(x).simplex >= 0, shapely.contains_xy(polygon, *x.T))
    shore = shapely.get_coordinates(shapely.segmentize(polygon, polygon.length / 200))
    assert (mesh.locate(shore).simplex >= 0).all()
    assert mesh.pieces.max() + 1 == shapely.get_num_geometries(polygon)
    if name != "a needle":
        assert angles(*arrays(mesh)).min() > 25 - 1e-6


def test_parts_that_touch_at_a_point_share_no_vertex():
    mesh = Mesh.polygon(SHAPES["corners that touch"])
    first, second = (np.asarray(mesh.simplices)[mesh.pieces == k] for k in (0, 1))
    assert len(np.intersect1d(first, second)) == 0


def test_takes_a_polygon_however_it_is_held():
    halves = [LAKE & shapely.box(-2, -2, 2, 0), LAKE & shapely.box(-2, 0, 2, 2)]
    table = geopandas.GeoDataFrame({"name": ["lake"]}, geometry=[LAKE])
    rows = table, table.iloc[0], table.rename_geometry("shore").iloc[0], table.geometry
    expected = arrays(Mesh.polygon(LAKE))[0]
    for source in *rows, LAKE.__geo_interface__, LAKE.reverse():
        assert_array_equal(arrays(Mesh.polygon(source))[0], expected)
    assert_array_equal(Mesh.polygon(geopandas.GeoSeries(halves)).pieces, 0)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"crosses itself.*0.5 0.5.*make_valid"),
        (shapely.Polygon([(0, 0), (1, 1), (2, 2)]), "not valid"),
        (shapely.Polygon(), "empty"),
        (geopandas.GeoSeries([]), "empty"),
        (shapely.Polygon([(0, 0), (1, 0), (np.inf, 1)]), "infinite"),
        (shapely.LineString(SQUARE), "LineString.*network"),
        (np.array(SQUARE), r"ndarray.*shapely.Polygon\(vertices\)"),
        (shapely.Point(0, 0).buffer(1, 13_000), r"52,000 vertices.*limit is 50,000.*simplify"),
    ],
)
def test_a_bad_polygon_names_its_cause(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Mesh.polygon(source)


def test_bisection_stays_conforming_and_keeps_its_angles_and_its_points(x64, rng):
    mesh = Mesh.polygon(LAKE)
    vertices, triangles = arrays(mesh)
    x = rng.normal([-0.5, 0], 0.02, (300, 2))
    grid = LongestEdge(vertices, triangles, np.arange(len(vertices)))
    grid.start_again(*map(np.asarray, mesh.locate(x)), np.ones(300))
    grid.refine(LongestEdge.moments_of_inertia, 0, len(vertices) + 500, np.inf)
    corners = grid.vertices[grid.simplices]
    assert grid.generations.max() > 6
    assert_allclose(np.einsum("ni,nij->nj", grid.barycentric, corners[grid.homes]), x)
    assert angles(grid.vertices, grid.simplices).min() > 12.5
    is_open = Mesh(grid.vertices, grid.simplices).chart.topology.neighbours < 0
    sides = np.linalg.norm(np.roll(corners, 1, 1) - np.roll(corners, -1, 1), axis=2)
    assert_allclose(sides[is_open].sum(), LAKE.length)


def test_a_hole_that_touches_a_slanted_edge(rng):
    for _ in range(20):
        (a, b), step = rng.integers(2, 6, 2), rng.integers(1, 3)
        touch = np.array([step * a, step * b])
        hole = [touch, touch + np.array([-1, 1]), touch + np.array([-0.5, 1.5])]
        polygon = shapely.Polygon([(0, 0), (3 * a, 3 * b), (-17, 24)], [hole])
        assert polygon.is_valid
        assert_allclose(Mesh.polygon(polygon).volumes.sum(), polygon.area, rtol=1e-5)
