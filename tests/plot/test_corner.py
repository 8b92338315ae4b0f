import os
import time

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from jaxj import Density, Mesh, fit
from jaxj.backend.workers import each_result
from jaxj.data.draws import Draws
from jaxj.plot import plot_corner
from jaxj.statistics.chains import effective_size
from tests.pictures import area_of, legend_of, masses_inside


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_an_exponential_cone(dim):
    mesh = Mesh.grid([0] * dim, 20, 3)
    data = pd.DataFrame(np.ones((1, dim)), columns=[*"abcd"[:dim]])
    axes = plot_corner(Density(mesh, -mesh.vertices.sum(1)), data=data, masses=[0.8])
    assert [ax.get_xlabel() for ax in axes[-1]] == [*"abcd"[:dim]]
    t, heights = axes[1, 1].lines[0].get_data()
    assert_allclose(heights, np.exp(-t), **({"rtol": 1e-4} if dim < 4 else {"atol": 0.05}))
    area = area_of(axes[-1, 0].collections[0].get_paths())
    assert_allclose(area, stats.gamma(2).ppf(0.8) ** 2 / 2, rtol=0.02)


def test_each_region_of_a_thin_ridge_is_one_piece_with_its_mass(rng):
    z = rng.normal(size=(2000, 3))
    z[:, 1] = z[:, 0] + 0.03 * z[:, 1]
    law = fit(z).density
    bands = plot_corner(law)[1, 0].collections[0]
    assert [len(path.to_polygons()) for path in bands.get_paths()] == [2, 2, 2, 2, 1]
    draws = np.asarray(law.sample(jax.random.key(0), 20_000))[:, :2]
    assert_allclose(masses_inside(bands, draws), [0.25, 0.5, 0.75, 0.9, 0.99], atol=0.012)


def test_draws_with_weights_and_bounds(rng, capsys):
    """An exponential and a normal, from a wider proposal."""
    table = pd.DataFrame({"rate": rng.exponential(2, 4000), "shift": rng.normal(size=4000)})
    axes = plot_corner(
        table, weights=np.exp(-table.rate / 2), bounds={"rate": (0, None)}, progress=True
    )
    t, heights = axes[0, 0].lines[0].get_data()
    assert t[0] == 0 and abs(heights - np.exp(-t)).max() < 0.1
    truth = np.column_stack([rng.exponential(size=20_000), rng.normal(size=20_000)])
    assert_allclose(masses_inside(axes[1, 0].collections[0], truth), [0.68, 0.95], atol=0.025)
    assert axes[1, 0].get_ylim() == axes[1, 1].get_xlim() and axes[1, 0].get_ylabel() == "shift"
    assert "3/3" in capsys.readouterr().err


def autoregressive(rng, shape, correlation):
    return signal.lfilter([1], [1, -correlation], rng.normal(size=shape))


def test_a_posterior_is_fitted_at_its_chains_effective_size(rng):
    chains = autoregressive(rng, (4, 500), 0.95)
    (ax,) = plot_corner(xarray.DataArray(chains.T, dims=("draw", "chain"), name="slow")).flat
    t, heights = ax.lines[0].get_data()
    expected = fit(chains.ravel(), effective_size=effective_size(chains)).density
    assert_allclose(heights, expected.prob(t), rtol=1e-3, atol=1e-6)
    assert ax.get_xlabel() == "slow"


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.5, 0.9])
def test_the_effective_size_of_an_autoregression(rng, correlation):
    chains = autoregressive(rng, (4, 20_001), correlation)
    expected = chains.size * min((1 - correlation) / (1 + correlation), 1)
    assert_allclose(effective_size(np.exp(chains)), expected, rtol=0.15)
    assert effective_size(chains + 10 * np.arange(4)[:, None]) < 10


def test_every_form_of_a_posterior_gives_the_same_table(rng):
    mu, theta = rng.normal(size=(2, 50)), rng.normal(size=(2, 50, 2))
    variables = {"mu": (("chain", "draw"), mu), "theta": (("chain", "draw", "school"), theta)}
    dataset = xarray.Dataset(variables, {"school": ["a", "b"], "draw": np.arange(50)})
    forms = [
        dataset.transpose("school", "draw", "chain"),
        dataset.stack(sample=("chain", "draw")),
        xarray.DataTree.from_dict({"posterior": dataset}),
        xarray.DataTree.from_dict({"posterior": dataset})["posterior"],
        {"mu": mu.ravel(), "theta": theta.reshape(-1, 2)},
    ]
    for form in forms:
        draws = Draws.of(form, None, {"theta": (-9, None)}, {"mu": 7})
        assert_array_equal(draws.x, np.column_stack([mu.ravel(), theta.reshape(-1, 2)]))
        assert draws.names[1] == ("theta[0]" if isinstance(form, dict) else "theta[a]")
        assert_array_equal(draws.limits[0], [-np.inf, -9, -9])
        assert draws.sizes[0] == 7 and np.isnan(draws.sizes[1]) == isinstance(form, dict)


