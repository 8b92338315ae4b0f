"""Tails and hazards on a line, against arbitrary precision."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import Density, Mesh, Mixture, SmoothedDensity
from tests.marks import ALSO_COMPILED
from tests.meshes import tilted_box, tolerance
from tests.oracle import exact_mass

KNOTS = np.linspace(-48, 48, 385)
NORMAL = -(KNOTS**2) / 2
T = np.array([-47.875, -30.125, -9, -0.375, 0.25, 5.125, 13, 47.5])


@pytest.mark.slow
def test_each_tail_keeps_its_digits_far_past_underflow(dtype, library):
    law = Density(Mesh.delaunay(KNOTS), NORMAL)
    with mp.workdps(600):
        total = exact_mass(KNOTS, NORMAL, -48, 48)
        cdf = [exact_mass(KNOTS, NORMAL, -48, t) / total for t in T]
        pdf = [mp.exp(np.interp(t, KNOTS, NORMAL)) / total for t in T]
        expected = {
            "sf": [1 - p for p in cdf],
            "log_cdf": [mp.log(p) for p in cdf],
            "log_sf": [mp.log(1 - p) for p in cdf],
            "hazard": [f / (1 - p) for f, p in zip(pdf, cdf, strict=True)],
        }
    for name, exact in expected.items():
        # ψ itself, down to −1152, is only held to its own rounding.
        errors = abs(np.asarray(getattr(law, name)(T)) - np.array(exact, float))
        bound = 8 * np.finfo(dtype).eps * (4 + T**2) * abs(np.array(exact, float))
        assert (errors <= bound + np.finfo(dtype).tiny).all(), name
    assert_allclose(law.log_sf(47.5), float(expected["log_sf"][-1]), 8 * np.finfo(dtype).eps)


def test_the_ends_and_a_gap(library):
    law = Density(Mesh.grid(0, 3, 4).submesh([0, 2]), np.zeros(4))
    t = [-np.inf, -1, 0, 1.5, 3, 4, np.inf, np.nan]
    assert_array_equal(law.sf(t), [1, 1, 1, 0.5, 0, 0, 0, np.nan])
    assert_allclose(law.log_sf(t), [0, 0, 0, -np.log(2), *[-np.inf] * 3, np.nan], 1e-6)
    assert_allclose(law.log_cdf(t), [*[-np.inf] * 3, -np.log(2), 0, 0, 0, np.nan], 1e-6)
    assert_allclose(law.hazard(t), [0, 0, 0.5, 0, *[np.inf] * 3, np.nan], 1e-6)
    with pytest.raises(ValueError, match="log_sf needs one dimension"):
        tilted_box([1.0, 1.0]).log_sf(0.5)


@pytest.mark.slow
def test_the_slope_of_log_sf_is_the_hazard_on_vertices_too(x64):
    law = Density(Mesh.delaunay(KNOTS), NORMAL)
    t = np.array([-48, -3, 0, 0.1, 40, 47.9])
    assert_allclose(jax.vmap(jax.grad(law.log_sf))(t), -law.hazard(t), rtol=1e-9)
    censored = jax.grad(lambda law: law.log_sf(np.array([-60, -48, 0, 45.0])).sum())(law)
    assert np.isfinite(censored.values).all() and abs(censored.values.sum()) < 1e-9


def test_a_narrow_interval_or_a_deep_valley_keeps_its_digits(dtype, library):
    values = -((abs(KNOTS) - 12) ** 2) / 2
    law = Density(Mesh.delaunay(KNOTS), values)
    lower, upper = np.array([[-1, 1], [11.75, 11.75 + 2**-14], [22, 23.125], [-13, 0.125]]).T
    total = exact_mass(KNOTS, values, -48, 48)
    exact = [exact_mass(KNOTS, values, *ends) / total for ends in zip(lower, upper, strict=True)]
    assert_allclose(
        law.probability(lower, upper), np.array(exact, float), tolerance(dtype, 2e-5, 1e-12)
    )


@pytest.mark.parametrize("slope", [0, 3])
@ALSO_COMPILED
def test_the_tails_of_a_smoothed_line(x64, library, slope):
    law, t = (
        SmoothedDensity(tilted_box([float(slope)]), [[0.01]]),
        np.array([-6, -0.5, 0.4, 1.9, 9]),
    )
    with mp.workdps(30):
        total = mp.quad(lambda s: mp.exp(slope * s), [0, 1])
        pieces = [0, *mp.matrix([0.002, 0.01, 0.05, 0.5, 0.95, 0.99, 0.998]), 1]

        def log_tail(t, sign):
            top = mp.ncdf(max(sign * t, sign * (t - 1)) / 0.1)
            share = mp.quad(
                lambda s: mp.exp(slope * s) * mp.ncdf(sign * (t - s) / 0.1) / top, pieces
            )
            return float(mp.log(share * top / total))

        assert_allclose(law.log_cdf(t), [log_tail(each, 1) for each in t], rtol=1e-7, atol=1e-14)
        assert_allclose(law.log_sf(t), [log_tail(each, -1) for each in t], rtol=1e-7, atol=1e-14)
    assert_allclose(law.probability(1.9, 9), law.sf(1.9), rtol=1e-12)
    assert_array_equal(law.log_sf([-np.inf, np.inf]), [0, -np.inf])


def test_the_tails_of_a_mixture(x64):
    """Of exponential laws, the slower one takes over."""
    mesh, rates = Mesh.grid(0, 4000, 3), np.array([1.0, 0.5])
    law = Mixture([Density(mesh, -rate * mesh.vertices[:, 0]) for rate in rates], [0.75, 0.25])
    assert_allclose(law.log_sf([1e-6, 2000]), [-0.875e-6, np.log(0.25) - 1000], rtol=1e-6)
    assert_allclose(law.hazard([0, 2000]), [0.875, 0.5])
    assert_allclose(law.log_cdf(200), -0.25 * np.exp(-100))


def test_the_hazard_s_second_derivative_through_scan_and_remat(dtype):
    """Under exp(3t) on [0, 1] the hazard is 3 / (g − 1), with g = exp(3 − 3t)."""
    hazard, t = jax.checkpoint(tilted_box([3.0]).hazard), np.array([0.125, 0.5, 0.9375])
    hessian = jax.jit(jax.hessian(lambda t: jax.lax.map(hazard, t).sum()))(t)
    g = np.exp(3 - 3 * t)
    assert_allclose(
        hessian, np.diag(27 * g * (g + 1) / (g - 1) ** 3), tolerance(dtype, 5e-6, 1e-13)
    )
