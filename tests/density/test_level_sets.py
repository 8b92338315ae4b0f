"""`hdr_intervals` and `hdr_polygons`, against closed forms."""

import jax
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jaxj import Density, Mesh, Mixture, fit
from tests.meshes import star, with_hole


@pytest.mark.parametrize("mass", [0.01, 0.68, 0.95, 1])
def test_a_laplace_law_far_from_zero(mass):
    law = Density(Mesh.grid(1e9 - 4, 1e9 + 4, 5), [-4, -2, 0, -2, -4])
    reach = -np.log1p(mass * np.expm1(-4))
    for ends in law.hdr_intervals(mass), law.marginal(0).hdr_intervals(mass):
        assert_allclose(ends - 1e9, [[-reach, reach]], atol=1e-6)


def test_a_gap_and_a_seam_each_split_a_region():
    apart = Density(Mesh([3, 2, 1, 0], [[0, 1], [3, 2]]), np.zeros(4))
    assert_allclose(apart.hdr_intervals(0.5), [[0, 1], [2, 3]])
    hours = Density(Mesh.grid(0, 24, 5, periodic=True), [0, -6, -12, -6, 0])
    reach = -np.log1p(0.9 * np.expm1(-12))
    assert_allclose(hours.hdr_intervals(0.9), [[0, reach], [24 - reach, 24]], rtol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("mass", [0.01, 0.68, 0.999])
def test_a_marginal_that_is_a_gamma_law(dim, mass, x64):
    """On one simplex, so that its peak is nowhere near a vertex."""
    corners = 60 * np.tril(np.ones((dim + 1, dim)), -1)
    law = Density(Mesh(corners, [np.arange(dim + 1)]), -corners[:, 0])
    gamma = stats.gamma(dim)

    def ends(height):
        scaled = -((height * special.gamma(dim)) ** (1 / (dim - 1))) / (dim - 1)
        return (1 - dim) * special.lambertw(scaled, [0, -1]).real

    top = gamma.pdf(dim - 1) * (1 - 1e-12)
    level = optimize.brentq(lambda h: np.ptp(gamma.cdf(ends(h))) - mass, 1e-9, top, xtol=1e-16)
    assert_allclose(law.marginal(0).hdr_intervals(mass), [ends(level)], rtol=1e-6)


def test_a_marginal_with_jumps_and_plateaus():
    mesh = with_hole()
    marginal = Density(mesh, np.zeros(len(mesh.vertices))).marginal(0)
    assert_allclose(marginal.hdr_intervals(0.5), [[0, 1], [2, 3]], atol=1e-6)
    assert_allclose(marginal.hdr_intervals(0.9), [[0, 3]], atol=1e-6)


def test_a_mixture_of_two_exponentials_has_one_level():
    first = Density(Mesh.grid(0, 40, 2), [0, -40])
    second = Density(Mesh.grid(50, 90, 2), [0, -40])
    ends = Mixture([first, second], [3, 1]).hdr_intervals(0.9)
    assert_allclose(ends, [[0, np.log(15)], [50, 50 + np.log(5)]], atol=1e-5)


@pytest.mark.parametrize("mass", [0.01, 0.5, 0.95])
def test_a_cone_gives_a_square(mass):
    mesh = Mesh(
        [[0, 0], [40, 0], [0, 40], [-40, 0], [0, -40]], [[0, k, k % 4 + 1] for k in (1, 2, 3, 4)]
    )
    (square,) = Density(mesh, [0, -40, -40, -40, -40]).hdr_polygons(mass).geoms
    assert_allclose(square.area, 2 * stats.gamma(2).ppf(mass) ** 2, rtol=1e-6)


def test_a_plateau_keeps_its_hole():
    mesh = with_hole()
    (frame,) = Density(mesh, np.zeros(len(mesh.vertices))).hdr_polygons(0.5).geoms
    assert len(frame.interiors) == 1 and frame.area == pytest.approx(8)


def test_the_regions_of_a_fit_in_map_coordinates(rng):
    x = rng.normal(size=(600, 2)) * 100 + np.array([[5e5, 4e6]])
    x[::2, 0] += 900
    law = fit(x).density
    region = law.hdr_polygons(0.8)
    assert region.is_valid and len(region.geoms) == 2
    assert_allclose(law.prob(shapely.get_coordinates(region)), law.hdr_level(0.8), rtol=1e-4)
    assert (shapely.contains_xy(region, x) == (law.prob(x) >= law.hdr_level(0.8))).all()
    ends = law.marginal(0).hdr_intervals(0.8)
    heights = law.marginal(0).prob(ends)
    assert ends.shape == (2, 2) and np.ptp(heights) < 1e-5 * heights.max()
    assert_allclose(np.diff(law.marginal(0).cdf(ends)).sum(), 0.8, rtol=1e-5)


def test_what_has_no_such_region_is_refused():
    line, square = Density(Mesh.grid(0, 1, 2), [0, 1]), Density(Mesh.grid([0, 0], 1, 2), [0] * 4)
    for ask, message in [
        (lambda: line.hdr_intervals(95), "from 0 to 1"),
        (lambda: line.hdr_intervals([0.5, 0.9]), "one mass"),
        (lambda: line.hdr_polygons(0.5), "two dimensions"),
        (lambda: square.hdr_intervals(0.5), r"marginal\(axis\)"),
        (lambda: square.marginal((0, 1)).hdr_intervals(0.5), "one axis"),
        (lambda: Density(line.mesh, np.zeros((3, 2))).hdr_intervals(0.5), "batch"),
        (lambda: Density(star(), np.zeros(4)).hdr_polygons(0.5), "network"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(line.hdr_intervals)(0.5)
