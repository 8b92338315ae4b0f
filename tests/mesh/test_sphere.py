"""Densities on the sphere, against quadrature and the von Mises–Fisher law."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.geometry import directions
from jaxj import Density, Mesh
from tests.marks import ALSO_COMPILED
from tests.meshes import spiral

GRID = spiral(40_000)
FISHER = stats.vonmises_fisher([0, 0.6, 0.8], 4)


def fisher(halvings):
    mesh = Mesh.sphere(halvings)
    return Density(mesh, FISHER.logpdf(mesh.chart.vertices()))


@pytest.mark.parametrize("halvings", [0, 2])
def test_integrates_to_one_on_the_sphere_itself(x64, halvings, rng):
    """On the icosahedron the projection's factor falls to a half."""
    mesh = Mesh.sphere(halvings)
    law = Density(mesh, rng.normal(size=len(mesh.vertices)) / 2)
    logs = np.asarray(law.log_prob(GRID))
    assert_allclose(mesh.volumes.sum(), 4 * np.pi)
    assert_allclose(4 * np.pi * np.exp(logs).mean(), 1, rtol=1e-4)
    entropy = -4 * np.pi * (logs * np.exp(logs)).mean()
    assert_allclose(law.entropy(), entropy, atol=1e-2 / 16**halvings + 2e-4)
    assert_allclose(law.log_prob(mesh.vertices), law.values, atol=1e-12)


def test_the_error_falls_as_the_square_of_the_edges(x64):
    truth = FISHER.logpdf(directions(GRID[::10]))
    coarse, fine = (abs(fisher(k).log_prob(GRID[::10]) - truth).mean() for k in (2, 3))
    assert_allclose(coarse / fine, 4, rtol=0.05)


@ALSO_COMPILED
def test_has_no_seam_and_no_special_pole(library, rng):
    law = Density(Mesh.sphere(1), rng.normal(size=42))
    t = np.linspace(-90, 90, 37)
    meridians = law.log_prob([[[turn, latitude] for latitude in t] for turn in (-180, 180, 540)])
    assert_allclose(meridians, np.tile(meridians[0], (3, 1)), atol=1e-5)
    for pole in -90, 90:
        assert np.ptp(law.log_prob(np.column_stack([2 * t, pole + 0 * t]))) < 1e-5
    assert np.isnan(law.log_prob([np.nan, 0]))


def test_draws_and_regions_are_those_of_the_law():
    law = fisher(3)
    x = np.asarray(law.sample(jax.random.key(0), 4000))
    assert (abs(x) <= [180, 90]).all()
    heights = directions(x) @ FISHER.mu
    assert stats.kstest(heights, lambda t: np.expm1(4 * (t + 1)) / np.expm1(8)).pvalue > 1e-3
    masses = np.array([0.2, 0.9])
    assert_allclose(law.hdr_level(masses), 2 / np.pi * (1 / -np.expm1(-8) - masses), rtol=5e-3)
    assert directions(law.mode) @ FISHER.mu > 0.99


def test_a_region_allows_for_the_projection(x64):
    law = Density(Mesh.sphere(1), np.zeros(42))
    heights = np.asarray(law.prob(GRID))
    assert_allclose(heights[heights > law.hdr_level(0.5)].sum() / heights.sum(), 0.5, atol=0.02)


def test_a_part_of_it_stays_on_the_sphere():
    mesh = Mesh.sphere(1)
    north = mesh.submesh(np.asarray(mesh.vertices)[np.asarray(mesh.simplices), 1].min(1) >= 0)
    law = pickle.loads(
        pickle.dumps(Density(north.refine(), np.zeros(len(north.refine().vertices))))
    )
    assert law.prob([10, 60]) > 0 == law.prob([10, -60])


@pytest.mark.parametrize(
    "ask",
    [
        lambda law: law.mean,
        lambda law: law.covariance_matrix,
        lambda law: law.probability([0, 0], [10, 10]),
        lambda law: law.characteristic_function([0, 0]),
        lambda law: law.mesh.integrate_exp(law.values, upper=[0, 0]),
    ],
)
def test_refuses_what_needs_straight_coordinates(ask):
    with pytest.raises(ValueError, match="on the sphere"):
        ask(fisher(0))


def test_a_latitude_beyond_a_pole_suggests_the_swap():
    with pytest.raises(ValueError, match=r"beyond 90° in 1 of 2 rows, first at index 1.*swap"):
        fisher(0).prob([[0, 0], [35, 139]])
