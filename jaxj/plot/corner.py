"""Every marginal and every pair of a density, in a triangle of panels."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.interpolate import RectBivariateSpline

from jaxj._arrays import ArrayLike
from jaxj.density import Density
from jaxj.fitting.result import Fit
from jaxj.mesh.kinds import require_flat
from jaxj.plot.curves import graded, marginal_curve
from jaxj.plot.subject import MASSES, Subject, checked_masses, percentages, rising, shades

_GRID = {2: 80, 3: 48}  # points along each side of a pair's panel, by dimension
_COARSE_GRID = 26
_REFINEMENT = 5  # by a spline, since each exact point costs a slice through the whole mesh
_MASS_IN_VIEW = 0.995


def plot_corner(
    density: Density | Fit,
    figure: Figure | None = None,
    *,
    data: Float[ArrayLike, "n d"] | None = None,
    masses: Sequence[float] = MASSES,
) -> np.ndarray:
    """Draw each coordinate's marginal on the diagonal, and each pair's contours below it.

    Returns the d × d array of axes.

    Args:
        density: A `Density` or a `Fit`, in two or more dimensions.
        figure: An empty figure to draw in. By default, a new one.
        data: Points to show with it. A DataFrame's column names label the axes.
        masses: The probability inside each contour of a pair's marginal.
    """
    subject = Subject.of(density, data)
    shares = checked_masses(masses)
    law = subject.density
    dim = law.mesh.dim
    require_flat(law.mesh, "A corner plot")
    if dim == 1:
        raise ValueError("A corner plot needs two or more dimensions. Use plot_density.")
    if figure is None:
        figure = pyplot.figure(figsize=(2.2 * dim, 2.2 * dim), layout="constrained")
    axes = figure.subplots(dim, dim, sharex="col")
    view = subject.view(float(np.log(law.hdr_level(max(_MASS_IN_VIEW, shares[0])))) - 1e-3)
    names = subject.names or [f"axis {axis}" for axis in range(dim)]
    for axis in range(dim):
        t, logs = marginal_curve(law, axis, view[:, axis])
        axes[axis, axis].plot(t, np.exp(logs))
        axes[axis, axis].set(xlim=view[:, axis], ylim=(0, None), yticks=[])
        axes[-1, axis].set_xlabel(names[axis])
    for column, row in itertools.combinations(range(dim), 2):
        ax = axes[row, column]
        _pair(ax, law, (column, row), view, shares)
        subject.scatter(ax, [column, row])
        ax.set(ylim=view[:, row], ylabel="" if column else names[row])
        ax.tick_params(labelleft=column == 0)
        axes[column, row].set_axis_off()
    patches = [Patch(color=colour) for colour in shades(len(shares))]
    axes[0, -1].legend(patches, percentages(shares), title="mass inside", loc="center")
    return axes


def _pair(
    ax: Axes, density: Density, axes: tuple[int, int], view: np.ndarray, masses: np.ndarray
) -> None:
    count = _GRID.get(density.mesh.dim, _COARSE_GRID)
    sides = [graded(density, axis, view[:, axis], count) for axis in axes]
    points = np.stack(np.meshgrid(*sides, indexing="ij"), -1)
    logs = np.asarray(density.marginal(axes).log_prob(points), float)
    # A fourth root is smooth both at a peak and where the density falls to nothing.
    spline = RectBivariateSpline(*sides, np.exp((logs - logs.max()) / 4))
    fine = np.linspace(0, count - 1, _REFINEMENT * count)
    x, y = (np.interp(fine, np.arange(count), side) for side in sides)
    logs = logs.max() + 4 * np.log(spline(x, y).clip(1e-9))

    order = np.argsort(-logs, axis=None)
    cells = np.exp(logs) * np.outer(np.gradient(x), np.gradient(y))
    held = np.cumsum(cells.ravel()[order])
    levels = rising(np.interp(masses, held / held[-1], logs.ravel()[order]))
    ax.contourf(x, y, logs.T, np.append(levels, logs.max() + 1e-3), colors=shades(len(masses)))
