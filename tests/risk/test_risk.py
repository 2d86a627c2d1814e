import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from factorjax.risk import chances
from factorjax.risk.sampled import Effort
from tests.fits import SITES, fit, gev_fit, maxima, plain_fit
from tests.oracle import case, mean_and_error


@pytest.mark.parametrize("d", [3, 5])
@pytest.mark.parametrize("of_maxima", [True, False])
def test_chances_match_brute_force(d, of_maxima):
    law, rate, n = case("nested", d).law, np.linspace(0.15, 0.6, d), 60_000
    passed = (
        np.asarray((law.sample_maxima if of_maxima else law.sample_pareto)(jax.random.key(0), n))
        > 1 / rate
    )
    scale = 1 if of_maxima else float(law.extremal_coefficient())
    for required, k in [(0, 1), (0, 2), (0, d), (1, 1), (d, 0)]:
        mask = np.arange(d) < required
        expected, error = mean_and_error(
            scale * (passed[:, mask].all(1) & (passed[:, ~mask].sum(1) >= k))
        )
        found, own_error = chances.chance(law, rate, mask, k, of_maxima, Effort(0, True))
        assert abs(found - expected) < 4.5 * np.hypot(error, own_error)


@pytest.mark.parametrize("rate", [[1e-6, 2e-6, 3e-6], [1e-6, 0.5, 50], [1e-9, 1e-3, 1e-9]])
def test_rare_events_keep_their_relative_accuracy(rate):
    law, rate = case("nested", 3).law, np.array(rate)
    for k in (2, 3):
        exact, _ = chances.closed_form(law, rate, np.zeros(3, bool), k, True)
        assert_allclose(
            chances.sampled(law, rate, np.zeros(3, bool), k, True, Effort(0, True))[0],
            exact,
            rtol=0.01,
        )


def test_a_rare_event_in_five_dimensions_matches_the_oracle():
    model, rate = case("nested", 5), 1e-6 * np.arange(1, 6)
    expected, error = mean_and_error(np.sort(rate * model.spectral(), 1)[:, -4])
    found, own_error = chances.chance(model.law, rate, np.zeros(5, bool), 4, True, Effort(0, True))
    assert abs(found - expected) < 4.5 * np.hypot(error, own_error)


def test_risk_on_the_datas_scale_matches_simulation_from_the_fit():
    fitted = gev_fit()
    rows = fj.simulate(fitted, 40_000).values
    both, given = (rows[:, 0] > 28) & (rows[:, 3] > 30), rows[:, 3] > 30
    chance = fj.exceedance_probability(fitted, {"V1": 28, "V4": 30})
    conditional = fj.exceedance_probability(fitted, {"V1": 28}, given={"V4": 30})
    for found, events in [(chance, both), (conditional, both[given])]:
        expected, error = mean_and_error(events)
        assert abs(found.value - expected) < 4.5 * error
        assert found.lower < found.value < found.upper
    assert fj.return_period(fitted, {"V1": 28, "V4": 30}) == chance.reciprocal()
    location, scale, shape = fitted.margins.params.values()
    assert_allclose(
        fj.return_level(fitted, 100)["level"], stats.genextreme.isf(0.01, -shape, location, scale)
    )


def test_a_long_records_return_levels_have_the_width_of_the_delta_method():
    fitted, table = gev_fit(), fj.return_level(gev_fit(), 20)
    for j, column in enumerate(fitted.data.values.T):
        at = np.array([values[j] for values in fitted.margins.params.values()])

        def gradient(function, p):
            return np.array([function(p + h) - function(p - h) for h in 1e-4 * np.eye(3)]) / 2e-4

        def loglik(p, column=column):
            return stats.genextreme.logpdf(column, -p[2], p[0], p[1]).sum()

        information = -gradient(lambda p, f=loglik: gradient(f, p), at)
        slope = gradient(lambda p: stats.genextreme.isf(0.05, -p[2], p[0], p[1]), at)
        error = np.sqrt(slope @ np.linalg.solve(information, slope))
        assert_allclose(table["upper"][j] - table["lower"][j], 2 * 1.96 * error, rtol=0.12)


