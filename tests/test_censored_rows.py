"""`Censored`: its forms, and its errors."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from jaxj import Censored, fit, fit_log_concave

INF = np.inf


def test_the_usual_tables():
    table = pd.DataFrame({"time": [1, 2, 3], "seen": [True, False, True]})
    right, left = Censored.right(table.time, table.seen), Censored.left(table.time, [1, 0, 1])
    assert_array_equal([right.low, right.high], [[1, 2, 3], [1, INF, 3]])
    assert_array_equal([left.low, left.high], [[1, -INF, 3], [1, 2, 3]])
    assert repr(right) == "Censored(rows=3, exact=2)"


def test_windows_broadcast_and_rows_can_be_picked():
    data = Censored([[1, 2], [3, 4], [5, 6]], INF, window=([0, 1], None))
    picked = data[np.array([True, False, True])]
    assert len(picked) == 2
    assert_array_equal(picked.low, [[1, 2], [5, 6]])
    assert_array_equal(picked.window, [[[0, 1]] * 2, [[INF, INF]] * 2])


def test_it_is_a_pytree():
    data = Censored([1.0, 2], [2, INF], window=(0, None))
    doubled = jax.jit(lambda data: jax.tree.map(lambda end: 2 * end, data))(data)
    assert_array_equal(doubled.high, [4, INF])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Censored([0, 3, 4], [1, 2, 3]), "low is above high"),
        (lambda: Censored([[0, 0], [0, 3], [4, 0]], [[1, 1]] * 3), "low is above high"),
        (lambda: Censored([0, np.nan, 1], [1, 2, np.nan]), "NaN"),
        (lambda: Censored([0, INF, -INF], [1, INF, -INF]), "same infinity"),
        (lambda: Censored([1, 3, -2], [2, 3, 0], window=(0, 2)), "outside its window"),
        (lambda: Censored([1, 1, 1], [2, 2, 2], window=([0, np.nan, 3], 3)), "NaN or empty"),
        (lambda: Censored.right([1, 2, 3], [1, 2, 2]), "event must be 0 or 1"),
        (lambda: Censored.right([1, 2, 3], [1, np.nan, -1]), "event must be 0 or 1"),
        (lambda: Censored.left([1, 2, 3], [0, 0.5, 2]), "detected must be 0 or 1"),
        (lambda: Censored.right([1, np.nan, INF], [1, 0, 0]), "NaN or inf"),
    ],
)
def test_a_bad_row_is_named_with_the_count(make, cause):
    with pytest.raises(ValueError, match=f"{cause}.* 2 of 3 rows, first at index 1"):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Censored([1, 2], [2, 3, 4]),
        lambda: Censored([], []),
        lambda: Censored(1, 2),
        lambda: Censored([1, 2], [2, 3], window=([0, 0, 0], 5)),
        lambda: Censored.right([1, 2], [1]),
    ],
)
def test_shapes_must_agree(make):
    with pytest.raises(ValueError, match="shape"):
        make()


@pytest.mark.parametrize("estimator", [fit, fit_log_concave])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (Censored([-INF] * 3, INF), "no finite information"),
        (Censored.right([1, 2, 3], [0, 0, 0]), "no maximum"),
        (Censored.left([1, 2, 3], [0, 0, 0]), "no maximum"),
        (Censored([0, 1, 2], [5, 4, 3]), "no maximum"),
    ],
)
def test_rows_that_bound_nothing_are_refused(estimator, data, cause):
    with pytest.raises(ValueError, match=cause) as error:
        estimator(data)
    assert "3 of 3 rows, first at index 0" in str(error.value)


@pytest.mark.parametrize("estimator", [fit, fit_log_concave])
def test_scipys_censored_data_gets_the_call_to_use(estimator):
    with pytest.raises(TypeError, match=r"jaxj\.Censored\.right\("):
        estimator(stats.CensoredData(uncensored=[1, 2], right=[3]))
