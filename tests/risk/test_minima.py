"""Minima are the exact mirror of maxima."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from tests.fits import SITES, fit, gev_fit


@functools.cache
def mirrored():
    return fit(-gev_fit().data.values, margins="gev", tail="lower")


def test_block_minima():
    days = np.arange("2001", "2011", dtype="M8[D]")
    flow = np.random.default_rng(0).gamma(3, size=(2, len(days)))
    low = fj.block_maxima({"date": days, "a": flow[0], "b": flow[1]}, tail="lower")
    assert_array_equal(low.values[0], flow[:, :365].min(1))
    with pytest.raises(fj.InputError, match=r"block minima\. Fit them with tail='lower'"):
        fj.fit_maxima(low, "husler-reiss")
    with pytest.raises(fj.InputError, match="upper tail"):
        fit(gev_fit().data.values, tail="lower")


def test_the_fit_and_its_file(tmp_path):
    mirrored().save(tmp_path / "low.fjx")
    high = gev_fit()
    for low in (mirrored(), fj.load(tmp_path / "low.fjx")):
        assert (low.params, low.stderr, low.loglik) == (high.params, high.stderr, high.loglik)
        for name, sign in {"location": -1, "scale": 1, "shape": 1}.items():
            assert_array_equal(low.margins.params[name], sign * high.margins.params[name])
        assert_array_equal(low.data.values, -high.data.values)
        assert "block minima" in low.summary() and low.to_dict()["tail"] == "lower"
    assert_allclose(mirrored().confint()["range"], high.confint()["range"], rtol=1e-9)


def test_the_risks():
    high, low = gev_fit(), mirrored()
    above, below = (fj.return_level(f, [10, 100]) for f in (high, low))
    for name, other in {"level": "level", "lower": "upper", "upper": "lower"}.items():
        assert_allclose(below[name], np.negative(above[other]), rtol=1e-9)
    assert_allclose(fj.return_period(low, {0: -30, 1: -29}), fj.return_period(high, {0: 30, 1: 29}))
    assert_array_equal(fj.simulate(low, 20).values, -fj.simulate(high, 20).values)
    assert_allclose(
        fj.simulate(low, 20, given={0: -30}).values, -fj.simulate(high, 20, given={0: 30}).values
    )
    assert fj.regional_risk(low, 50) == fj.regional_risk(high, 50)
    above, below = (fj.regional_loss(f, 1, 50) for f in (high, low))
    assert_allclose([*below["loss"], *below["lower"]], [-above["loss"][0], -above["upper"][0]])


@pytest.mark.parametrize("joint", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_formulas_censoring_and_refits(joint):
    y, margins = gev_fit().data.values + SITES[:, 0], fj.GEV("x", "1", "1", joint=joint)
    high, low = (
        fit(sign * y, margins=margins, censor=sign * 21, tail=tail)
        for sign, tail in [(1, "upper"), (-1, "lower")]
    )
    assert_allclose(low.margins.params["location"], -high.margins.params["location"], rtol=1e-4)
    assert_allclose(low.loglik, high.loglik, rtol=1e-9)
    above, below = (fj.return_level_map(f, 100, 5) for f in (high, low))
    assert_allclose(below["level"], -above["level"], rtol=1e-4)
    assert_allclose(below["lower"], -above["upper"], rtol=1e-3)
    assert_allclose(*(f.confint()["range"] for f in (low, high)), rtol=1e-3)


@pytest.mark.parametrize("method", ["rows", pytest.param("parametric", marks=pytest.mark.slow)])
def test_the_bootstrap(method):
    low, high = (fj.bootstrap(f, 20, method=method) for f in (mirrored(), gev_fit()))
    assert_allclose(low.stderr["range"], high.stderr["range"], rtol=1e-4)


def test_a_river_that_runs_dry_draws_a_warning():
    flow = np.maximum(26 - gev_fit().data.values, 0)
    with pytest.warns(fj.FactorjaxWarning) as caught:
        fit(flow, margins="gev", tail="lower")
    assert any("often reach one least value" in str(one.message) for one in caught)
