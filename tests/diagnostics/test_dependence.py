import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.diagnostics import estimators
from tests.fits import fit, gev_fit, plain_fit

LAW = fj.NestedFactor(0.5, [0.8, 0.0])


@functools.cache
def asymmetric_fit():
    return fit(LAW.sample_maxima(jax.random.key(0), 20_000), "nested", None, stderr=False, starts=1)


@pytest.mark.parametrize("estimator", ["cfg", "pickands", "madogram"])
def test_estimators_find_the_pickands_function(estimator):
    curve = fj.pickands_curve(asymmetric_fit(), ("V1", "V2"), estimator=estimator)
    truth = LAW.pickands(np.column_stack([1 - np.array(curve["t"]), curve["t"]]))
    assert_allclose([curve["empirical"], curve["model"]], [truth] * 2, atol=0.01)


def test_counts_find_it_from_exceedances():
    with np.errstate(divide="ignore"):
        a = -np.log(np.asarray(LAW.sample_pareto(jax.random.key(0), 20_000))).T[:, None]
    for t in (0.2, 0.5, 0.7):
        assert_allclose(estimators.counts(*a, t), LAW.pickands([1 - t, t]), atol=0.01)


def test_pair_diagnostics_and_chi():
    table = fj.pair_diagnostics(asymmetric_fit())
    assert_allclose(table["theta"], LAW.extremal_coefficient(), atol=0.02)
    # The second variable's gate opens more often, so it is the one that is extreme alone.
    assert table["asymmetry_model"][0] > 0.02
    assert_allclose(table["asymmetry"], table["asymmetry_model"], atol=0.005)
    chi = fj.chi_curve(asymmetric_fit(), (0, 1))
    assert (
        np.abs(np.subtract(chi["empirical"], chi["model"])) < 4.5 * np.array(chi["stderr"])
    ).all()


def test_pickands_rmse_averages_the_curves_of_the_chosen_pairs():
    far = np.argwhere(np.triu(plain_fit().sites.distances() > 6))
    curves = [fj.pickands_curve(plain_fit(), pair) for pair in far]
    error = np.sqrt(np.mean([np.subtract(c["empirical"], c["model"]) ** 2 for c in curves], 0))
    assert_allclose(fj.pickands_rmse(plain_fit(), min_distance=6), [error.sum() / 50, error[24]])


def test_qq_data_lie_in_their_band():
    table = {name: np.array(column) for name, column in fj.marginal_qq(gev_fit()).items()}
    assert len(table["observed"]) == 1800
    assert (
        (table["lower"] < table["observed"]) & (table["observed"] < table["upper"])
    ).mean() > 0.9


def test_the_qq_band_holds_95_percent_of_order_statistics():
    table = fj.marginal_qq(gev_fit(), 0)
    ordered = np.sort(np.random.default_rng(0).gumbel(size=(20_000, 300)), 1)
    for outside in (ordered < table["lower"], ordered > table["upper"]):
        assert_allclose(outside.mean(0), 0.025, atol=4.5 * np.sqrt(0.025 * 0.975 / 20_000))


def test_the_standard_error_of_chi_is_its_spread_over_data_sets():
    sets = np.asarray(LAW.sample_maxima(jax.random.key(1), 400_000)).reshape(200, 2000, 2)
    over = sets > np.quantile(sets, 0.95, axis=1, keepdims=True)
    spread = (over.all(2).sum(1) / 100).std() * np.sqrt(2000 / 20_000)
    assert_allclose(fj.chi_curve(asymmetric_fit(), (0, 1), [0.95])["stderr"], spread, rtol=0.2)


def test_a_posterior_stands_for_its_fit_unless_a_prior_has_moved_it():
    posterior = fj.load(Path(__file__).parents[1] / "fixtures" / "posterior-version-7.fjx")
    assert fj.pickands_rmse(posterior) == fj.pickands_rmse(posterior.fit)
    moved = {name: 9 + draws for name, draws in posterior.samples.items()}
    with pytest.warns(fj.FactorjaxWarning, match="lies far from its estimate"):
        fj.pickands_rmse(dataclasses.replace(posterior, samples=moved))
