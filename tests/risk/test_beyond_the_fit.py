"""A figure that the data deny, or never reached, says so."""

import re
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import factorjax as fj
from factorjax.fitting import pair_strength
from factorjax.fitting.result import solution_of
from tests.data.sources import INPUTS
from tests.fits import SITES, daily_fit, fit, gev_fit, maxima, plain_fit, surface_fit

DISTANCE = np.linalg.norm(SITES[:, None] - SITES, axis=-1)
FAR = dict.fromkeys(map(int, divmod(DISTANCE.argmax(), 6)), 50.0)


def test_the_overlap_of_a_law_is_its_integral_and_that_of_its_data():
    solution, pair = solution_of(daily_fit()), np.array([[0, 2]])
    share, law = pair_strength.top_share(solution), daily_fit().law.marginal([0, 2])
    theta = float(law.extremal_coefficient())
    expected = integrate.quad(lambda t: 2 * t - 1 + (1 - t) ** theta, 0, share)[0] / (share**2 / 2)
    found = pair_strength.model_overlaps(solution, daily_fit().params, pair)
    assert_allclose(found, expected, rtol=1e-6)
    assert_allclose(pair_strength.as_chi(solution, found), 2 - theta, atol=1e-3)
    seen = pair_strength.Overlaps(solution, pair[0]).of(pair)
    assert abs(seen.overlap - expected) < 3 * np.linalg.norm(seen.influence)


@pytest.mark.parametrize("share", [1.0, 0.2])
def test_the_error_of_an_overlap_is_its_spread_over_samples(share, monkeypatch):
    monkeypatch.setattr(pair_strength, "top_share", lambda _: share)
    samples, solution = (
        np.array([maxima("brown-resnick", seed=k) for k in range(400)]),
        solution_of(plain_fit()),
    )
    samples[:, :60, 1], found = np.nan, []
    for values in samples:
        monkeypatch.setattr(type(solution.extremes), "tail", lambda _, own=values: (own,))
        seen = pair_strength.Overlaps(solution, np.arange(3)).of(np.array([[0, 1], [1, 2]]))
        found.append((seen.overlap, np.linalg.norm(seen.influence)))
    overlaps, errors = np.transpose(found)
    assert_allclose(errors.mean(), overlaps.std(), rtol=0.1)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("brown-resnick", {"neighbours": 1}, "overstated.*left out of the fit"),
        ("logistic", {"sites": None}, "overstated.*another model"),
    ],
)
def test_dependence_that_dies_with_distance(model, options, words):
    law = fj.HuslerReiss(np.sqrt(-np.expm1(-3 * DISTANCE) + (DISTANCE / 3) ** 2))
    with warnings.catch_warnings(action="ignore"):
        fitted = fit(law.sample_maxima(jax.random.key(0), 3000), model, **options)
        notes = fj.exceedance_probability(fitted, FAR).notes
    assert re.search(f"disagrees with the data.*{words}", " ".join(notes))


def test_a_right_model_is_left_alone():
    assert fj.exceedance_probability(fit(maxima("brown-resnick"), neighbours=2), FAR).notes == ()


def test_a_time_or_a_site_far_outside_the_data():
    data = {
        "year": np.arange(1701, 2001),
        **dict(zip("abcdef", gev_fit().data.values.T, strict=True)),
    }
    trend = fit(
        data,
        sites={"site": list("abcdef"), "x": SITES[:, 0], "y": SITES[:, 1]},
        margins=fj.GEV("1 + year", "1", "1"),
    )
    assert "warning" not in fj.return_level(trend, 10, at={"year": 2100})
    with pytest.warns(fj.FactorjaxWarning, match="2200 lies far outside.*1701 to 2000"):
        assert fj.return_period(trend, {"a": 30}, at={"year": 2200}).notes
    towns = {"site": ["near", "far"], "lon": [1.0, 9.0], "lat": [55.5, 55.5]}
    with pytest.warns(fj.FactorjaxWarning, match="'far' lie far outside the network"):
        table = fj.return_level(surface_fit(), 10, sites=towns)
    assert table["warning"] == ["", "far outside the network"]


def test_a_level_absurdly_above_the_record():
    crowded = fj.fit_maxima(INPUTS / "time" / "crowded_minimum.csv", "logistic")
    with pytest.warns(fj.FactorjaxWarning, match="'Alder' has 71,11.* record of 88.5"):
        assert fj.return_level(crowded, 100, per="year")["warning"] == ["far beyond the record", ""]


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_that_the_record_has_often_passed_or_a_shape_near_minus_one(sign):
    tail, values = "upper" if sign == 1 else "lower", gev_fit().data.values.copy()
    values[:, 0] += 6
    shared = fit(sign * values, margins=fj.GEV("1", "1", "1"), tail=tail)
    marked = ["often passed" in cell for cell in fj.return_level(shared, 20)["warning"]]
    assert marked == [True] + [False] * 5
    values[:, 0] = 30 - maxima("brown-resnick")[:, 0] ** -0.9
    bounded = fit(sign * values, margins="gev", tail=tail)
    assert fj.return_level(bounded, 100)["warning"] == ["its shape is near −1"] + [""] * 5


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_arcen(real_data):
    sites = real_data / "dutch_wind_sites.csv"
    table = fj.return_level(
        fj.fit_maxima(real_data / "dutch_wind.csv", "brown-resnick", sites), 100
    )
    assert [v for v, w in zip(table["variable"], table["warning"], strict=True) if w] == ["Arcen"]
