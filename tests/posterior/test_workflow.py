"""Hierarchical and thinned posteriors, predictive checks, and draws from other samplers."""

import functools

import jax
import numpy as np
import pytest

import factorjax as fj
from factorjax.posterior import thinning
from factorjax.posterior.hierarchy import SpreadTarget
from tests.margins.test_pooling import PLACES, SITES, frechet, maxima, named

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


@functools.cache
def fit(margins="gev"):
    return fj.fit_maxima(named(maxima()), "brown-resnick", PLACES, margins=margins)


def normal_draws(own, **changes):
    drawn = np.random.default_rng(0).multivariate_normal(
        [*own.params.values()], own.covariance, (4, 300)
    )
    return dict(zip(own.params, np.abs(drawn).transpose(2, 0, 1), strict=True)) | changes


def test_own_draws_get_chi_risks_and_files(tmp_path):
    posterior = fj.Posterior.from_draws(fit(), normal_draws(fit()) | {"other": [1]})
    ours, theirs = fit().chi(), posterior.chi()
    assert (
        theirs["chi"] == pytest.approx(ours["chi"], abs=0.02) and theirs["first"] == ours["first"]
    )
    posterior.save(tmp_path / "own.fjx")
    risk = fj.exceedance_probability(fj.load(tmp_path / "own.fjx"), {0: 35, 1: 35})
    assert (
        risk.lower < fj.exceedance_probability(fit(), {0: 35, 1: 35}, level=None).value < risk.upper
    )


def test_own_draws_of_the_margins_decide_the_levels():
    shift = np.random.default_rng(1).normal(5, 1, (4, 300, 1))
    held = {name: own + 0 * shift for name, own in fit().margins.params.items()}
    posterior = fj.Posterior.from_draws(
        fit(), normal_draws(fit(), **held | {"location": held["location"] + shift})
    )
    found, before = fj.return_level(posterior, 50), fj.return_level(fit(), 50)["level"]
    for name, move in ("level", 5), ("lower", 3.04), ("upper", 6.96):
        assert np.subtract(found[name], before) == pytest.approx(move, abs=0.2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"range": -np.ones((4, 300))}, "pass its limits"),
        ({"smooth": np.ones((4, 299))}, "have the shape"),
        ({"shape": np.ones((4, 300, 20))}, "lacks 'location', 'scale'"),
    ],
)
def test_bad_draws_are_refused(changes, words):
    with pytest.raises(fj.InputError, match=words):
        fj.Posterior.from_draws(fit(), normal_draws(fit(), **changes))


def test_predictive_checks_pass_the_fit_and_catch_a_wrong_range():
    right, wrong = (
        fj.Posterior.from_draws(fit(), normal_draws(fit(), **own)).predictive(40)
        for own in ({}, {"range": np.random.default_rng(0).uniform(20, 30, (4, 300))})
    )
    assert right.values.shape == (40, 40, 20) and right.checks["check"][-1] == "maximum"
    assert right.checks["data"][-20:] == pytest.approx(maxima().max(0))
    assert 0.02 < right.checks["above"][0] < 0.98 < wrong.checks["above"][0]


def test_arviz_gets_the_data_and_each_rows_likelihood():
    posterior = fj.Posterior.from_draws(fit(), normal_draws(fit()))
    exported, params = posterior.to_arviz(), {k: v[2, 7] for k, v in posterior.samples.items()}
    expected = fj.bayes.magnitude(fit()) * fit().objective.loglik(params, by="row")
    assert exported.log_likelihood["rows"].values[2, 7] == pytest.approx(expected)
    assert exported.observed_data["values"].sel(site="s3").values == pytest.approx(maxima()[:, 3])


def test_the_samplers_density_of_the_spreads_peaks_at_the_fitted_ones():
    pool = fj.fit_margins(maxima(), "pooled", sites=SITES[:20]).margins.network.pool
    target, v = SpreadTarget(pool.fields, np.ravel(pool.spreads)), np.linspace(-1, 1, 9)
    both = jax.jit(jax.value_and_grad(target.potential))
    assert np.abs(both(0 * v)[1]).max() < 0.15
    slopes = [(both(v + step)[0] - both(v - step)[0]) / 2e-5 for step in 1e-5 * np.eye(9)]
    assert both(v)[1] == pytest.approx(np.array(slopes), abs=1e-5)


@pytest.mark.slow
def test_the_hierarchical_posterior_agrees_with_the_pooled_fit(tmp_path):
    posterior = fj.sample_posterior(fit("pooled"), target_accept=0.95)
    assert posterior.status == "converged" and "shape_own" in posterior.table()["parameter"]
    assert posterior.samples["shape"].std((0, 1)) == pytest.approx(
        fit("pooled").margin_stderr["shape"], rel=0.25
    )
    posterior.save(tmp_path / "posterior.fjx")
    loaded = fj.load(tmp_path / "posterior.fjx")
    assert loaded.to_arviz(False).sample_stats["energy"].shape == (4, 1000)
    for sites in None, SITES[20:]:
        ours, theirs = (fj.return_level(own, 100, sites=sites) for own in (fit("pooled"), loaded))
        for name in "level", "lower", "upper":
            assert theirs[name] == pytest.approx(ours[name], rel=0.08)


def test_the_prior_alone_has_its_own_moments():
    from numpyro.distributions import LogNormal

    prior = fj.sample_posterior(fit(), priors={"range": LogNormal(1, 0.5)}, prior_only=True)
    drawn = np.log(prior.samples["range"])
    assert [drawn.mean(), drawn.std()] == pytest.approx([1, 0.5], abs=0.04)
    assert prior.samples["smooth"].mean() == pytest.approx(1.025, abs=0.05)
    assert "prior" in prior.to_arviz() and prior.predictive(5).values.shape == (5, 40, 20)


@pytest.mark.slow
def test_a_thinned_posterior_is_that_of_all_the_pairs(monkeypatch):
    monkeypatch.setattr(thinning, "_LEAST_TERMS", 0)
    monkeypatch.setattr(thinning, "SIZES", (24,))
    own = fj.fit_maxima(frechet(4000)[:60], "extremal-t", SITES[:20], margins="frechet")
    thin, whole = (fj.sample_posterior(own, all_pairs=every) for every in (False, True))
    assert "ran on 24 of the pairs" in thin.summary() and "of the pairs" not in whole.summary()
    for name in whole.samples:
        # The range has a heavy tail, so its own moments rest on a few draws.
        found, wanted = np.log([thin.samples[name], whole.samples[name]])
        assert found.mean() == pytest.approx(wanted.mean(), abs=0.15 * wanted.std())
        assert found.std() == pytest.approx(wanted.std(), rel=0.12)
