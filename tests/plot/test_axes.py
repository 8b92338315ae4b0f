"""Overlays, spikes, and axes that are polar or logarithmic."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from jaxj import AtomWarning, Density, Mesh, fit
from jaxj.plot import plot_density
from tests.pictures import colours_at, legend_of, masses_inside


def normal(mean, deviation, dim=1):
    mesh = Mesh.grid([mean - 6 * deviation] * dim, [mean + 6 * deviation] * dim, 41)
    return Density(mesh, -(((mesh.vertices - mean) / deviation) ** 2).sum(1) / 2)


def new_axes(**options):
    return pyplot.figure().add_subplot(**options)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", ["density", "cdf"])
def test_two_curves_are_both_seen(kind, order):
    ax = new_axes()
    for label, law in [("wide", normal(5, 2)), ("narrow", normal(0, 0.3))][::order]:
        plot_density(law, ax, kind=kind, label=label)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert -3 < left < -0.8 and 10 < right < 13 and bottom == 0
    assert 1 < top / (1.32 if kind == "density" else 1) < 1.1
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    assert legend_of(ax) == ["wide", "narrow"][::order]


def test_two_densities_in_the_plane_are_both_seen():
    ax = plot_density(normal(5, 2, 2), label="wide")
    plot_density(normal(-3, 0.3, 2), ax, label="narrow")
    (red, _, blue), (other_red, _, other_blue) = colours_at(ax, (5, 5), (-3, -3))
    assert blue > red + 100 and other_red > other_blue + 100
    assert ax.get_xlim()[0] < -3.9 and ax.get_ylim()[1] > 11
    assert legend_of(ax) == ["wide", "narrow"] and len(ax.figure.axes) == 2


def test_a_later_density_lets_an_earlier_one_show_through():
    ax = plot_density(normal(1, 0.1, 2), masses=[0.9])
    plot_density(normal(0, 2, 2), ax, masses=[0.9], color="red")
    both, later = colours_at(ax, (1, 1), (-1, -1))
    assert later[0] > both[0] + 30


def test_the_view_is_left_to_the_user_and_to_later_artists():
    ax = plot_density(normal(0, 1), new_axes(xlim=(-1, 1)))
    assert ax.get_xlim() == (-1, 1)
    ax = plot_density(normal(0, 1))
    ax.plot([20], [0.1])
    assert ax.get_xlim()[1] > 20 and -5 < ax.get_xlim()[0] < -3


@pytest.mark.parametrize("period", [(0, 24), (-180, 180), (-np.pi, np.pi), (0.5, 12.5)])
def test_a_period_goes_once_around_polar_axes(period):
    mesh = Mesh.grid(*period, 25, periodic=True)
    turns = 2 * np.pi * mesh.vertices[:, 0] / np.ptp(period)
    ax = plot_density(Density(mesh, 3 * np.sin(turns)), new_axes(projection="polar"), data=[1.0])
    ax.figure.canvas.draw()
    angles, heights = ax.lines[0].get_data()
    assert_allclose([np.ptp(angles), np.ptp(ax.get_xlim())], 2 * np.pi, rtol=1e-6)
    assert_allclose(angles[heights.argmax()], np.pi / 2, atol=0.15)
    assert_allclose(ax.lines[1].get_xdata(), 2 * np.pi / np.ptp(period), rtol=1e-6)
    at_the_top = ax.xaxis.get_ticklabels()[np.isclose(ax.get_xticks(), np.pi / 2).argmax()]
    assert at_the_top.get_text() == {24: "6", 180: "90", np.pi: "90°", 12.5: "3"}[period[1]]


def test_a_wind_rose_holds_its_masses(rng):
    mesh = Mesh.grid([0, 0], [360, 12], [37, 3], periodic=[True, False])
    direction, speed = mesh.vertices.T
    law = Density(mesh, 2 * np.cos(np.radians(direction)) - speed)
    ax = plot_density(law, new_axes(projection="polar"), masses=[0.5, 0.9])
    draws = np.column_stack(
        [rng.vonmises(0, 2, 20_000) % (2 * np.pi), rng.exponential(size=20_000)]
    )
    assert_allclose(masses_inside(ax.collections[0], draws), [0.5, 0.9], atol=0.015)


def share_filled(ax):
    t = np.linspace(*ax.get_xlim(), 10_000)
    return (
        np.interp(t, *ax.lines[0].get_data(), 0, 0).clip(0, ax.get_ylim()[1]).mean()
        / (ax.get_ylim()[1])
    )


def test_a_pole_is_cut_off_and_marked(rng):
    ax = plot_density(fit(rng.beta(0.2, 3, 2000), bounds=(0, 1)))
    (mark,) = ax.texts
    assert share_filled(ax) > 0.1 and "cut off" in mark.get_text() and mark.xy[0] < 1e-3


def test_a_saturated_channel_is_cut_off_while_the_view_cuts_it(rng):
    with pytest.warns(AtomWarning):
        ax = plot_density(fit(np.minimum(rng.normal(700, 200, 5000).round(), 1023)))
    (mark,) = ax.texts
    assert share_filled(ax) > 0.25 and mark.get_visible() and abs(mark.xy[0] - 1023) < 1
    ax.set_ylim(0, 10)
    assert not mark.get_visible()


@pytest.mark.parametrize("distance", [10, 50, 100, 300, 1000])
def test_narrow_clusters_are_no_spikes(distance):
    t = np.append(np.linspace(-5, 4.9, 50), distance + np.linspace(-4.9, 5, 50))
    mesh = Mesh.delaunay(t)
    t = mesh.vertices[:, 0]
    ax = plot_density(Density(mesh, -np.minimum(t**2, (t - distance) ** 2) / 2))
    assert not ax.texts and ax.get_ylim()[1] > 0.19


@pytest.mark.parametrize(("base", "unit"), [(10, "log₁₀ x"), (2, "log₂ x")])
def test_a_log_axis_shows_the_density_per_unit_of_itself(base, unit):
    mesh = Mesh.delaunay(np.append(0, np.geomspace(1e-5, 1e5, 300)))
    law = Density(mesh, stats.lognorm(2).logpdf(np.maximum(mesh.vertices[:, 0], 1e-6)))
    ax = new_axes()
    ax.set_xscale("log", base=base)
    plot_density(law, ax, data=[0.0, 1.0])
    t, heights = ax.lines[0].get_data()
    assert_allclose(heights, np.log(base) * stats.norm(0, 2).pdf(np.log(t)), rtol=0.01)
    assert ax.get_ylabel() == f"density per unit of {unit}"
    assert_allclose(np.log(ax.get_xlim()), [-6.5, 6.5], atol=0.5)


def test_a_band_follows_a_log_axis(rng):
    ax = plot_density(fit(rng.lognormal(0, 2, 1000), bounds=(0, None)), new_axes(xscale="log"))
    t, heights = ax.lines[0].get_data()
    assert_allclose(np.trapezoid(heights, np.log10(t)), 1, atol=0.005)
    assert ax.collections[0].get_paths()[0].contains_points(np.c_[t, heights][1:-1]).all()


def test_contours_on_a_log_axis_enclose_what_is_densest_there(rng):
    mesh = Mesh.grid([0, 0], [30, 30], 3)
    ax = plot_density(Density(mesh, -mesh.vertices.sum(1)), new_axes(xscale="log"), masses=[0.3])
    (path,) = ax.collections[0].get_paths()
    assert path.contains_point((1, 0.1)) and not path.contains_point((0.01, 0.1))
    draws = rng.exponential(size=(20_000, 2))
    assert_allclose(masses_inside(ax.collections[0], draws), 0.3, atol=0.015)


def test_a_log_axis_needs_positive_values():
    with pytest.raises(ValueError, match="Use a linear axis"):
        plot_density(normal(-10, 1), new_axes(xscale="log"))
