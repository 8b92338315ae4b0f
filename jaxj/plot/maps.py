"""Maps of a density on a polygon, the sphere, a surface or a network."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.projections.geo import GeoAxes
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from jaxj.density import Density
from jaxj.geometry import sphere
from jaxj.geometry.triangulate import subdivide
from jaxj.plot import labels
from jaxj.plot.layers import framed
from jaxj.plot.levels import Levels, triangles_of
from jaxj.plot.subject import Subject, scatter

_LEAST_PIECES = 8000  # of one colour each, into which edges and triangles in space are cut
_GRID_STEP = 2  # degrees between the points that fill a map of the sphere, beside the vertices
MESH_LINES: dict[str, Any] = {"color": "0.3", "linewidth": 0.3, "alpha": 0.6}
_BAR = {"shrink": 0.7}


def axes_for_map(ax: Axes | None, law: Density) -> Axes:
    is_solid = law.mesh.dim == 3
    if ax is None:
        projection = "3d" if is_solid else None
        _, ax = pyplot.subplots(layout="constrained", subplot_kw={"projection": projection})
    if is_solid != isinstance(ax, Axes3D):
        wanted = 'with projection="3d"' if is_solid else "that are flat"
        raise ValueError(f"This density needs axes {wanted}. Pass such axes, or none.")
    return ax


def draw_map(ax: Axes, subject: Subject, levels: Levels, mesh: bool, style: dict[str, Any]) -> None:
    if subject.density.mesh.kind == "sphere":
        _world(ax, subject, levels, mesh, style)
    elif subject.density.mesh.chart.is_embedded:
        _pieces(ax, subject, levels, mesh, style)
    else:
        _polygon(ax, subject, levels, mesh, style)
    labels.name_axes(ax, subject.density.space, subject.density.mesh.dim)


def _polygon(ax: Axes, subject: Subject, levels: Levels, mesh: bool, style: dict[str, Any]) -> None:
    law = subject.density
    chart = law.mesh.chart
    levels.add_bar(ax, levels.fill(ax, law, **style), **_BAR)
    if mesh:
        ax.triplot(triangles_of(law), **MESH_LINES)
    scatter(ax, subject.points, levels.layer.ink)
    shore = _sides(chart.simplices)[chart.topology.neighbours < 0]
    ax.add_collection(LineCollection(list(chart.vertices()[shore]), color="0.2", linewidth=0.8))
    ax.use_sticky_edges = False
    ax.margins(0.02)
    ax.set_aspect("equal")


def _sides(triangles: Int[np.ndarray, "n 3"]) -> Int[np.ndarray, "n 3 2"]:
    """The ends of the one opposite each corner."""
    return triangles[:, [[1, 2], [2, 0], [0, 1]]]


def _pieces(ax: Any, subject: Subject, levels: Levels, mesh: bool, style: dict[str, Any]) -> None:
    """A network or a surface, in small pieces that each have the colour of their centre."""
    chart = subject.density.mesh.chart
    vertices, simplices = chart.vertices(), chart.simplices
    lifted = np.column_stack([vertices, np.asarray(subject.density.values, float)])
    while len(simplices) < _LEAST_PIECES:
        edges, simplices = subdivide(simplices, np.arange(len(lifted)))
        lifted = np.vstack([lifted, lifted[edges].mean(1)])
    logs = lifted[simplices, -1].mean(1)
    order = logs.argsort()  # so that the densest streets lie on top
    corners = lifted[simplices[order], :-1]
    look = levels.colouring(below="0.88") | {"array": logs[order]}
    if chart.dim == 2:
        look |= {"linewidth": 0, "antialiased": False}
        ax.add_collection3d(drawn := Poly3DCollection(corners, **look | style))
    elif chart.space_dim == 3:
        ax.add_collection3d(drawn := Line3DCollection(corners, **look | {"linewidth": 3} | style))
    else:
        look |= {"linewidth": 3, "capstyle": "round", "zorder": 0.9}
        ax.add_collection(drawn := LineCollection(list(corners), **look | style))
    ends = np.array([vertices.min(0), vertices.max(0)])
    ends += 0.03 * np.ptp(ends, axis=0).max() * np.array([[-1], [1]])
    ax.set(**dict(zip(("xlim", "ylim", "zlim"), ends.T, strict=False)))
    ax.set_aspect("equal")
    levels.add_bar(ax, drawn, **_BAR)
    if mesh and chart.dim == 2:
        sides = vertices[_sides(chart.simplices).reshape(-1, 2)]
        ax.add_collection3d(Line3DCollection(sides, **MESH_LINES))
    elif mesh:
        ax.plot(*vertices.T, ".", color="0.3", markersize=2)
    scatter(ax, subject.points, levels.layer.ink)


def _world(ax: Axes, subject: Subject, levels: Levels, mesh: bool, style: dict[str, Any]) -> None:
    """By longitude and latitude, or in the projection of geographic axes, such as Mollweide's."""
    law = subject.density
    chart = law.mesh.chart
    is_projected = isinstance(ax, GeoAxes)
    vertices = sphere.degrees_of(chart.vertices())
    is_dense = np.asarray(law.values) >= levels.edges[0]
    near_dense = np.unique(chart.simplices[is_dense[chart.simplices].any(1)])
    shown = np.vstack([vertices[near_dense], subject.points])
    spans = [np.ptp(_east_of(west, shown)[:, 0]) for west in (-180, 0)]
    west = 0 if spans[1] < spans[0] / 2 and not is_projected else -180  # as around the Pacific
    if ax.has_data() and not is_projected:
        west = 0 if ax.dataLim.xmax > 180 else -180

    def placed(points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
        return np.radians(points) if is_projected else points

    ticks = np.arange(0, 360 + _GRID_STEP, _GRID_STEP)
    grid = np.stack(np.meshgrid(west + ticks, ticks[ticks <= 180] - 90), -1).reshape(-1, 2)
    points = np.unique(np.vstack([grid, _east_of(west, vertices)]), axis=0)
    logs = np.maximum(np.asarray(law.log_prob(points), float), np.min(law.values) - 1)
    x, y = placed(points).T
    shown = _east_of(west, shown)
    with framed(ax) as wanted:
        bands = ax.tricontourf(x, y, logs, levels=levels.edges, colors=levels.colours, **style)
        levels.add_bar(ax, bands, shrink=0.5)
        if mesh:
            sides = _east_of(west, vertices)[_sides(chart.simplices).reshape(-1, 2)]
            sides = sides[np.ptp(sides[..., 0], axis=1) < 180]
            ax.add_collection(LineCollection([placed(side) for side in sides], **MESH_LINES))
        scatter(ax, placed(_east_of(west, subject.points)), levels.layer.ink)
        wanted.append(placed(shown))
    if not is_projected:
        ax.set(xlabel="longitude", ylabel="latitude")
        ax.set_aspect(1 / max(np.cos(np.radians(np.mean(ax.get_ylim()))), 0.2))


def _east_of(west: float, points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
    """The same points, with longitudes within a turn from `west`."""
    return np.column_stack([west + (points[:, 0] - west) % 360, points[:, 1]])
