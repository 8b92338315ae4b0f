"""Rows come back as the table had them, through the codes and through JSON."""

import datetime
import decimal
import json

import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pytest
from numpy.testing import assert_array_equal

from jaxj.chain.data import Data
from jaxj.chain.frames import Layout

K = np.arange(6)
DAYS = [datetime.date(2020, 3, 27 + k % 4) for k in K]
HOURS = [datetime.time(k, 30) for k in K]
WORDS = ["$a$", "é", "_b"] * 2

IN_PANDAS = pd.DataFrame(
    {
        "small": K.astype(np.uint8),
        "nullable": pd.array(K, "Int32"),
        "single": np.float32(K / 7),
        "flag": K > 2,
        "nullable flag": pd.array(K > 2, "boolean"),
        "text": WORDS,
        "objects": pd.Series(WORDS, dtype=object),
        "whole objects": pd.Series(K.tolist(), dtype=object),
        "cut": pd.cut(K, 2),
        "ordered": pd.Categorical(["lo", "hi"] * 3, ["lo", "unused", "hi"], ordered=True),
        "numbered": pd.Categorical(K % 2),
        "dated": pd.Categorical(pd.to_datetime(DAYS)),
        "period": pd.PeriodIndex(["2020-01", "2020-02"] * 3, freq="M"),
        "date": pd.to_datetime(DAYS).as_unit("ns"),
        "zoned": pd.to_datetime(DAYS).tz_localize("Europe/Oslo"),
        "duration": pd.to_timedelta(K, "ms"),
        "days": DAYS,
        "hours": HOURS,
    }
)
IN_POLARS = pl.DataFrame(
    {
        "small": pl.Series(K, dtype=pl.Int16),
        "single": pl.Series(K / 7, dtype=pl.Float32),
        "flag": K > 2,
        "text": WORDS,
        "enum": pl.Series(WORDS, dtype=pl.Enum(["unused", *WORDS[:3]])),
        "category": pl.Series(WORDS, dtype=pl.Categorical),
        "days": DAYS,
        "zoned": pl.Series(DAYS).cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
        "duration": K.astype("timedelta64[ms]"),
        "hours": HOURS,
        "money": [decimal.Decimal(int(k)) / 4 for k in K],
    }
)
PLAIN = [
    np.column_stack([K, K**2]),
    np.float32(np.column_stack([K, K / 3])),
    np.column_stack([K > 1, K > 3]),
    np.column_stack([WORDS, WORDS]),
    np.array([K / 2, WORDS], object).T,
    np.array([*zip(K, WORDS, strict=True)], [("k", int), ("word", "U3")]),
]


def round_trip(x):
    data = Data.of(x, None)
    layout = Layout(*json.loads(json.dumps(data.layout)))
    return layout.table(data.schema, data.schema.encode(x))


def test_frames():
    numbers = np.column_stack([K, K / 2])
    levels = pd.MultiIndex.from_tuples([("a", "x"), ("a", "y")])
    for frame in (
        IN_PANDAS,
        pd.DataFrame(numbers, columns=[7, 3]),
        pd.DataFrame(numbers, None, levels),
    ):
        pd.testing.assert_frame_equal(round_trip(frame), frame)
    polars.testing.assert_frame_equal(round_trip(IN_POLARS), IN_POLARS)


@pytest.mark.parametrize("x", PLAIN)
def test_arrays_and_dictionaries(x):
    assert_array_equal(round_trip(x), x, strict=True)
    column = x["word"] if x.ndim == 1 else x[:, -1]
    assert_array_equal(round_trip({"a": column})["a"], column, strict=True)


def test_a_draw_does_not_wrap_around_its_dtype():
    data = Data.of(np.arange(6, dtype=np.uint8), None)
    assert data.layout.table(data.schema, np.array([[-1.0], [300.0]])).tolist() == [[0], [255]]


def test_gaps_are_filled_in_place():
    gaps = (K[:, None] + np.arange(18)[None]) % 3 == 0
    in_pandas = IN_PANDAS.mask(gaps).set_axis([*"fedcba"])
    in_polars = IN_POLARS.select(
        pl.when(pl.Series(~is_gap)).then(name)
        for name, is_gap in zip(map(pl.col, IN_POLARS.columns), gaps.T, strict=False)
    )
    for whole, some in (IN_PANDAS, in_pandas), (IN_POLARS, in_polars):
        schema, layout, rows, _ = Data.of(whole, None)
        assert_array_equal(np.isnan(schema.encode(some)), gaps[:, : rows.shape[1]])
        filled = layout.filled(schema, some, rows, gaps[:, : rows.shape[1]])
        assert_array_equal(schema.encode(filled), rows)
        assert type(filled) is type(some) and list(filled.columns) == list(some.columns)
