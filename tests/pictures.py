"""Reading back what was drawn."""

import numpy as np
from matplotlib.path import Path


def area_of(paths):
    rings = [ring for path in paths for ring in path.to_polygons()]
    return sum((x[:-1] * y[1:] - x[1:] * y[:-1]).sum() / 2 for x, y in map(np.transpose, rings))


def masses_inside(bands, draws):
    """The share of the draws in each contour, from the innermost out."""
    in_bands = [
        np.logical_xor.reduce([Path(ring).contains_points(draws) for ring in path.to_polygons()])
        for path in bands.get_paths()
    ]
    return np.mean(in_bands, 1)[::-1].cumsum()


def colours_at(ax, *points):
    """The red, green and blue of the pixels there."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba(), int)[::-1]
    columns, rows = ax.transData.transform(points).astype(int).T
    return pixels[rows, columns, :3]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
