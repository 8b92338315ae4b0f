"""The geometry of a polygon's mesh, whose two axes are in one unit and whose boundary is a wall."""

from jaxj.mesh.chart import Chart


class PolygonChart(Chart):
    __slots__ = ()
    is_intrinsic = True
    if_outside = (
        "x is outside the polygon in {}. Check that both are in the same coordinates, with x "
        "before y. Drop those rows, or take them in with polygon.buffer(distance)."
    )
