"""Saved laws of tables."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import TableLaw

SAVED = Path(__file__).parents[1] / "data" / "table_v1.npz"
ROWS = {"group": ["a", "b", None], "spend": [0, 12.5, 3.1], "site": 7, "back": [True, None, False]}


def test_a_file_of_the_first_format_gives_what_it_gave():
    law = TableLaw.load(SAVED)
    with np.load(SAVED) as file:
        assert_allclose(law.log_prob_by_column(ROWS), file["expected_parts"], atol=1e-3)
    draws = law.sample(jax.random.key(0), 50)
    assert [*map(str, draws.dtypes)] == ["category", "float32", "int64", "boolean"]


def test_a_law_comes_back_whole_and_damage_is_named(tmp_path):
    law, path = TableLaw.load(SAVED), tmp_path / "law.npz"
    law.save(path)
    loaded = TableLaw.load(path)
    assert repr(loaded) == repr(law) and loaded.order == law.order
    assert_array_equal(loaded.log_prob(ROWS), law.log_prob(ROWS))
    assert loaded.sample(jax.random.key(0), 50).equals(law.sample(jax.random.key(0), 50))

    with np.load(path) as file:
        record = dict(file)
    for name, each in record.items():
        if each.ndim and each.size and "marginal_" not in name and "spellings" not in name:
            np.savez(path, **record | {name: each[:-1]})
            with pytest.raises(ValueError, match="not a saved jaxj law of a table"):
                TableLaw.load(path)
    np.savez(path, **record | {"version": 2})
    with pytest.raises(ValueError, match="Upgrade jaxj"):
        TableLaw.load(path)
