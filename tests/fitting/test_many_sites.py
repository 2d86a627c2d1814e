"""Fits whose memory follows their pairs, and not the square of their sites."""

import contextlib
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from benchmarks.simulated import as_gev, at_many_sites
from factorjax.evaluation import staged
from factorjax.fitting.keywords import options_for
from factorjax.likelihoods import objective, selection
from factorjax.likelihoods.pairwise import tiles
from factorjax.problem.frame import Framer
from tests.fits import SITES, fit, maxima, plain_fit

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


def same(found, expected, rtol=1e-6):
    assert_allclose(found.loglik, expected.loglik, rtol=1e-10)
    for name in expected.params:
        assert_allclose(found.params[name], expected.params[name], rtol)
        assert_allclose(found.stderr[name], expected.stderr[name], rtol)


def test_neighbours_are_pair_weights_and_are_saved(tmp_path):
    z, distance = maxima("brown-resnick"), np.linalg.norm(SITES[:, None] - SITES, axis=-1)
    among = distance <= np.sort(distance, 1)[:, 2:3]
    found = fit(z, neighbours=2)
    same(found, fit(z, weights=among | among.T))
    found.save(tmp_path / "fit.fjx")
    assert fj.load(tmp_path / "fit.fjx").summary("wald") == found.summary("wald")
    with pytest.raises(fj.InputError, match="neighbours needs sites"):
        fit(z, "husler-reiss", None, neighbours=2)


def test_the_forms_for_very_many_pairs_give_the_same_fit(monkeypatch, as_accelerator):
    expected = plain_fit()
    for module in (selection, tiles, staged):
        monkeypatch.setattr(module, "MANY_PAIRS", 4)
    monkeypatch.setattr(staged, "_MOST_KEPT", 1)
    monkeypatch.setattr(staged, "most_pairs", lambda *_: 4)
    same(fit(maxima("brown-resnick")), expected)
    as_accelerator()
    monkeypatch.setattr(objective, "_MOST_PAIRS_AT_ONCE", 4)
    monkeypatch.setattr(tiles, "_TERMS_ON_ACCELERATORS", 1200)
    same(fit(maxima("brown-resnick")), expected)


@contextlib.contextmanager
def no_square_array(d):
    """Nor even a triangle of one."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 8 * d * d / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["maxima", pytest.param("exceedances", marks=pytest.mark.slow)])
def test_nothing_that_a_user_does_forms_an_array_of_all_the_pairs(kind, tmp_path):
    # A triangle must outweigh the 130 MB that the jackknife's tables take for any d.
    d = 7000
    z, sites = at_many_sites(d, 20, events=30, bands=4)
    data = as_gev(z).round(2)
    with no_square_array(d):
        if kind == "maxima":
            found = fj.fit_maxima(data, "brown-resnick", sites, neighbours=2, rounding=None)
        else:
            found = fj.fit_exceedances(data, "brown-resnick", sites, neighbours=2, quantile=0.5)
        found.save(tmp_path / "fit.fjx")
        loaded = fj.load(tmp_path / "fit.fjx")
        loaded.summary("wald")
    with no_square_array(d):
        risk = fj.exceedance_probability(loaded, {j: np.sort(data[:, j])[-3] for j in (0, 1)})
    with no_square_array(d):
        with pytest.warns(fj.FactorjaxWarning, match="takes a sample"):
            table = fj.pair_diagnostics(loaded)
        fj.plot.dependence_map(loaded)
    assert found.status == "converged" and 0 < risk.value < 0.3
    assert min(table["distance"]) < 1e-3
    # Margins from 20 rows leave smooth a standard error near 0.2, and known ones 0.008.
    if kind == "maxima":
        assert abs(found.params["smooth"] - 1) < 2 * found.stderr["smooth"]
    else:
        assert "equal ranks" in " ".join(found.notes)
    assert abs(fit(z, sites=sites, neighbours=2).params["smooth"] - 1) < 0.025


@pytest.mark.parametrize(("d", "seed"), [(500, 0), (500, 1), (20_000, 0), (20_000, 1)])
def test_dependence_between_neighbours_alone_is_not_independence(d, seed):
    shocks = 1 / np.random.default_rng(seed).exponential(size=(30, d + 1))
    z, line = np.maximum(0.7 * shocks[:, 1:], 0.3 * shocks[:, :-1]), np.arange(d)[:, None] * 1.0
    found = fit(z, sites=line, neighbours=2, fixed={"smooth": 2})
    assert found.status == "converged" and "independent" not in " ".join(found.notes)
    assert found.chi([(0, 1)])["lower"][0] > 0.2


def test_the_sample_of_sites_keeps_a_rare_covariate_and_other_models_have_a_limit():
    x, y = np.random.default_rng(0).uniform(size=(2, 10_001))
    sites = fj.read_sites({"x": x, "y": y, "coast": np.eye(1, 10_001, 7)[0]})

    def frame_of(model):
        options = options_for(model, {"neighbours": 2})
        return Framer(tiles.Layout()).frame(sites.names, sites, options, 30)

    assert 7 in frame_of(fj.Model("nested", gates=["coast"])).sample
    with pytest.raises(fj.InputError, match="limit is 10,000"):
        frame_of("logistic")


def test_ranks_that_cannot_tell_neighbours_apart_give_a_warning():
    z, sites = at_many_sites(1000, 50, events=40, bands=4)
    with pytest.warns(fj.FactorjaxWarning, match="21% of their extremes have equal ranks"):
        coarse = fj.fit_maxima(z, "brown-resnick", sites, margins="ranks", neighbours=4)
    assert coarse.params["smooth"] < 1 - 3 * coarse.stderr["smooth"]
    apart = np.random.default_rng(0).permuted(z, axis=0)
    for values, margins in ((z, "frechet"), (apart, "ranks")):
        found = fj.fit_maxima(values, "brown-resnick", sites, margins=margins, neighbours=4)
        assert "equal ranks" not in " ".join(found.notes)
