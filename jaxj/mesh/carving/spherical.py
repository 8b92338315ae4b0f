"""Boxes of longitude and latitude on a mesh of the sphere.

A great circle cuts each face along a straight line, so meridians are exact. A parallel is followed
by short arcs of great circles. A slice is a density per radian, as the whole is per steradian.
"""

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import combine, dot, is_traced
from jaxj.geometry import sphere
from jaxj.mesh.carving.pieces import CLOSE_OVER, Corners, Ends, Side, between, joined, overlaps
from jaxj.mesh.chart import Chart
from jaxj.mesh.regions import Cover, Pieces

_LONGEST_ARC = 2.0  # degrees of longitude, over which it strays from the parallel by under 0.003°

Faces = Float[np.ndarray, "simplices 3 3"]


def cut(chart: Chart, lower: Corners, upper: Corners) -> tuple[Cover, list[Pieces]]:
    """The faces that the boxes hold whole, and their parts of the others."""
    if is_traced(chart, lower, upper):
        raise TypeError(f"On the sphere, boxes cannot be cut out while traced. {CLOSE_OVER}")
    faces = chart.local()[chart.simplices]
    least, most = sphere.extents(faces)
    boxes = _in_each_turn(lower, upper)
    cover, crossed = overlaps(chart, boxes, least, most, len(lower))

    west = np.maximum(boxes.low[crossed.region, 0], least[0, crossed.parent])
    east = np.minimum(boxes.high[crossed.region, 0], most[0, crossed.parent])
    counts = np.ceil((east - west) / _LONGEST_ARC).astype(int).clip(1)
    pair = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(pair)) - (counts.cumsum() - counts)[pair]
    west, east = (west[pair] + k * ((east - west) / counts)[pair] for k in (place, place + 1))
    box, parent, corners, sizes = (part[pair] for part in crossed)
    latitudes = (end[box, 1].clip(-90, 90) for end in (boxes.low, boxes.high))
    normals = (
        [sphere.meridians(west), sphere.meridians(east)],
        [sphere.parallels(each, west, east) for each in latitudes],
    )

    parts = [Pieces(np.arange(len(pair)), parent, corners, sizes)]  # each strip is a region here
    for (low, high), is_exact in zip(normals, boxes.is_exact[box].T, strict=True):
        sides, never = (_side(faces, low), _side(faces, high)), np.zeros_like(is_exact)
        parts = [each for part in parts for each in between(part, sides, is_exact, never)]
    parts = [part._replace(region=box[part.region]) for part in joined(parts)]
    return cover, [_per_radian(part, faces, boxes) for part in parts]


def _in_each_turn(lower: Corners, upper: Corners) -> Ends:
    """An open end stops at ±180°, and a box goes round at most once."""
    west = np.where(np.isinf(lower[:, 0]), -180, lower[:, 0])
    start = (west + 180) % 360 - 180
    spans = np.where(np.isinf(upper[:, 0]), 180 - start, upper[:, 0] - west).clip(0, 360)
    start = np.concatenate([start - 360, start, start + 360])
    low = np.column_stack([start, np.tile(lower[:, 1], 3)])
    high = np.column_stack([start + np.tile(spans, 3), np.tile(upper[:, 1], 3)])
    return Ends(low, high, np.tile(lower == upper, (3, 1)))


def _side(faces: Faces, normals: Float[np.ndarray, "strips 3"]) -> Side:
    return lambda pieces: dot(faces[pieces.parent], normals[pieces.region][:, None])


def _per_radian(pieces: Pieces, faces: Faces, boxes: Ends) -> Pieces:
    """A slice was cut per unit of distance from its plane. That grows with the angle as the
    distance from the centre does, or for a meridian that from the axis."""
    middles = combine(pieces.corners.mean(1), faces[pieces.parent])
    radii = np.linalg.norm([middles * [1, 1, 0], middles], axis=2).T
    return pieces._replace(
        sizes=pieces.sizes * np.where(boxes.is_exact[pieces.region], radii, 1).prod(1)
    )
