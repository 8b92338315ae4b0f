"""Saved conditional fits."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import ConditionalFit, Density
from tests.conditional.fits import in_the_plane, on_a_line, rows

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    "make, y, x", [(on_a_line, *rows(1, 5)[:2]), (in_the_plane, [0.3, 0.1], [True, False])]
)
def test_a_fit_comes_back_whole_and_damage_is_named(make, y, x, tmp_path):
    result, path = make(), tmp_path / "fit.npz"
    result.save(path)
    loaded = ConditionalFit.load(path)
    assert repr(loaded) == repr(result) and loaded.status == result.status
    assert loaded.names == result.names
    assert_array_equal(loaded.given(x).log_prob(y), result.given(x).log_prob(y))
    assert_array_equal(loaded.band(y, x), result.band(y, x))
    with pytest.raises(ValueError, match=r"another format, 'jaxj\.ConditionalFit'"):
        Density.load(path)

    with np.load(path) as file:
        record = dict(file)
    for name in [name for name, each in record.items() if each.ndim and "marginal" not in name]:
        np.savez(path, **record | {name: record[name][:-1]})
        with pytest.raises(ValueError, match="not a saved jaxj conditional fit"):
            ConditionalFit.load(path)
    np.savez(path, **record | {"version": 2})
    with pytest.raises(ValueError, match="Upgrade jaxj"):
        ConditionalFit.load(path)


@pytest.mark.parametrize("name", ["ensemble", "tilts"])
def test_files_of_the_first_format_give_what_they_gave(name):
    path = DATA / f"conditional_{name}_v1.npz"
    result = ConditionalFit.load(path)
    with np.load(path) as file:
        y, x, logs, band = (file[f"expected_{each}"] for each in ("y", "x", "logs", "band"))
    assert_allclose(result.given(x).log_prob(y), logs, atol=1e-3)
    assert_allclose(result.band(y, x), band, rtol=1e-2)
