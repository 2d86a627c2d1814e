import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.data.frequency import frequency_of

DAYS = np.arange("1981", "2021", dtype="M8[D]")
MONTH = DAYS.astype("M8[M]").astype(int) % 12 + 1
RANDOM = np.random.default_rng(0).random(len(DAYS))


def record(dates, **options):
    values = np.random.default_rng(1).random((2, len(dates)))
    table = {"date": np.asarray(dates).astype(str), "a": values[0], "b": values[1]}
    return fj.read_data(table, **options)


@pytest.mark.parametrize(
    ("dates", "rows"),
    [
        (DAYS, 365.25),
        (DAYS[100:1000], 365.25),
        (DAYS[RANDOM > 0.05], 365.25),
        (np.r_[DAYS[:3000], DAYS[9000:]], 365.25),
        (DAYS[(MONTH >= 10) | (MONTH <= 3)], 182.25),
        (DAYS[(MONTH >= 6) & (MONTH <= 8)], 92),
        (DAYS[(MONTH % 12 <= 2) & (RANDOM > 0.05)], 90.25),
        (DAYS[np.is_busday(DAYS)], 365.25 * 5 / 7),
        (DAYS[::7], 365.25 / 7),
        (np.arange("1981", "2021", dtype="M8[M]").astype("M8[D]"), 12),
        (np.arange("2001", "2004", 6, dtype="M8[h]").astype("M8[m]"), 4 * 365.25),
        (np.arange("1981", "2021", dtype="M8[Y]").astype("M8[D]"), 1),
    ],
    ids=lambda v: f"{v:.0f}" if np.isscalar(v) else "",
)
def test_the_rows_in_a_year(dates, rows):
    found = frequency_of(record(dates))
    assert_allclose(found.rows_per_year, rows, rtol=2e-3)
    assert not found.doubts


def test_blocks_are_years_and_empty_rows_are_absent():
    assert frequency_of(fj.block_maxima(record(DAYS[181:-184]), season="DJF")).rows_per_year == 1
    whole = record(DAYS)
    whole.values[MONTH > 6] = np.nan
    assert frequency_of(whole).rows_per_year == 181.25


def test_a_record_of_wet_days_draws_a_doubt_with_the_other_reading():
    rows, (doubt,) = frequency_of(record(DAYS[RANDOM > 0.25]))
    assert rows == 365.25
    assert_allclose(float(doubt.split("rows_per_year=")[1].split()[0]), 0.75 * rows, rtol=0.02)


def test_a_gauge_that_closes_in_winter_is_named_until_the_shared_months_are_kept():
    obs = record(DAYS)
    obs.values[MONTH <= 3, 1] = np.nan
    assert "'b' has values in only part" in frequency_of(obs).doubts[0]
    assert frequency_of(fj.read_data(obs, months="Apr-Dec")) == (275, ())


@pytest.mark.parametrize(
    ("obs", "cause"),
    [
        (lambda: fj.read_data(np.ones((5, 2))), "no dates"),
        (lambda: record(DAYS[:200]), "less than one"),
        (lambda: record(DAYS[RANDOM > 0.97]), "unevenly spaced"),
        (lambda: fj.read_data({"k": list("abc"), "a": [1, 2, 3]}, label="k"), "not dates"),
    ],
)
def test_dates_that_do_not_tell_ask_for_the_number(obs, cause):
    with pytest.raises(fj.InputError, match=f"{cause}.*rows_per_year="):
        frequency_of(obs())


def test_months_need_dates():
    assert len(record(DAYS[:365], months=(12, 2)).values) == 90
    with pytest.raises(fj.InputError, match="by their dates"):
        fj.read_data(np.ones((5, 2)), months="DJF")
    with pytest.raises(fj.InputError, match="None of the dates"):
        record(DAYS[:50], months="JJA")
