"""A law keeps its columns' names, their units of time and its CRS, and reads by them."""

import copy
import datetime
import functools
import pickle

import geopandas
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Censored, Density, Mesh, fit, summarize

ROWS = np.random.default_rng(0).normal([0, 5], [1, 2], (80, 2))
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
SWAPPED = FRAME[["b", "a"]]


@functools.cache
def fitted():
    return fit(FRAME)


def saved(law, tmp_path):
    law.save(tmp_path / "law.npz")
    return Density.load(tmp_path / "law.npz")


def test_every_copy_reads_by_name(tmp_path):
    law = fitted().density
    copies = [
        pickle.loads(pickle.dumps(fitted())).density,
        copy.deepcopy(law),
        jax.tree.map(lambda leaf: leaf, fitted()).density,
        saved(law, tmp_path),
        Density(law.mesh.refine(), np.linspace(0, 1, len(law.mesh.refine().vertices))),
        jaxj.Mixture([Density(Mesh.grid([-9, -9], 19, 2), [0, 1, 2, 4]), law], [1, 1]),
        law.marginal(("a", "b")),
    ]
    for each in copies:
        assert each.names == ("a", "b")
        assert_array_equal(each.log_prob(SWAPPED), each.log_prob(ROWS))
    assert jax.tree.map(lambda leaf: leaf, fitted()).names == ("a", "b")
    draws = fitted().sample_densities(jax.random.key(0), 2)
    assert_array_equal(draws.log_prob(SWAPPED[:2]), draws.log_prob(ROWS[:2]))


def test_a_row_is_read_by_name():
    law = fitted().density
    rows = [
        SWAPPED.iloc[0],
        SWAPPED.assign(note="text").iloc[0],
        next(SWAPPED.itertuples()),
        pl.DataFrame(SWAPPED.to_dict("list")).row(0, named=True),
    ]
    for row in rows:
        assert law.log_prob(row) == law.log_prob(ROWS[0])
    with pytest.raises(ValueError, match="needs the keys"):
        law.log_prob({"a": 1.0})


def test_axes_boxes_and_options_take_names():
    law = fitted().density
    assert law.marginal("b").cdf(4.0) == law.marginal(1).cdf(4.0)
    assert_array_equal(law.marginal("b").prob(FRAME), law.marginal(1).prob(ROWS[:, 1]))
    assert law.marginal("b").names == law.conditional("a", 1.0).names == ("b",)
    assert law.conditional("a", 1.0).mean == law.conditional(0, 1.0).mean
    for value in FRAME[:3], {"a": ROWS[:3, 0]}:
        assert_array_equal(law.conditional(["a"], value).mean, law.conditional(0, ROWS[:3, 0]).mean)
    assert_allclose(law.marginal(("b", "a")).log_prob(FRAME), law.log_prob(ROWS), rtol=1e-5)
    expected = law.probability([0, None], [None, 5])
    assert law.probability({"a": 0}, {"b": 5}) == expected
    assert law.probability(pd.Series({"b": -np.inf, "a": 0}), {"b": 5}) == expected
    assert_array_equal(law.probability(None, SWAPPED[:2]), law.probability(None, ROWS[:2]))
    with pytest.raises(ValueError, match=r"one of \['a', 'b'\], but is 'c'"):
        law.marginal("c")
    named = fit(FRAME, bounds={"b": (-4, 14)}, periodic="b", resolution={"a": 0.01}).density
    plain = fit(ROWS, bounds=[None, (-4, 14)], periodic=[False, True], resolution=[0.01, 0]).density
    assert_array_equal(named.values, plain.values)


def test_chunks_and_censored_rows_are_read_by_name():
    mesh = fitted().density.mesh
    total = summarize(FRAME[:40], mesh) + summarize(SWAPPED[40:], mesh)
    assert_allclose(total.vertex_weights, summarize(ROWS, mesh).vertex_weights, atol=1e-8)
    assert fit(total).density.names == ("a", "b")
    grid = Mesh.grid([-9, -9], 19, 4)
    with pytest.raises(ValueError, match="Summarize on a mesh that has the names"):
        summarize(FRAME, grid) + summarize(SWAPPED, grid)

    rows = Censored(FRAME, SWAPPED + 1)
    assert_array_equal(rows.high, ROWS + 1)
    assert pickle.loads(pickle.dumps(rows))[:5].space.names == ("a", "b")
    is_seen = SWAPPED.assign(a=True, b=False)
    assert_array_equal(np.isinf(Censored.right(FRAME, is_seen).high).all(0), [False, True])
    named = summarize(FRAME, grid).mesh
    first, second = (fit(Censored(x, x + 1), named, smoothing=1.0) for x in (FRAME, SWAPPED))
    assert_array_equal(first.density.values, second.density.values)