def test_an_interval_is_the_image_of_the_estimates_own():
    pair = fit(plain_fit().data.values[:, :2], "husler-reiss", None)
    ends = pair.params["lam"][0, 1] + np.array([1.96, -1.96]) * pair.stderr["lam"][0, 1]
    expected = [2 - 2 * stats.norm.cdf(lam / 2) for lam in ends]
    found = fj.exceedance_probability(pair, {0: 1e7}, given={1: 1e7})
    assert_allclose(found[1:], expected, atol=0.12 * np.ptp(expected))


def test_new_sites_and_times():
    year = np.arange(1701.0, 2001)
    values = gev_fit().data.values + SITES[:, 0] + 0.01 * (year[:, None] - 1700)
    obs = fj.Observations(values, gev_fit().data.names, False, covariates={"year": year})
    fitted = fit(obs, margins=fj.GEV("x + year", "1", "1"))
    with pytest.warns(fj.FactorjaxWarning, match="'V2' lie far outside"):
        rows = fj.simulate(fitted, 4000, sites=[[0.0, 0.0], [20.0, 0.0]], at={"year": 2100}).values
    assert_allclose(np.quantile(rows, np.exp(-1), axis=0), [24, 44], atol=1.5)
    with pytest.raises(fj.InputError, match="margins change with year"):
        fj.simulate(fitted, 10)
    with pytest.raises(fj.InputError, match="site by site"):
        fj.simulate(gev_fit(), 10, sites=SITES + 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"V9": 1},), "no variable 'V9'"),
        (([1, 2],), "one for each of the 6"),
        ((5, 7), "6 variables have a level"),
        ((5, "most"), "'all' or 'any'"),
    ],
)
def test_bad_questions(arguments, message):
    with pytest.raises(fj.InputError, match=message):
        fj.exceedance_probability(plain_fit(), *arguments)


def test_a_free_models_interval_is_that_of_the_same_variables_fitted_alone():
    sites = np.random.default_rng(0).uniform(0, 10, (20, 2))
    z, levels = maxima("brown-resnick", 60, sites=sites), {0: 20, 1: 20, 2: 20}
    with pytest.warns(fj.FactorjaxWarning, match="on an edge"):
        among = fj.exceedance_probability(fit(z, "husler-reiss", None), levels)
    alone = fj.exceedance_probability(fit(z[:, :3], "husler-reiss", None), levels)
    assert among.lower < 0.9 * among.value and among.upper > 1.1 * among.value
    assert_allclose(among, alone, atol=0.25 * (alone.upper - alone.lower))


def test_a_margins_interval_matches_its_posterior_on_a_grid():
    y = gev_fit().data.values[:60]
    fitted = fit(y[:, :2], "husler-reiss", None, margins="gev")
    found, table = fj.exceedance_probability(fitted, {0: 36}), fj.return_level(fitted, 100)
    location, log_scale, shape = np.mgrid[17:23:60j, 0.3:2:60j, -0.6:0.9:60j].reshape(3, -1, 1)
    law = stats.genextreme(-shape, location, np.exp(log_scale))
    chance, weight = law.sf(36)[:, 0], np.exp(law.logpdf(y[:, 0]).sum(1) + 150)
    shares = [weight[chance < end].sum() / weight.sum() for end in found[1:]]
    levels = law.isf(0.01)[:, 0]
    shares += [weight[levels < table[end][0]].sum() / weight.sum() for end in ("lower", "upper")]
    assert_allclose(shares, [0.025, 0.975] * 2, atol=0.012)


def test_independent_variables_keep_a_rare_risk_above_zero():
    law, rate = fj.HuslerReiss(30 * (1 - np.eye(5))), np.full(5, 1e-3)
    found, _ = chances.chance(law, rate, np.zeros(5, bool), 5, True, Effort(0, False))
    assert_allclose(found, 1e-15, rtol=0.01)
