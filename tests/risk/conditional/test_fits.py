"""Conditional draws on the data's scale, at new sites, and in the gaps of a record."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import factorjax as fj
from tests.fits import SITES, daily_fit, fit, gev_fit, maxima, plain_fit, surface_fit, true_law


def assert_alike(found, expected):
    assert stats.ks_2samp(found, expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("fitted", "value", "reach"),
    [
        (gev_fit, 24, 0.15),
        (daily_fit, 3.5, 0.05),
        (lambda: daily_fit("pairwise-censored"), 3.5, 0.05),
    ],
    ids=["maxima", "copula", "pareto"],
)
@pytest.mark.slow
def test_draws_match_the_simulated_rows_that_come_near_the_given_value(fitted, value, reach):
    rows = fj.simulate(fitted(), 100_000).values
    near = rows[np.abs(rows[:, 1] - value) < reach]
    found = fj.simulate(fitted(), 3000, given={"V2": value}).values
    assert (found[:, 1] == value).all()
    assert_alike(found[:, 4], near[:, 4])
    assert_alike(found.max(1).clip(value + reach), near.max(1).clip(value + reach))


def test_values_under_a_threshold_say_only_that():
    low, lower = (fj.simulate(daily_fit(), 50, given={0: 4.0, 1: v}).values for v in (1.0, 0.1))
    assert_array_equal(low[:, 2:], lower[:, 2:])
    with pytest.raises(fj.InputError, match="none of the given values does"):
        fj.simulate(daily_fit("pairwise-censored"), 5, given={0: 0.5})


def test_new_sites_are_like_gauges_that_were_not_given():
    fitted = surface_fit()
    given = {"a": 36.0, "c": 31.0}
    lon, lat = fitted.sites.coordinates[[4, 2]].T
    new = fj.simulate(fitted, 3000, given=given, sites={"lon": lon, "lat": lat}, seed=1).values
    assert_alike(new[:, 0], fj.simulate(fitted, 3000, given=given).values[:, 4])
    assert_allclose(new[:, 1], 31)
    assert_array_equal(fj.simulate(fitted, 2, given="1999").values, fitted.data.values[[-2, -2]])


@pytest.mark.slow
def test_seventy_eight_conditions():
    sites = np.random.default_rng(2).uniform(0, 10, (79, 2))
    z = maxima("brown-resnick", 40, sites=sites)
    found = fj.simulate(fit(z, sites=sites), 20, given=dict(enumerate(z[0, :78]))).values
    assert_array_equal(found[:, :78], np.tile(z[0, :78], (20, 1)))
    # The last site's neighbours leave far less doubt than its margin, whose log spreads by 1.3.
    assert 0 < np.log(found[:, 78]).std() < 0.6
    assert np.abs(np.log(found[:, 78] / z[0, 78]).mean()) < 1


def test_filled_gaps_keep_the_margins_and_the_dependence():
    z = maxima("brown-resnick", 1500)
    missing = np.random.default_rng(0).random(z.shape) < 0.3
    missing[0] = True
    filled = fj.fill_gaps(fit(np.where(missing, np.nan, z))).values
    assert_array_equal(filled[~missing], z[~missing])
    assert_array_equal(np.isnan(filled).any(1), missing.all(1))
    drawn = missing[:, 0] & ~missing[:, 4]
    assert_alike(np.log(filled[drawn, 0] / z[drawn, 4]), np.log(z[:, 0] / z[:, 4]))
    assert stats.kstest(np.exp(-1 / filled[drawn, 0]), "uniform").pvalue > 1e-3
    lam = np.asarray(true_law("brown-resnick").lam)
    assert_allclose(fit(filled[~missing.all(1)]).law.lam, lam, rtol=0.1)


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_a_drawn_maximum_is_never_under_what_its_incomplete_block_recorded(tail, sign, tmp_path):
    days = np.arange("1961", "2021", dtype="M8[D]")
    common, *own = np.random.default_rng(0).gumbel(size=(3, len(days)))
    a, b = common + 0.5 * np.array(own)
    b[:100], b[200] = np.nan, 30
    with pytest.warns(fj.FactorjaxWarning, match="in '1961', at 'b'"):
        blocks = fj.block_maxima({"date": days, "a": sign * a, "b": sign * b}, tail=tail)
    fj.fit_maxima(blocks, "husler-reiss", tail=tail).save(tmp_path / "fit.fjx")
    loaded = fj.load(tmp_path / "fit.fjx")
    assert fj.fill_gaps(loaded).values[0, 1] == sign * 30
    assert (sign * fj.simulate(loaded, 50, given="1961").values[:, 1] >= 30).all()


def test_a_row_of_the_data_brings_its_own_time():
    base = surface_fit().data
    values = base.values + 0.05 * (base.covariates["year"][:, None] - 1701)
    values[0, 1] = np.nan
    trend = fit(
        dataclasses.replace(base, values=values),
        margins=fj.GEV("x + year", "1", "1"),
        sites={"site": base.names, "x": SITES[:, 0], "y": SITES[:, 1]},
    )
    found, asked = (fj.simulate(trend, 9, given="1701", at=at) for at in (None, {"year": 1701}))
    assert_array_equal(found.values, asked.values)


def test_gaps_in_a_daily_record():
    filled, missing = fj.fill_gaps(daily_fit()).values, np.isnan(daily_fit().data.values)
    assert stats.kstest(filled[missing], "expon").pvalue > 1e-3
    with pytest.warns(fj.FactorjaxWarning, match="keep their gaps"):
        assert np.isnan(fj.fill_gaps(daily_fit("pairwise-censored")).values).any()


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"V9": 1.0}, {}, "no variable 'V9'"),
        ({"V1": np.nan}, {}, "finite|number"),
        ({}, {}, "given must map"),
        ([1.0, 2.0], {}, "given must map"),
        ("1999", {}, "no rows labelled '1999'"),
        ({"V1": -500.0}, {}, "beyond an end"),
        ({"V1": 25.0}, {"sites": SITES + 1}, "site by site"),
    ],
)
def test_bad_conditions(given, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.simulate(gev_fit(), 5, given=given, **options)


def test_the_seed_decides_the_draws():
    first, again, other = (fj.simulate(plain_fit(), 5, given={0: 3}, seed=k) for k in (1, 1, 2))
    assert_array_equal(first.values, again.values)
    assert not np.isin(first.values[:, 1:], other.values).any()
