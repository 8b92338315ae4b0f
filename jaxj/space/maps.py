"""The coordinate reference system of GeoPandas' points and polygons."""

from typing import Any

import numpy as np

from jaxj._geodata import holds_geometries

DEGREES = "EPSG:4326"
_MOST_DISTORTION = 1.05  # in area, across the data. A city passes, and most countries do not


def crs_of(x: Any) -> str | None:
    """As text that pyproj reads back, such as "EPSG:32632"."""
    crs = getattr(x, "crs", None) if hasattr(type(x), "to_crs") else None
    return None if crs is None else crs.to_string()


def in_crs(crs: str | None, x: Any) -> Any:
    """Points that say where they are, in this system."""
    if crs is None or getattr(x, "crs", None) is None or not holds_geometries(x):
        return x
    return x if x.crs == crs else x.to_crs(crs)


def check_projected(x: Any, name: str) -> None:
    """Refuse longitudes and latitudes over so wide a band that equal degrees are unequal areas."""
    if crs_of(x) is None or not x.crs.is_geographic:
        return
    _, south, _, north = x.total_bounds
    widths = np.cos(np.radians([south, north, np.clip(0, south, north)]))
    if widths.max() > _MOST_DISTORTION * widths.min():
        raise ValueError(
            f"{name} is in longitude and latitude ({crs_of(x)}), from {south:.3g}° to "
            f"{north:.3g}°, where equal degrees are far from equal areas. Project it to an "
            'equal-area system, as by to_crs("EPSG:6933"), or fit points with domain="sphere".'
        )
