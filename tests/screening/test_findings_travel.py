"""A fault in the data reaches the fit, and each figure that rests on it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.batch import outline
from tests.data.sources import INPUTS

RECORDS = INPUTS / "records"
SITES = RECORDS / "sites.csv"


def fitted(name, words, sites=SITES, **options):
    with pytest.warns(fj.FactorjaxWarning, match=words):
        fit = fj.fit_maxima(RECORDS / f"{name}.csv", "brown-resnick", sites, **options)
    assert fit.status == "converged" and words in fit.notes[0]
    return fit


@pytest.mark.parametrize(("name", "words"), [("knots", "a break"), ("slipped_point", "an outlier")])
def test_only_the_faulty_stations_level_is_marked(name, words, tmp_path):
    fitted(name, f"'s0' has {words}").save(tmp_path / "fit.fjx")
    loaded = fj.load(tmp_path / "fit.fjx")
    with pytest.warns(fj.FactorjaxWarning, match=words):
        assert fj.return_level(loaded, 100)["warning"] == [f"the data have {words}"] + [""] * 5
    with pytest.warns(fj.FactorjaxWarning, match=words):
        assert words in fj.return_period(loaded, {"s0": 45, "s1": 45}).notes[0]
    with pytest.warns(fj.FactorjaxWarning, match=words):
        assert words in fj.write_events(loaded, 5, tmp_path / "events.parquet")["warnings"]
    assert fj.return_period(loaded, {"s1": 45}).notes == ()


def test_margins_that_share_a_formula_share_the_fault():
    with warnings.catch_warnings(action="ignore"):
        fit = fitted("slipped_point", "an outlier", margins=fj.GEV(shape="1"))
        assert all("an outlier" in cell for cell in fj.return_level(fit, 100)["warning"])


def test_a_trend_is_not_called_fading_and_goes_when_the_margins_follow_it():
    fit = fitted("trend", "has a trend")
    assert "fades" not in fit.summary("wald") and "could cause that alone" in fit.notes[1]
    margins = fj.GEV("site * year")
    followed = fj.fit_maxima(RECORDS / "trend.csv", "brown-resnick", SITES, margins=margins)
    assert followed.notes == ()
    assert_allclose(list(followed.params.values()), [26.2, 1.10], rtol=0.03)
    fitted("knots", "'s0' has a", margins=fj.GEV("site + year"))


def test_a_twin_spoils_the_dependence_and_not_the_levels():
    fit = fitted("twin", "twin gauges", RECORDS / "twin_sites.csv")
    assert "warning" not in fj.return_level(fit, 100)
    with pytest.warns(fj.FactorjaxWarning, match="twin gauges"):
        fj.return_period(fit, {"s1": 40, "s2": 40})


@pytest.mark.parametrize("least_for_device", [1, 99])
def test_a_batch_has_the_notes_of_single_fits(least_for_device, monkeypatch):
    monkeypatch.setattr(outline, "_LEAST_FOR_DEVICE", least_for_device)
    paths = [RECORDS / f"{name}.csv" for name in ("clean", "knots", "trend")]
    with warnings.catch_warnings(action="ignore"):
        single = [fj.fit_maxima(path, "brown-resnick", SITES).notes for path in paths]
    assert fj.fit_batch(paths, "brown-resnick", SITES).notes == single


def test_minima_are_screened_in_their_own_tail():
    frame = -pd.read_csv(RECORDS / "slipped_point.csv", index_col="year")
    with pytest.warns(fj.FactorjaxWarning, match=r"-417.15 in 1970.*at least -58.36"):
        fj.fit_maxima(frame, "brown-resnick", SITES, tail="lower", margins="ranks")


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_leeds_sulphur_has_fallen(real_data):
    data = fj.read_data(real_data / "leeds_daily.csv", columns=["SO2", "NO2"])
    fit = fj.fit_exceedances(data, "logistic", quantile=0.98, margins="gpd")
    assert "trend" in fj.return_level(fit, 1, per="year")["warning"][0]
    assert np.any(["'SO2' has a trend, and falls" in note for note in fit.notes])