TABLE = pd.DataFrame({"a": [1.0, 2, 4, 3], "b": [1.0, 0, 2, 5]})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (TABLE.replace(5, np.nan), {}, r"NaN or inf in column 1 \('b'\)"),
        (TABLE, {"bounds": (0.5, None)}, r"\('b'\) are outside its bounds"),
        (TABLE, {"bounds": {"c": (0, 1)}}, "the columns are"),
        (TABLE, {"weights": [1, 1]}, "one entry per draw"),
        (TABLE, {"weights": [-1, -2, -3, -4]}, "logarithms"),
        (TABLE, {"effective_size": [3, 3, 3]}, "each of the 2 columns"),
        (TABLE, {"effective_size": np.nan}, "above 1"),
        (TABLE, {"workers": 0}, "workers"),
        (np.ones((2, 9, 3)), {}, "join them"),
        ({"a": np.ones((4, 100))}, {}, "draws first"),
        ({"a": np.ones(4), "b": np.ones(5)}, {}, "equally many"),
        (xarray.DataArray(np.ones(5)), {}, 'named "draw"'),
        (xarray.DataTree(), {}, "no posterior group"),
        (Density(Mesh.grid(0, 1, 2), [0, 0]), {"weights": [1]}, "is for draws"),
    ],
)
def test_bad_draws_are_refused_before_anything_is_drawn(source, options, message):
    with pytest.raises(ValueError, match=message):
        plot_corner(source, **options)
    assert not pyplot.get_fignums()


def test_draws_without_a_density_are_shown_as_they_are(rng):
    z = rng.normal(size=100)
    with pytest.warns(RuntimeWarning, match="shown as they are") as caught:
        axes = plot_corner({"z": z, "twice": 2 * z, "one": np.ones(100)})
    titles = [str(each.message).partition(":")[0] for each in caught]
    assert titles == ["In the panel of 'z' and 'twice'", "In the panel of 'one'"]
    assert_allclose(axes[1, 0].collections[0].get_offsets(), np.c_[z, 2 * z])
    assert axes[2, 2].get_xlim()[0] < 1 < axes[2, 2].get_xlim()[1]


def test_a_second_plot_finds_its_panels_by_name(rng):
    wide = pd.DataFrame(rng.normal(5, 2, (200, 2)), columns=["a", "b"])
    narrow = pd.DataFrame(rng.normal([-9, 20], 0.3, (200, 2)), columns=["b", "a"])
    axes = plot_corner(wide, label="wide")
    figure = axes[0, 0].figure
    assert (plot_corner(fit(narrow), figure, label="narrow") == axes).all() and len(
        figure.axes
    ) == 4
    first, second = axes[1, 0].collections
    assert second.get_paths()[-1].contains_point((20, -9)) and len(second.get_paths()) == 2
    assert first.get_facecolor()[-1, 2] > 0.5 > second.get_facecolor()[-1, 2]
    (left, right), (bottom, top) = axes[1, 0].get_xlim(), axes[1, 0].get_ylim()
    assert left < 0 and right > 20.5 and bottom < -9.5 and top > 10
    assert legend_of(axes[0, 1])[:2] == ["wide", "narrow"]
    with pytest.raises(ValueError, match="use a new figure"):
        plot_corner(np.ones((5, 3)), figure)


def fit_in_a_helper(task):
    """The caller is kept waiting, so that the helper gets a turn."""
    caller, flag, seed = task
    if os.getpid() != caller and seed == 1:
        flag.touch()
    deadline = time.monotonic() + 120
    while os.getpid() == caller and not flag.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    return seed, os.getpid(), fit(np.random.default_rng(seed).normal(size=50)).density


@pytest.mark.slow
def test_a_helper_process_gives_the_same_fit(tmp_path, x64):
    tasks = [(os.getpid(), tmp_path / "flag", seed) for seed in range(3)]
    results = {seed: rest for seed, *rest in each_result(fit_in_a_helper, tasks, 2)}
    process, density = results[2]
    assert process != os.getpid() and len(results) == 3 and density.values.dtype == np.float64
    assert_allclose(density.values, fit_in_a_helper(tasks[2])[2].values, rtol=1e-9)
