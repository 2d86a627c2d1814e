import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import factorjax as fj
from factorjax.problem.labelled import by_column, by_pair, plain, plain_weights

STATIONS = ("101", "102", "103")
WEIGHTS = np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0.0]])


@pytest.mark.parametrize(
    ("index", "names", "expected"),
    [
        (pd.RangeIndex(103, 100, -1), STATIONS, [3, 2, 1]),
        (None, STATIONS, [1, 2, 3]),
        (None, ("2", "0", "1"), [3, 1, 2]),
        (pd.RangeIndex(2, -1, -1), STATIONS, [3, 2, 1]),
    ],
)
def test_a_series_follows_its_labels_whatever_the_type_of_its_index(index, names, expected):
    assert_array_equal(by_column("threshold", plain(pd.Series([1, 2, 3], index)), names), expected)


@pytest.mark.parametrize("index", [pd.RangeIndex(1, 4), [101, 101, 102]])
def test_labels_that_do_not_match_are_refused(index):
    with pytest.raises(fj.InputError, match=r"does not match|given twice"):
        by_column("threshold", plain(pd.Series([1, 2, 3], index)), STATIONS)


@pytest.mark.parametrize(
    "weights",
    [
        pd.DataFrame(WEIGHTS[::-1, ::-1], pd.RangeIndex(103, 100, -1), pd.RangeIndex(103, 100, -1)),
        pd.DataFrame(WEIGHTS[::-1, ::-1], columns=[103, 102, 101]),
        pd.DataFrame(WEIGHTS),
        pd.DataFrame(WEIGHTS, columns=list("abc")),
        pd.Series({(103, 102): 3, (101, 102): 1, (101, 103): 2}),
    ],
)
def test_weights_follow_their_labels(weights):
    assert_array_equal(by_pair(plain_weights(weights), STATIONS), WEIGHTS)


@pytest.mark.parametrize("option", ["threshold", "quantile"])
def test_each_site_gets_its_own_threshold(option):
    data = pd.DataFrame(np.random.default_rng(0).uniform(size=(1000, 2)), columns=[101, 102])
    given = {option: pd.Series([0.9, 0.7], pd.RangeIndex(102, 100, -1))}
    fit = fj.fit_exceedances(data, "husler-reiss", **given, fixed={"lam": 3.0})
    np.testing.assert_allclose(fit.threshold, [0.7, 0.9], atol=0.04)
