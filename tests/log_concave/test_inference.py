"""Bands, the two-sample test and ROC curves, against their definitions and logcondens 2.1.8."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxj
from jaxj import fit_log_concave, roc_curve, smooth_log_concave, two_sample_test
from tests.meshes import table

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.fixture
def samples(rng):
    return rng.gamma(2, size=70), 1.3 * rng.gamma(2, size=71)


def law_of(x, smooth):
    result = fit_log_concave(x)
    return smooth_log_concave(result, x) if smooth else result.density


def test_agrees_with_logcondens(samples):
    """Its statistic is the largest gap on a grid, and so a little lower."""
    x, y = samples
    smoothed = law_of(x, True).cdf([0, 1, 3])
    assert_allclose(smoothed, [0.01713221147, 0.26138987902, 0.81155556524], atol=1e-7)
    assert_allclose(law_of(x, False).integrated_cdf([1, 3]), [0.09325497, 1.26146046], atol=1e-7)
    for smooth, expected in (False, 0.4536273096), (True, 0.5415505107):
        found = two_sample_test(x, y, KEY, permutations=1, smooth=smooth).statistic
        assert 0 <= found - expected < 1e-5


def test_the_integrated_distribution_functions_show_optimality():
    x = table("precip")[:, 0]
    density = fit_log_concave(x).density
    t = np.append(np.linspace(0, 80, 500), density.mesh.vertices)
    excess = density.integrated_cdf(t) - np.maximum(t[:, None] - x, 0).mean(1)
    assert excess.max() < 1e-11 and excess.min() < -0.01
    assert_allclose(excess[500:], 0, atol=1e-11)


@pytest.mark.parametrize("values", [[0, 3, -2], [0, 1e-7, 1e-7], [0, 1e-4, 0]])
def test_the_smoothed_cdf_integrates_the_density_and_inverts(values):
    law = jaxj.SmoothedDensity(jaxj.Density(jaxj.Mesh.grid(0, 2, 3), values), [[0.09]])
    t = np.array([-2, -0.1, 0.7, 2.5])
    expected = [integrate.fixed_quad(law.prob, -5, end, n=200)[0] for end in t]
    assert_allclose(law.cdf(t), expected, rtol=1e-8)
    assert_allclose(law.icdf(law.cdf(t)), t, rtol=1e-9)
    assert law.icdf([0, 1]).tolist() == [-np.inf, np.inf]
    assert law.cdf([-np.inf, np.inf]).tolist() == [0, 1]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_the_statistic_and_the_p_value_meet_their_definitions(smooth, rng):
    x, y = rng.normal(size=4), rng.normal(1, size=3)
    pooled, t = np.append(x, y), np.linspace(-4, 5, 20_001)

    def statistic(x, y):
        points = np.append(t, pooled)
        gaps = law_of(x, smooth).cdf(points) - law_of(y, smooth).cdf(points)
        return (12 / 7) ** 0.5 * float(abs(gaps).max())

    exact = stats.permutation_test((x, y), statistic, alternative="greater", vectorized=False)
    result = two_sample_test(x, y, KEY, permutations=3000, smooth=smooth)
    assert_allclose(result.statistic, exact.statistic, atol=1e-6)
    assert_allclose(result.pvalue, exact.pvalue, atol=4.5 * 0.5 / 3000**0.5)


def test_equal_shifted_and_tied_samples(samples):
    x, _ = samples
    assert two_sample_test(x, x[::-1], KEY, permutations=99) == (0, 1)
    assert two_sample_test(x, x + 2, KEY, permutations=99).pvalue == 0.01
    for smooth in False, True:
        assert two_sample_test([0, 0, 0, 1], [0, 1, 1], KEY, smooth=smooth).pvalue > 0.2


@pytest.mark.slow
def test_bands_cover(rng):
    covered = []
    for law in [stats.norm(), stats.gamma(3)] * 50:
        t = law.ppf(np.linspace(0.1, 0.9, 17))
        lower, upper = fit_log_concave(law.rvs(300, random_state=rng)).band(t)
        covered.append((lower <= law.pdf(t)) & (law.pdf(t) <= upper))
    assert 0.9 < np.mean(covered) < 0.99
    with pytest.raises(ValueError, match="in one dimension"):
        fit_log_concave(table("trees"), tol=0.1).band([10, 70, 20])


def test_roc_curves_of_known_laws(samples):
    t = np.linspace(0, 1, 11)
    curve = roc_curve(stats.norm(), stats.norm(1, 2), t)
    assert_allclose(curve, stats.norm.cdf((1 + stats.norm.ppf(t)) / 2))
    assert_allclose(curve.area, stats.norm.cdf(5**-0.5), atol=1e-6)
    x, y = samples
    mixed = roc_curve(fit_log_concave(x), law_of(y, True), np.linspace(0, 1, 2001))
    assert_allclose(mixed.area, np.trapezoid(mixed.tpr, mixed.fpr), atol=1e-3)
    with pytest.raises(ValueError, match="needs the data"):
        mixed.band(KEY)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_the_roc_band_is_that_of_a_plain_bootstrap(smooth, samples, rng):
    t = np.array([0.2, 0.5, 0.8])
    resampled = [
        roc_curve(*(law_of(rng.choice(each, len(each)), smooth) for each in samples), t).tpr
        for _ in range(60)
    ]
    band = roc_curve(*samples, t, smooth=smooth).band(KEY, 0.5)
    assert_allclose(band, np.quantile(resampled, [0.25, 0.75], axis=0), atol=0.035)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: two_sample_test(x, [1, np.nan, 2], KEY), "sample y.*first at row 1"),
        (lambda x: two_sample_test([3, 3, 3], x, KEY), "sample x.*constant"),
        (lambda x: two_sample_test(x.reshape(-1, 2), x, KEY), "one column"),
        (lambda x: two_sample_test(x, x, KEY, permutations=0), "permutations must be"),
        (lambda x: two_sample_test(x, x, 0), "jax.random.key"),
        (lambda x: roc_curve(x, x, [50]), "from 0 to 1"),
    ],
)
def test_errors_name_the_cause(call, message, samples):
    with pytest.raises((TypeError, ValueError), match=message):
        call(samples[0])
