"""Reading shapely's points, alone or in a table of GeoPandas, without importing either."""

import sys
from typing import Any

import numpy as np

_POINT = 0  # shapely's code


def holds_geometries(x: Any) -> bool:
    return _geometries(x) is not None


def coordinates(x: Any) -> Any:
    """Of the points that x holds, or else x itself. A missing or empty point is NaN.

    Heights that are all zero are dropped, since some formats give every point one.
    """
    points = _geometries(x)
    if points is None:
        return x
    shapely = sys.modules["shapely"]
    if (is_other := shapely.get_type_id(points) > _POINT).any():
        raise TypeError(
            f"x must hold points, but it has a {points[is_other][0].geom_type}. Take one point for "
            "each row, such as its centroid, or explode a MultiPoint."
        )
    is_present = shapely.get_num_coordinates(points) == 1
    table = np.full((*points.shape, 3), np.nan)
    table[is_present] = shapely.get_coordinates(points[is_present], include_z=True)
    return table if np.nan_to_num(table[..., 2]).any() else table[..., :2]


def _geometries(x: Any) -> np.ndarray | None:
    shapely = sys.modules.get("shapely")
    if shapely is None:
        return None
    if isinstance(x, shapely.MultiPoint):
        return shapely.get_parts(x)
    if hasattr(type(x), "geometry") and hasattr(x, "crs"):
        x = x.geometry
    if isinstance(x, list | tuple):
        is_plausible = any(isinstance(entry, shapely.Geometry) for entry in [*x[:1], *x[-1:]])
    else:
        is_plausible = getattr(getattr(x, "dtype", None), "kind", None) == "O"
    if not (is_plausible or isinstance(x, shapely.Geometry)):
        return None
    array = np.asarray(x, object)
    is_geometry = shapely.is_geometry(array)
    return array if is_geometry.any() and (is_geometry | shapely.is_missing(array)).all() else None
