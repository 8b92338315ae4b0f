import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxj import Density, Mesh, fit

TURN = 2 * np.pi
ANGLES = np.linspace(0, TURN, 500)


def error(law, concentration=2):
    return (
        np.trapezoid(abs(law.prob(ANGLES) - stats.vonmises(concentration).pdf(ANGLES)), ANGLES) / 2
    )


def test_a_law_that_straddles_the_seam(dtype, rng):
    x = rng.vonmises(0, 2, 1500)  # half of it below the lower bound
    result = fit(x, bounds=(0, TURN), periodic=True)
    density = result.density
    assert error(density) < 0.04
    assert_allclose(density.prob([0, -1, 1 + 3 * TURN]), density.prob([TURN, TURN - 1, 1]), 1e-5)
    assert_allclose(density.probability(TURN - 1, 1), (abs(x) < 1).mean(), atol=0.02)
    assert_allclose(density.probability(-1, 1), density.probability(TURN - 1, 1), 1e-5)
    assert_allclose(density.probability(), 1, 1e-5)
    assert_allclose(result.band(0.0), result.band(TURN), 1e-4)
    traced = jax.jit(lambda x: fit(x, density.mesh, penalty=result.penalty).density.prob(x))(x)
    assert_allclose(traced, density.prob(x), rtol=2e-3)


@pytest.mark.parametrize("penalty", ["curvature", "total_variation"])
def test_the_seam_is_like_any_other_place(x64, penalty, rng):
    """Turning the data by whole cells turns the fit, apart from the whitening, which is undone."""
    mesh = Mesh.grid([0, 0], [TURN, 1], (9, 4), periodic=[True, False])
    x = np.column_stack([rng.vonmises(0, 1, 500), rng.beta(2, 3, 500)])
    first = fit(x, mesh, smoothing=1e-3, penalty=penalty)
    values = np.asarray(first.density.values).reshape(9, 4)
    turned = np.roll(values[:-1], 3, axis=0)[np.arange(9) % 8].ravel()
    assert_allclose(first.penalty(mesh, turned), first.penalty(mesh, values.ravel()))
    assert (
        first.penalty(mesh, mesh.vertices[:, 1]) < 1e-6 < first.penalty(mesh, mesh.vertices[:, 0])
    )
    assert_allclose(first.density.mean[1], x[:, 1].mean())


def test_a_cylinder_and_a_torus(rng):
    angles = rng.vonmises(0, 2, (1500, 2))
    x = np.column_stack([angles[:, 0], rng.gamma(3, size=1500) + np.cos(angles[:, 0]) + 1])
    cylinder = fit(x, bounds=[(0, TURN), (0, None)], periodic=[True, False]).density
    torus = fit(angles, bounds=(0, TURN), periodic=True).density
    for density in cylinder, torus:
        assert error(density.marginal(0)) < 0.04
        assert_allclose(density.prob([0, 2]), density.prob([TURN, 2]), 1e-5)
        assert density.conditional(1, 2.0).mesh.periodic == (True,)
    assert error(torus.conditional(0, -0.3)) < 0.08
    assert torus.mesh.refine().periodic == (True, True)


def test_it_is_saved_with_its_period(rng, tmp_path):
    density = fit(rng.vonmises(0, 2, 200), bounds=(0, TURN), periodic=True).density
    density.save(tmp_path / "hours")
    assert Density.load(tmp_path / "hours").log_prob(-1.0) == density.log_prob(-1.0) > -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fit(x, periodic=True), "needs both bounds"),
        (lambda x: fit(x, bounds=(0, None), periodic=True), "needs both bounds"),
        (lambda x: fit(x, bounds=(0, 9), periodic=[True, False]), "each of the 1 axes"),
        (lambda x: fit(x, Mesh.grid(0, 9, 5), periodic=True), "carries its own"),
        (lambda x: Mesh.grid(0, 1, 3, periodic=True), "at least four"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.arange(9.0))
