import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from jaxj import Censored, Density, Mesh, fit, fit_log_concave
from jaxj.plot import plot_corner, plot_density
from tests.meshes import star, tilted_box, torus, with_hole
from tests.pictures import area_of, colours_at


@pytest.mark.parametrize("log", [False, True])
def test_a_curve_follows_the_density_and_breaks_at_gaps(log):
    density = Density(Mesh([3, 2, 1, 0], [[0, 1], [3, 2]]), [0, 1, 2, 0])
    _, ax = pyplot.subplots()
    assert plot_density(density, ax, data=[0.5, 2.5], mesh=True, log=log, color="red") is ax
    t, heights = ax.lines[0].get_data()
    assert np.isnan(t).sum() == 1 and len(ax.lines) == 3
    assert_allclose(heights, density.log_prob(t) if log else density.prob(t), rtol=1e-4, atol=1e-6)


def test_contours_hold_their_masses_and_nothing_is_painted_beyond():
    mesh = Mesh.grid([0, 0], [30, 30], 4)
    ax = plot_density(Density(mesh, -mesh.vertices.sum(1)), masses=[0.5, 0.9])
    outer, inner = (area_of([path]) for path in ax.collections[0].get_paths())
    assert_allclose([inner, inner + outer], stats.gamma(2).ppf([0.5, 0.9]) ** 2 / 2, rtol=1e-3)
    assert [label.get_text() for label in ax.figure.axes[1].get_yticklabels()] == ["90%", "50%"]


def test_a_fit_brings_its_band_and_its_names(rng):
    result = fit(pd.Series(rng.normal(size=300), name="height"))
    ax = plot_density(result)
    t, ends = ax.collections[0].get_paths()[0].vertices.T
    lower, upper = result.band(t)
    assert (np.isclose(ends, lower) | np.isclose(ends, upper)).all() and ax.get_xlabel() == "height"
    assert not plot_density(fit(rng.normal(size=99), penalty="total_variation")).collections


@pytest.fixture
def survival(rng):
    life, end = rng.weibull(1.5, 200), rng.uniform(0, 2, 200)
    return Censored.right(pd.Series(np.minimum(life, end), name="years"), life < end)


@pytest.mark.parametrize("kind", ["sf", "cdf", "hazard"])
def test_each_kind_of_curve_has_its_band_and_ends_with_the_data(survival, kind):
    result = fit(survival, bounds=(0, None))
    ax = plot_density(result, kind=kind, data=survival)
    (t, heights), (rug, _) = (line.get_data() for line in ax.lines)
    assert_allclose(heights, getattr(result.density, kind)(t), rtol=1e-5)
    assert_allclose(np.sort(rug), np.sort(survival.low[np.isfinite(survival.high)]))
    t, ends = ax.collections[0].get_paths()[0].vertices.T
    lower, upper = result.band(t, kind=kind)
    assert (np.isclose(ends, lower) | np.isclose(ends, upper)).all()
    assert ax.get_xlim()[1] < 1.1 * survival.low.max() and ax.get_xlabel() == "years"


def test_a_survival_curve_levels_off_at_the_cure_fraction(rng):
    data = Censored.right(np.append(rng.gamma(3, size=60), [50] * 40), np.arange(100) < 60)
    ax = plot_density(fit_log_concave(data, cure=True), kind="sf")
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [1, 0.4], atol=0.01)


def test_each_marginal_has_its_hazard():
    mesh = Mesh.grid([0, 0], [40, 40], 3)
    ax = plot_density(Density(mesh, -mesh.vertices @ np.array([1.0, 2.0])), kind="hazard")
    for rate, line in zip([1, 2], ax.lines, strict=True):
        assert_allclose(line.get_ydata(), rate, rtol=1e-3)


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match='"sf", "cdf" or "hazard", but is \'pdf\''):
        plot_density(Density(Mesh.grid(0, 1, 2), [0, 0]), kind="pdf")


@pytest.mark.parametrize("style", [{"log": True}, {"levels": 5}])
@pytest.mark.parametrize("slope", [0, 40])
def test_contours_by_value_fill_the_support_and_leave_a_hole(style, slope):
    mesh = with_hole()
    ax = plot_density(
        Density(mesh, slope * mesh.vertices[:, 0]), data=[[0.5, 0.5]], mesh=True, **style
    )
    assert_allclose(area_of(ax.collections[0].get_paths()), 8)
    ax.figure.canvas.draw()


def test_marginals_integrate_to_one():
    ax = plot_density(tilted_box([1.0, 2.0, -1.0]))
    areas = [np.trapezoid(*line.get_data()[::-1]) for line in ax.lines]
    assert_allclose(areas, [1, 1, 1], atol=0.02)
    with pytest.raises(TypeError, match=r"\.density"):
        plot_density(ax)


def blueness(ax, *points):
    """Of the pixels at some points, from 0 for white."""
    return 255 - colours_at(ax, *points)[:, 0]


def test_a_map_of_a_polygon_leaves_its_holes_blank():
    mesh = Mesh.polygon(shapely.box(0, 0, 3, 2) - shapely.box(2.2, 0.5, 2.7, 1.5))
    ax = plot_density(Density(mesh, mesh.vertices[:, 0]), data=shapely.points([[1, 0.2]]))
    west, hole, east = blueness(ax, (0.8, 1), (2.45, 1), (2.9, 1))
    assert east > west > hole == 0 and ax.get_aspect() == 1


@pytest.mark.parametrize("log", [False, True])
def test_a_map_of_a_network_colours_its_edges(log):
    ax = plot_density(Density(star(), [0, 3, 0, 0]), log=log)
    tip, root, off = blueness(ax, (0.97, 0), (0.1, 0), (0.5, 0.5))
    assert tip > root > off == 0


@pytest.mark.parametrize("projection", [None, "mollweide"])
def test_a_map_of_the_sphere_shows_a_mode_on_the_date_line_whole(projection):
    mesh = Mesh.sphere(3)
    law = Density(mesh, -40 * mesh.chart.vertices()[:, 0])
    ax = pyplot.figure().add_subplot(projection=projection)
    plot_density(law, ax, mesh=projection is None)
    if projection is None:
        assert 130 < ax.get_xlim()[0] < 160 and 200 < ax.get_xlim()[1] < 230
    else:
        west, middle, east = blueness(ax, *np.radians([(-176, -4), (15, -40), (176, -4)]))
        assert west == east > 200 and middle == 0


def test_a_surface_is_drawn_in_space():
    mesh = torus()
    law = Density(mesh, mesh.vertices[:, 2])
    ax = plot_density(law, mesh=True, data=np.asarray(mesh.vertices[:5]))
    ax.figure.canvas.draw()
    heights = ax.collections[0].get_array()
    assert_allclose([heights.min(), heights.max()], np.sort(law.values)[[0, -1]], atol=0.05)
    with pytest.raises(ValueError, match='projection="3d"'):
        plot_density(law, pyplot.subplots()[1])
    with pytest.raises(ValueError, match="no meaning on a surface"):
        plot_corner(law)


@pytest.mark.parametrize("kind", ["hazard", "cdf", "sf"])
def test_the_curve_of_rare_events_fills_its_view(kind, rng):
    data = Censored.right(np.append(rng.uniform(0, 365, 10), 365), np.arange(11) < 10)
    ax = plot_density(fit(data, weights=[1] * 10 + [4990], bounds=(0, None)), kind=kind)
    heights = ax.lines[0].get_ydata()
    filled = heights.max() if kind == "hazard" else np.ptp(heights)
    assert 0.4 < filled / np.ptp(ax.get_ylim()) <= 1
