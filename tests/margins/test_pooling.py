"""Pooled margins: the pieces against simulation and plain algebra, and the whole on awkward
data."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import factorjax as fj
from factorjax.margins.likelihood import log_density
from factorjax.margins.pooling import shared_errors
from factorjax.margins.pooling.fields import Field, Kriging, distances, matern
from factorjax.margins.pooling.pool import Smoother

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
SITES = np.random.default_rng(0).uniform(size=(24, 2))
NAMES = [f"s{j}" for j in range(20)]
PLACES = {"site": NAMES, "x": SITES[:20, 0], "y": SITES[:20, 1]}


@functools.cache
def frechet(rows):
    law = fj.HuslerReiss((distances(SITES[:20], SITES[:20]) * 8) ** 0.5)
    return np.asarray(law.sample_maxima(jax.random.key(0), rows), float)


def maxima(rows=40):
    return 20 + 5 * SITES[:20, 0] + 30 * (frechet(4000)[:rows] ** 0.1 - 1)


def named(values, **covariates):
    return dict(zip(NAMES, values.T, strict=True)) | covariates


def truth(x, period=100):
    return 20 + 5 * x + 30 * ((-np.log1p(-1 / period)) ** -0.1 - 1)


def covers(table, true):
    return np.mean(np.less(table["lower"], true) & np.less(true, table["upper"]))


@pytest.mark.parametrize("shape", [-0.15, 0.2])
def test_the_scores_correlation_is_that_of_simulated_pairs(shape):
    z = np.asarray(fj.HuslerReiss(0.9).sample_maxima(jax.random.key(1), 200_000), float)
    scores = log_density((z**shape - 1) / shape, 0.0, 1.0, shape, True, None).first
    information = shared_errors.unit_information(np.array([shape]), np.zeros(1), True)
    assert np.cov(scores[..., 0]) == pytest.approx(information[0], rel=0.06, abs=0.03)
    powers = shared_errors.powers_of(shared_errors.summary_of(-np.log(z), None), None)
    errors = shared_errors.SharedErrors(
        np.vstack([information] * 2), shared_errors.polynomial(shape, None), powers
    )
    found = errors.covariance()
    own = np.linalg.solve(information[0], scores.reshape(3, -1)).reshape(scores.shape)
    simulated = [np.corrcoef(*part.T)[0, 1] for part in own]
    assert np.diag(found[:, 0, :, 1] / found[:, 0, :, 0]) == pytest.approx(simulated, abs=0.07)


def test_spreads_maximise_the_restricted_likelihood_and_kriging_is_a_conditional_law():
    rng, distance = np.random.default_rng(1), distances(SITES, SITES)
    terms = np.column_stack([np.ones(24), SITES[:, 0]])
    values = np.sin(5 * SITES[:20, 1]) + 0.4 * rng.standard_normal(20)
    field = Field.of(values, 0.05 * (np.eye(20) + 0.5), terms[:20], distance[:20, :20])

    def prior(spreads):
        process = np.exp(2 * spreads[1]) * matern(np, distance, spreads[2])
        return np.exp(2 * spreads[0]) * np.eye(24) + process + 1e5 * terms @ terms.T

    def loss(spreads):
        law = stats.multivariate_normal(cov=prior(spreads)[:20, :20] + field.noise)
        return -law.logpdf(values) - field.log_prior(np, spreads)

    found = field.mode()
    assert loss(found) < optimize.minimize(loss, found, method="Nelder-Mead").fun + 0.02
    kriging = Kriging.of(field, found, terms[20:], (SITES[20:], SITES[:20]), np.zeros((4, 20)))
    whole = prior(found)
    weights = np.linalg.solve(whole[:20, :20], whole[:20, 20:]).T
    assert kriging.weights == pytest.approx(weights, abs=1e-4)
    root = kriging.errors(np.eye(4))
    assert root.T @ root == pytest.approx(whole[20:, 20:] - weights @ whole[:20, 20:], abs=1e-4)


def test_like_sites_are_pooled_and_the_plain_fit_says_so():
    plain, pooled = (
        fj.fit_margins(named(maxima()), own, sites=PLACES) for own in ("gev", "pooled")
    )
    assert "margins='pooled'" in plain.summary() and "margins='pooled'" not in pooled.summary()
    before, after = (fj.return_level(fit, 100) for fit in (plain, pooled))
    errors = [np.std(np.log(own["level"] / truth(SITES[:20, 0]))) for own in (before, after)]
    assert errors[1] < errors[0] / 2 and covers(after, truth(SITES[:20, 0])) > 0.85
    assert np.ptp(pooled.params["shape"]) < 0.1 and pooled.n_parameters < 40
    new = fj.return_level(pooled, 100, sites=SITES[20:])
    assert covers(new, truth(SITES[20:, 0])) == 1
    again = fj.return_level(pooled, 100, sites={key: own[:2] for key, own in PLACES.items()})
    assert again["level"] == pytest.approx(after["level"][:2])


def test_unlike_sites_keep_their_own_margins():
    shapes, scales = np.linspace(-0.3, 0.5, 20), np.geomspace(1, 1000, 20)
    y = scales * (10 + (frechet(4000)[:1000] ** shapes - 1) / shapes)
    plain, pooled = (fj.fit_margins(y, own) for own in ("gev", "pooled"))
    assert "pooled" not in plain.summary()
    for name, own in pooled.params.items():
        assert (np.abs(own - plain.params[name]) < 0.6 * plain.stderr[name]).all()
        assert pooled.stderr[name] == pytest.approx(plain.stderr[name], rel=0.3)


def test_units_and_the_tail_do_not_matter():
    base = fj.return_level(fj.fit_margins(maxima(), "pooled", sites=SITES[:20]), 50)["level"]
    other = fj.fit_margins(3 - 1000 * maxima(), "pooled", sites=1e4 * SITES[:20], tail="lower")
    assert (3 - np.array(fj.return_level(other, 50)["level"])) / 1000 == pytest.approx(base, 1e-4)


@pytest.mark.parametrize("fault", ["short", "apart", "rounded", "zeros", "two"])
def test_awkward_records(fault):
    y, count, floor = maxima(), 2 if fault == "two" else 20, 0
    if fault == "short":
        y[5:, ::2] = np.nan
    elif fault == "apart":
        y[:20, ::2], y[20:, 1::2] = np.nan, np.nan
    elif fault == "rounded":
        y = 3 * np.round(y / 3)
    elif fault == "zeros":
        y = np.maximum(y - (floor := 22), 0)
    fit = fj.fit_margins(y[:, :count], "pooled", sites=SITES[:count])
    assert covers(fj.return_level(fit, 100), truth(SITES[:count, 0]) - floor) > 0.85


def test_slopes_are_pooled_and_a_formula_guides_new_sites():
    t = np.linspace(0, 1, 60)
    data, margins = named(maxima(60) + 4 * t[:, None], t=t), fj.GEV("x + site * t", pooled=True)
    fit = fj.fit_margins(data, margins, "t", sites=PLACES)
    change = fj.level_change(fit, 20, at={"t": 1}, reference={"t": 0})
    assert np.ptp(change["change"]) < 2 and covers(change, 4) > 0.85
    far = fj.return_level(fit, 2, at={"t": 1}, sites=[[3.0, 0.5]])
    assert covers(far, truth(3.0, 2) + 4) == 1 and far["lower"][0] > 30


def test_pooled_tails_reach_new_sites(tmp_path):
    y = 5 * SITES[:20, 0] + 10 * ((-np.expm1(-1 / frechet(4000)[:1000])) ** -0.1 - 1)
    plain, pooled = (
        fj.fit_margins(named(y), own, quantile=0.95, sites=PLACES) for own in ("gpd", "pooled")
    )
    assert np.std(pooled.params["shape"]) < np.std(plain.params["shape"]) / 2
    pooled.save(tmp_path / "fit.fjx")
    for sites in None, SITES[20:]:
        table = fj.return_level(fj.load(tmp_path / "fit.fjx"), 5000, sites=sites)
        x = SITES[:20, 0] if sites is None else sites[:, 0]
        assert covers(table, 5 * x + 10 * (5000**0.1 - 1)) > 0.85


def test_what_pooling_refuses():
    fit = fj.fit_margins(maxima(), "pooled")
    for call, words in (
        (lambda: fj.fit_margins(maxima()[:, 0], "pooled"), "at least two sites"),
        (lambda: fj.GEV(pooled=True, joint=True), "cannot be joint"),
        (lambda: fj.return_level(fit, 10, method="profile"), "pooled margins are not"),
        (lambda: fj.ratio_test(fit, fj.fit_margins(maxima())), "pooled margins are not"),
    ):
        with pytest.raises(fj.InputError, match=words):
            call()


def test_the_draws_do_not_hang_on_the_last_digits_of_the_data():
    gusts = fj.datasets.simulated()
    fits = (
        fj.fit_margins(gusts.data.values * factor, "pooled", sites=gusts.sites.coordinates)
        for factor in (1, 1 + 1e-9)
    )
    one, other = (fj.exceedance_probability(fit, {0: 38}) for fit in fits)
    np.testing.assert_allclose(one, other, rtol=1e-3)


def test_isolated_sites_that_truly_differ_do_not_move_the_whole_network():
    """Forty sites share their errors, so the ten that do not would decide the common mean."""
    shared = np.arange(50) < 40
    noise = 0.1**2 * np.where(np.eye(50), 1, 0.9 * np.outer(shared, shared))

    def shift(difference):
        field = Field.of(difference * shared, noise, np.ones((50, 1)), None)
        smoother = Smoother.of([field], [np.log([0.03])])
        return smoother.moves(field.values[None, :, None], np.full((50, 1, 1), 100.0)).mean()

    # A small difference may well be their shared error, and one of eight standard errors is not.
    weights = np.linalg.solve(noise + 0.03**2 * np.eye(50), np.ones(50))
    assert shift(0.05) == pytest.approx(0.05 * (weights @ shared / weights.sum() - 0.8), 0.15)
    assert abs(shift(0.8)) < abs(shift(0.2)) / 3
