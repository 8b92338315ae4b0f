import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from jaxj import Density, Mesh
from jaxj.plot import plot_density
from tests.meshes import tilted_box, with_hole


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("log", [False, True])
def test_a_curve_follows_the_density_and_breaks_at_gaps(log):
    density = Density(Mesh([3, 2, 1, 0], [[0, 1], [3, 2]]), [0, 1, 2, 0])
    _, ax = pyplot.subplots()
    assert plot_density(density, ax, data=[0.5, 2.5], mesh=True, log=log, color="red") is ax
    t, heights = ax.lines[0].get_data()
    assert np.isnan(t).sum() == 1 and len(ax.lines) == 3
    assert_allclose(heights, density.log_prob(t) if log else density.prob(t), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("slope", [0, 40])
def test_contours_fill_the_support_and_leave_a_hole(log, slope):
    mesh = with_hole()
    ax = plot_density(
        Density(mesh, slope * mesh.vertices[:, 0]), data=[[0.5, 0.5]], mesh=True, log=log
    )
    rings = [ring for path in ax.collections[0].get_paths() for ring in path.to_polygons()]
    area = sum((x[:-1] * y[1:] - x[1:] * y[:-1]).sum() / 2 for x, y in map(np.transpose, rings))
    assert_allclose(area, 8)
    ax.figure.canvas.draw()


def test_marginals_integrate_to_one():
    ax = plot_density(tilted_box([1.0, 2.0, -1.0]))
    areas = [np.trapezoid(*line.get_data()[::-1]) for line in ax.lines]
    assert_allclose(areas, [1, 1, 1], atol=0.02)
    with pytest.raises(TypeError, match=r"\.density"):
        plot_density(ax)
