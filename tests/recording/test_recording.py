"""What ties are taken to mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj.data.rows import as_rows
from jaxj.data.sample import Sample
from jaxj.recording.neighbours import nearest
from jaxj.recording.recording import Recording


def ties(x, weights=None):
    return Recording.of(Sample.of(as_rows(x, weights)))


@pytest.mark.parametrize("n", [2000, 400_000])
@pytest.mark.parametrize("dim", [1, 2])
def test_repeats_count_once_and_rounded_rows_each_count(n, dim, rng):
    x = rng.normal(size=(n, dim))
    assert ties(x).size == n and ties(x).cells is None
    assert_allclose(ties(np.repeat(x[: n // 5], 5, axis=0)).size, n / 5, rtol=0.05)
    assert_allclose(ties(np.repeat(x[: n // 5], 5, axis=0).round(7)).size, n / 5, rtol=0.05)
    rounded = ties(x.round(1))
    assert rounded.size == min(n, rounded.sketch.counts.sum())
    assert_allclose([column.unit for column in rounded.columns], 0.1)


def test_repeats_of_rounded_rows_count_once(rng):
    ages = rng.normal(40, 12, 3000).round()
    assert 1000 < ties(np.repeat(ages, 50)).size < 9000
    assert 1000 < ties(ages, rng.integers(100, 5000, 3000)).size < 9000


def test_favourite_values_are_worth_no_less_than_repeats(rng):
    pulse = rng.normal(74, 12, 400)
    unit = rng.choice([1, 2, 4, 5], 400, p=[0.25, 0.45, 0.2, 0.1])
    x = unit * np.round(pulse / unit)
    counts = np.unique(x, return_counts=True)[1]
    assert ties(x).size >= 400**2 / (counts @ counts)


def test_a_lattice_may_be_uneven_or_held_in_float32(rng):
    counts = 1 + rng.poisson(30, 5000)
    assert ties(np.log(counts)).size == 5000
    assert ties((counts / 10).astype(np.float32)).size == 5000


@pytest.mark.parametrize("unit", [0, 1])
def test_heaps_are_found_with_their_share(unit, rng):
    x = rng.gamma(9, 5, 20_000)
    x = np.where(rng.random(20_000) < 0.4, 5 * np.round(x / 5), x.round() if unit else x)
    found = ties(x)
    (column,) = found.columns
    _, heaps = column.layers
    widths = heaps.widths[heaps.shares > 0]
    assert_allclose([np.median(widths), column.unit, found.size], [5, unit, 20_000], rtol=0.02)
    assert_allclose(heaps.shares @ column.counts / 20_000, 0.4, atol=0.02)


def test_an_atom_is_not_a_common_count(rng):
    assert not ties(rng.poisson(1.5, 5000)).columns[0].is_atom.any()
    found = ties(np.where(rng.random(5000) < 0.2, 3, rng.normal(size=5000)))
    assert found.columns[0].values[found.columns[0].is_atom].tolist() == [3]
    assert found.size == 5000


@pytest.mark.parametrize("shape", [2000, (2000, 2), (2000, 3)])
def test_counts_that_are_mostly_zero_each_count(shape, rng):
    for x in (
        rng.poisson(0.1, shape),
        rng.binomial(1, 0.1, shape),
        rng.poisson(5, shape) * rng.integers(0, 2, shape),
        rng.geometric(0.2, shape) * rng.integers(0, 2, shape),
        rng.zipf(3, shape),
    ):
        assert ties(x).size == 2000


@pytest.mark.parametrize("n", [2000, 100_000])
@pytest.mark.parametrize("decimals", [4, 15])
def test_a_small_atom_does_not_discredit_the_other_rows(n, decimals, rng):
    found = ties((rng.gamma(2, size=n) * (rng.random(n) > 0.02)).round(decimals))
    assert found.columns[0].values[found.columns[0].is_atom].tolist() == [0]
    assert found.size > 0.9 * n


def test_a_chain_s_longest_stay_is_no_atom(rng):
    stays = rng.geometric(0.9, 3000)
    stays[0] = 100
    found = ties(np.repeat(rng.normal(size=3000), stays))
    assert not found.columns[0].is_atom.any()
    assert_allclose(found.size, stays.sum() ** 2 / (stays @ stays))


def test_shuffled_favourites_are_no_repeats_but_a_shuffled_chain_is(rng):
    wages = np.log(rng.integers(100, 900, 300))
    assert ties(rng.choice(wages, 2000, p=rng.dirichlet(np.full(300, 0.15)))).size == 2000
    assert (
        ties(rng.permutation(np.repeat(rng.normal(size=400), rng.geometric(0.2, 400)))).size < 400
    )


def test_differences_of_rounded_values_are_on_their_lattice(rng):
    for dtype in np.float32, np.float64:
        x = np.diff(rng.normal(6, 1, 500).round(1).astype(dtype))
        assert_allclose(ties(x).columns[0].unit, 0.1, rtol=1e-4)


def test_nearest_agrees_with_a_plain_search(rng):
    counts, least = rng.geometric(0.3, (2, 100)).astype(float)
    for index, (below, above) in enumerate(nearest(counts, least).T):
        enough = np.flatnonzero(counts >= least[index])
        assert below == enough[enough < index].max(initial=-1)
        assert above == enough[enough > index].min(initial=100)
