"""Covariates from a second table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.errors import InputError

DAYS = pd.date_range("2001", "2004-12-31")
DAILY = pd.DataFrame(np.random.default_rng(0).gumbel(size=(len(DAYS), 2)), DAYS, ["a", "b"])
YEARLY = {"year": [2004, 2000, 2003, 2002, 2001], "gmst": [1.6, 0.1, 0.8, 0.4, 0.2]}
MAXIMA = fj.block_maxima(DAILY)


def test_years_join_maxima_and_days_whatever_their_order(tmp_path):
    fj.Table(YEARLY).to_csv(path := tmp_path / "warming.csv")
    for found in (
        fj.read_data(MAXIMA, covariates=str(path)),
        fj.block_maxima(DAILY, covariates=path),
    ):
        assert (found.tail, found.covariates["gmst"].tolist()) == ("upper", [0.2, 0.4, 0.8, 1.6])
    assert_allclose(fj.read_data(DAILY, covariates=YEARLY).covariates["gmst"][364:366], [0.2, 0.4])


def test_months_become_their_mean_over_the_season_and_no_others_are_needed():
    summers = [(y, m) for y in range(2001, 2005) for m in (7, 8)]
    index = {
        "date": [f"{y}-{m:02}" for y, m in summers],
        "soi": [y - 2000 + m / 10 for y, m in summers],
    }
    found = fj.block_maxima(DAILY, season=(7, 8), covariates=index)
    assert_allclose(found.covariates["soi"], np.arange(1, 5) + 0.75)
    with pytest.raises(InputError, match="no 'soi' for '2001-01'"):
        fj.block_maxima(DAILY, covariates=index)
    with pytest.raises(InputError, match="finer times"):
        fj.read_data(MAXIMA, covariates=index)


@pytest.mark.parametrize("width", [1, 3, 4])
def test_smoothing_is_a_centred_running_mean_of_the_whole_table(width):
    series = pd.DataFrame(YEARLY).set_index("year").sort_index().gmst
    expected = series.rolling(width, 1, center=True).mean()[1:]
    found = fj.read_data(MAXIMA, covariates=YEARLY, smooth_covariates=width)
    assert_allclose(found.covariates["gmst"], expected)


def test_each_member_can_have_its_own():
    years, members = [2001, 2002] * 2, [7, 7, 9, 9]
    data = {"member": members, "year": years, "a": [1.5, 2.5, 3.5, 4.5]}
    table = {"member": members[::-1], "year": years, "gmst": [0.3, 0.4, 0.1, 0.2]}
    assert_array_equal(
        fj.read_data(data, covariates=table).covariates["gmst"], [0.1, 0.2, 0.3, 0.4]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {k: v[1:] for k, v in YEARLY.items()}}, "no 'gmst' for '2004'"),
        ({"covariates": YEARLY | {"gmst": [1, 2, None, 4, 5]}}, "no 'gmst' for '2003'"),
        ({"covariates": {"gmst": [1.5, 2.5, 3.5, 4.5]}}, "column of years or dates"),
        ({"covariates": "nowhere.csv"}, "Cannot read"),
        ({"covariates": "c"}, "no column 'c'"),
        ({"smooth_covariates": 4}, "needs a table"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        fj.read_data(MAXIMA, **options)