def test_durations_mean_the_same_in_every_container(rng, tmp_path):
    waits = rng.integers(1000, 9000, 80).astype("timedelta64[ms]")
    size = rng.normal(size=80)
    polar = pl.DataFrame({"wait": waits.astype("timedelta64[us]"), "size": size})
    result = fit(polar)
    seconds = np.column_stack([waits.astype(float) / 1000, size])
    expected = fit(seconds).density.log_prob(seconds)
    frames = [
        polar.with_columns(pl.col("wait").cast(pl.Duration("ms"))),
        pd.DataFrame({"size": size, "wait": waits.astype("timedelta64[ns]")}),
        seconds,
    ]
    law = saved(result.density, tmp_path)
    for frame in frames:
        assert_array_equal(law.log_prob(frame), expected)
    assert law.space.units == ("seconds", "") and "counted in seconds" in str(result)
    wait = datetime.timedelta(seconds=4)
    assert law.log_prob([wait, 0.5]) == law.log_prob([4, 0.5])
    assert law.marginal("wait").cdf(np.timedelta64(4000, "ms")) == law.marginal(0).cdf(4.0)
    assert law.conditional("wait", wait).mean == law.conditional(0, 4).mean
    assert law.probability({"wait": wait}) == law.probability([4, None])
    with pytest.raises(TypeError, match="plain numbers, but it was given durations"):
        fitted().density.log_prob(polar)


def test_dates_in_any_zone_and_censored_durations(rng):
    dates = pd.Series(pd.Timestamp("2024", tz="UTC") + pd.to_timedelta(rng.gamma(3, 30, 80), "D"))
    law = fit(dates, bounds=(pd.Timestamp("2024", tz="UTC"), None)).density
    expected = law.log_prob([each.timestamp() for each in dates])
    for same in dates.dt.tz_convert("Asia/Tokyo"), pl.Series(list(dates)), list(dates):
        assert_allclose(law.log_prob(same), expected, rtol=1e-6)
    assert law.cdf(datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)) == 0
    with pytest.raises(TypeError, match="with a time zone, but it was given dates with no"):
        law.log_prob(dates.dt.tz_localize(None))
    with pytest.raises(ValueError, match="NaN or inf in 1 of 80"):
        fit(dates.where(dates.index != 3))

    times = dates - dates.min()
    rows = Censored.right(times, rng.random(80) < 0.7, window=(pd.Timedelta(0), None))
    assert_allclose(rows.low, times.dt.total_seconds())
    assert fit(rows).density.space.units == jaxj.fit_log_concave(times).density.space.units


def test_points_in_another_crs_get_their_density(rng, tmp_path):
    x = rng.normal([500_000, 5_200_000], 3000, (60, 2))
    points = geopandas.GeoSeries.from_xy(*x.T, crs=32632)
    square = geopandas.GeoSeries([shapely.box(*x.min(0) - 99, *x.max(0) + 99)], crs=32632)
    for law in fit(points).density, fit(x, domain=square).density:
        law = saved(law, tmp_path)
        assert law.space.crs == "EPSG:32632"
        assert_allclose(law.log_prob(points.to_crs(4326)), law.log_prob(x), rtol=1e-5)


def test_degrees_over_a_wide_band_must_be_projected(rng):
    x = np.column_stack([rng.uniform(0, 40, 60), rng.uniform(45, 80, 60)])
    points = geopandas.GeoSeries.from_xy(*x.T, crs=4326)
    band = geopandas.GeoSeries([shapely.box(0, 45, 40, 80)], crs=4326)
    calls = lambda: fit(points), lambda: fit(x, domain=band), lambda: jaxj.fit_log_concave(points)
    for call in calls:
        with pytest.raises(ValueError, match="Project it"):
            call()
    globe = fit(points.to_crs(6933), domain="sphere").density
    assert_allclose(globe.log_prob(points.to_crs(3857)), globe.log_prob(x), rtol=1e-4)
    assert globe.prob([20, 60]) > 10 * globe.prob([20, -60])
    assert fit(geopandas.GeoSeries.from_xy(*(50 + x.T / 100), crs=4326)).converged
