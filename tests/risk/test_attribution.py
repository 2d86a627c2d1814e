"""Probability ratios and changes of level, against SciPy's GEV."""

import functools
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import factorjax as fj
from factorjax.cli import main
from factorjax.engine import programs
from factorjax.margins.fit_gev import fit_gev

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
YEARS = np.arange(1901, 2021)
WARMING = {"year": YEARS, "gmst": np.linspace(0, 1, len(YEARS)) ** 2}
CLIMATES = {"at": {"gmst": 1.0}, "reference": {"gmst": 0.0}}


@functools.cache
def data(form):
    z = np.asarray(fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), len(YEARS)))
    gmst, y = WARMING["gmst"][:, None], 20 + (z**-0.2 - 1) / -0.2
    y = y + 2 * gmst if form == "shifting" else y * np.exp(0.1 * gmst)
    return {"year": YEARS, "a": y[:, 0], "b": y[:, 1]}


@functools.cache
def fitted(form):
    margins = getattr(fj.GEV, form)("gmst")
    return fj.fit_maxima(data(form), "logistic", covariates=WARMING, margins=margins)


def by_scipy(form):
    """Return the first variable's law as a function of the covariate."""

    def law(p, gmst):
        factor = np.exp(p[3] * gmst / 20) if form == "scaling" else 1
        location = p[0] * factor + (p[3] * gmst if form == "shifting" else 0)
        return stats.genextreme(-p[2], location, p[1] * factor)

    def loss(p):
        return -law(p, WARMING["gmst"]).logpdf(data(form)["a"]).sum()

    options = {"xatol": 1e-7, "fatol": 1e-11}
    found = optimize.minimize(loss, [20, 1, -0.1, 2], method="Nelder-Mead", options=options)
    return functools.partial(law, found.x)


@pytest.mark.parametrize("form", ["shifting", pytest.param("scaling", marks=pytest.mark.slow)])
def test_one_site_agrees_with_scipy_and_survives_a_file(form, tmp_path):
    law, fit = by_scipy(form), fitted(form)
    ratio = fj.probability_ratio(fit, {"a": 22.5}, **CLIMATES)
    assert_allclose(ratio.value, law(1).sf(22.5) / law(0).sf(22.5), rtol=1e-4)
    assert 1 < ratio.lower < ratio.value < ratio.upper
    fit.save(tmp_path / "fit.fjx")
    table = fj.level_change(fj.load(tmp_path / "fit.fjx"), 50, relative=True, **CLIMATES)
    assert_allclose(table["change"][0], law(1).isf(0.02) / law(0).isf(0.02) - 1, rtol=1e-4)
    assert 0 < table["lower"][0] < table["change"][0] < table["upper"][0]


def test_a_joint_ratio_is_that_of_two_risks_and_the_same_climate_gives_one():
    fit = fitted("shifting")
    now, then = (fj.exceedance_probability(fit, 22, at=at, level=None) for at in CLIMATES.values())
    assert_allclose(fj.probability_ratio(fit, 22, **CLIMATES).value, now.value / then.value)
    assert tuple(fj.probability_ratio(fit, 22, at={"gmst": 1}, reference={"gmst": 1})) == (1, 1, 1)


def test_an_infinite_ratio_has_a_finite_lower_end():
    end = by_scipy("shifting")(0).support()[1]
    ratio = fj.probability_ratio(fitted("shifting"), {"a": end + 0.1}, **CLIMATES)
    assert 1 < ratio.lower < ratio.value == ratio.upper == np.inf
    assert "in the reference climate" in ratio.notes[-1]
    assert 1 < fj.probability_ratio(fitted("shifting"), {"a": end + 9}, **CLIMATES).lower < np.inf


def test_minima_change_on_their_own_scale():
    cold = {name: -v if name != "year" else v for name, v in data("shifting").items()}
    options = {"covariates": WARMING, "margins": fj.GEV.shifting("gmst"), "tail": "lower"}
    low, high = (
        fj.level_change(fit, 50, **CLIMATES)
        for fit in (fj.fit_maxima(cold, "logistic", **options), fitted("shifting"))
    )
    assert_allclose(
        [low["change"], low["lower"]], np.negative([high["change"], high["upper"]]), 1e-4
    )


def test_refusals():
    with pytest.raises(fj.InputError, match="level"):
        fj.probability_ratio(fitted("shifting"), 22, level=0, **CLIMATES)
    with pytest.raises(fj.InputError, match=r"read_data\(data, covariates="):
        fj.threshold_stability(data("shifting"), "logistic", quantiles=[0.8], covariates=WARMING)
    with pytest.raises(fj.InputError, match="must each give covariates"):
        fj.probability_ratio(fitted("shifting"), 22, at={"gmst": 1}, reference={})
    with pytest.raises(fj.InputError, match="do not depend on 'year'"):
        fj.level_change(fitted("shifting"), 50, at={"year": 2020}, reference={"year": 1950})


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fj.Table(data("shifting")).to_csv("maxima.csv")
    fj.Table(WARMING).to_csv("gmst.csv")
    fit = "fit maxima.csv --covariates gmst.csv --shifting gmst --model logistic --save fit.fjx"
    assert main([*fit.split(), "--intervals", "wald"]) == 0
    capsys.readouterr()
    risk = "risk fit.fjx --levels 22 --at gmst=1 --reference gmst=0 --json"
    assert main(risk.split()) == 0
    found = json.loads(capsys.readouterr().out)["probability_ratio"]["value"]
    assert_allclose(found, fj.probability_ratio(fitted("shifting"), 22, **CLIMATES).value, 1e-6)


@pytest.mark.parametrize(("location", "expected"), [("t", 49.9128137), ("t + SOI", 53.8987498)])
def test_fremantle_has_the_log_likelihood_of_ismev(real_data, location, expected):
    read = fj.read_data(real_data / "fremantle.csv", covariates="SOI")
    by_row = {"t": (read.covariates["year"] - 1897) / 100, "SOI": read.covariates["SOI"]}
    margins = fit_gev(read.values, fj.GEV(location), {"site": np.array(read.names)}, by_row)
    centre, scale, shape = margins.gev_parameters()
    assert_allclose(
        stats.genextreme(-shape, centre, scale).logpdf(read.values).sum(), expected, 1e-7
    )


@pytest.mark.parametrize("shared", [False, True])
def test_one_station_can_shift(shared):
    one = fj.read_data(fj.datasets.simulated(trend=0.1).data, columns=["a"])
    found = fj.fit_margins(one, fj.GEV.shifting("year", shared=shared))
    assert found.loglik == pytest.approx(fj.fit_margins(one, fj.GEV("year")).loglik, abs=1e-6)


@pytest.mark.slow
@pytest.mark.plumbing
def test_the_scaling_form_compiles_nothing_for_other_values_and_covariates(compilations):
    def with_errors(values, gmst):
        covariates = WARMING | {"gmst": gmst}
        fit = fj.fit_maxima(
            values, "logistic", covariates=covariates, margins=fj.GEV.scaling("gmst")
        )
        assert np.isfinite(fit.stderr["dep"])
        return fit.margins.params

    before = with_errors(own := data("scaling"), WARMING["gmst"])
    programs.finish_compiling()
    compilations.clear()
    after = with_errors(own | {"a": 3 * own["a"]}, 2 * WARMING["gmst"])
    assert compilations == []
    assert_allclose(after["location"] / before["location"], [3, 1], rtol=1e-5)
    assert_allclose(after["growth"], before["growth"] / 2, rtol=1e-4)
