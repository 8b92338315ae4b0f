"""Covariates as users bring them get the codes that clean ones do."""

import datetime
import decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj.data.covariates import Design

NUMBERS = [1.0, None, 4.0, 2.0]
TEXT = ["b", "a", None, "b"]
FLAGS = [True, None, False, True]
DAYS = [None if day is None else datetime.datetime(2020, 1, int(day)) for day in NUMBERS]
TABLE = {"number": NUMBERS, "text": TEXT, "flag": FLAGS, "day": DAYS}
SCORES = np.array([-1, np.nan, 2, 0]) / np.std([1, 4, 2])
CODES = np.column_stack([SCORES, [1, 0, 2, 1], [1, 2, 0, 1], SCORES])
ROWS = np.arange(4)

FORMS = {
    "lists": TABLE,
    "pandas": pd.DataFrame(TABLE),
    "nullable": pd.DataFrame(TABLE).convert_dtypes(),
    "categorical": pd.DataFrame(TABLE).astype({"text": pd.CategoricalDtype(["z", "b", "a"])}),
    "polars": pl.DataFrame(TABLE),
    "polars enum": pl.DataFrame(TABLE).cast({"text": pl.Enum(["b", "a"]), "day": pl.Date}),
    "rows": [list(row) for row in zip(*TABLE.values(), strict=True)],
    "objects": pd.DataFrame(TABLE).to_numpy(),
    "decimals": TABLE | {"number": [each and decimal.Decimal(each) for each in NUMBERS]},
    "masked": TABLE | {"number": np.ma.masked_equal([1, -9, 4, 2], -9)},
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_read_alike(name):
    design = Design.of(FORMS[name], None, ROWS, 4)
    assert_allclose(design.codes(ROWS), CODES, atol=1e-9)
    for other in FORMS.values():
        assert_allclose(design.covariates.encode(other), CODES, atol=1e-9)


def test_what_is_of_another_kind_is_refused():
    covariates = Design.of(TABLE, None, ROWS, 4).covariates
    for change, message in [
        ({"number": ["1"] * 4}, "held numbers, but here it holds '1'"),
        ({"number": DAYS}, "in plain numbers, but it was given dates"),
        ({"number": [1, 2]}, "differ in length"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            covariates.encode(TABLE | change)
    with pytest.raises(ValueError, match="reads 4 columns, but x has 3"):
        covariates.encode(np.zeros((5, 3)))
    with pytest.raises(TypeError, match="text, which cannot be traced"):
        jax.jit(covariates.encode)(np.zeros(4))


def test_numbered_levels_can_be_traced():
    table = pd.DataFrame({"site": pd.Categorical([7, 3, 7, 5]), "flag": [True, False] * 2})
    covariates = Design.of(table, None, ROWS, 4).covariates
    assert_array_equal(jax.jit(covariates.encode)(table.to_numpy(float)), covariates.encode(table))
    assert_array_equal(jax.jit(covariates.encode)(np.array([4, 1])), [-1, 1])


def test_a_wild_value_does_not_squeeze_the_rest(rng):
    design = Design.of(np.append(rng.normal(size=199), 1e200), None, np.arange(200), 200)
    assert 0.4 < design.codes(np.arange(199)).std() < 1


def test_one_entry_is_a_batch_of_one_for_a_flat_column_and_a_row_otherwise():
    flat, table = (Design.of(x, None, ROWS, 4).covariates for x in (ROWS, ROWS[:, None]))
    assert (flat.encode([2.0]).shape, table.encode([2.0]).shape) == ((1, 1), (1,))
    for x in np.zeros(3), np.zeros((3, 1)):
        assert flat.encode(x).shape == table.encode(x).shape == (3, 1)
