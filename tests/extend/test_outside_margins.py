"""A margin from outside the package gets fits, standard errors, risks and files."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from factorjax.fitting.result import solution_of
from tests.extend.gumbel import Gumbel
from tests.fits import SITES, fit, maxima

Y = 2000 + 300 * np.log(maxima("brown-resnick")[:80])
Y[::9, 1] = np.nan


@functools.cache
def own_fit():
    return fit(Y, margins=Gumbel())


def test_the_margins_and_their_errors_are_scipys():
    fitted, columns = own_fit(), [own[~np.isnan(own)] for own in Y.T]
    location, scale = np.transpose([stats.gumbel_r.fit(column) for column in columns])
    assert_allclose(fitted.margins.params["location"], location, rtol=1e-6)
    assert_allclose(np.exp(fitted.margins.params["log_scale"]), scale, rtol=1e-5)
    # The information of a Gumbel law gives the location a variance of 1.109 scale²/n.
    expected = scale * np.sqrt(1.109 / np.array([*map(len, columns)]))
    assert_allclose(fitted.margin_stderr["location"], expected, rtol=0.15)
    assert "Gumbel, fitted first" in fitted.summary()
    found = fitted.margins.margin.log_density(fitted.margins.params, Y)
    assert_allclose(found, np.nan_to_num(stats.gumbel_r.logpdf(Y, location, scale)), rtol=1e-5)


def test_the_risks_are_those_of_the_margins_and_the_law():
    fitted = own_fit()
    location, scale = fitted.margins.params["location"], np.exp(fitted.margins.params["log_scale"])
    levels = fj.return_level(fitted, 100)
    assert_allclose(levels["level"], stats.gumbel_r.isf(0.01, location, scale), rtol=1e-9)
    truth = stats.gumbel_r.isf(0.01, 2000, 300)
    assert np.mean((np.array(levels["lower"]) < truth) & (truth < np.array(levels["upper"]))) > 0.6
    risk = fj.exceedance_probability(fitted, dict(enumerate(levels["level"][:2])))
    assert_allclose(risk.value, 1 - 2 * 0.99 + fitted.law.marginal([0, 1]).copula([0.99] * 2))
    assert risk.lower < risk.value < risk.upper


def test_its_error_reaches_the_dependence_as_a_refit_says():
    """Without row 5, the margins move the estimate too; the sandwich must know by how much."""
    solution = solution_of(own_fit())
    without = solution_of(fit(np.delete(Y, 5, 0), margins=Gumbel())).sandwich().optimum.iterate.x
    move = solution.sandwich().optimum.iterate.x - without
    for parts in (solution.sandwich(), solution.jackknife):
        assert np.linalg.norm(parts.influence[5] - move) < 0.15 * np.linalg.norm(move)


def test_a_file_needs_the_same_margin_again(tmp_path):
    own_fit().save(path := tmp_path / "fit.fjx")
    with pytest.raises(fj.InputError, match=r"own margin Gumbel.*margins="):
        fj.load(path)
    assert fj.load(path, margins=Gumbel()).summary("wald") == own_fit().summary("wald")


ORIGIN = {"value": 0.0}


class Shifted(Gumbel):
    def log_rate(self, params, y, covariates=None):
        return super().log_rate(params, y - ORIGIN["value"])

    def level(self, params, log_rate, covariates=None):
        return super().level(params, log_rate) + ORIGIN["value"]


def test_a_margin_whose_parameters_have_changed_their_meaning_is_refused(tmp_path, monkeypatch):
    fit(Y, margins=Shifted()).save(path := tmp_path / "fit.fjx")
    monkeypatch.setitem(ORIGIN, "value", 100.0)
    with pytest.raises(fj.InputError, match="not the margin that was saved"):
        fj.load(path, margins=Shifted())


@pytest.mark.slow
def test_a_joint_margin_that_reads_a_global_is_compiled_again(monkeypatch, tmp_path):
    def batch():
        options = {"margins": Shifted(joint=True), "checkpoint": tmp_path / "batch.jsonl"}
        return fj.fit_batch([Y[:, :2]], "logistic", **options)

    before, _ = fit(Y[:, :2], "logistic", None, margins=Shifted(joint=True)), batch()
    monkeypatch.setitem(ORIGIN, "value", 100.0)
    after = fit(Y[:, :2], "logistic", None, margins=Shifted(joint=True))
    assert_allclose(before.params["location"] - after.params["location"], 100, rtol=1e-3)
    with pytest.raises(fj.InputError, match="not the one that was saved"):
        batch()


class Shrunk(Gumbel):
    def penalty(self, params):
        return 1e4 * params["log_scale"].var()


class Rising(Gumbel):
    columns = ("year",)

    def log_rate(self, params, y, covariates=None):
        return super().log_rate(params, y - params["slope"] * (covariates["year"] - 2000))

    def level(self, params, log_rate, covariates=None):
        return super().level(params, log_rate) + params["slope"] * (covariates["year"] - 2000)

    def start(self, values):
        return super().start(values) | {"slope": 0.0}


@pytest.mark.slow
def test_fitted_jointly_it_is_a_gev_of_shape_zero():
    own = fit(Y, margins=Gumbel(joint=True))
    gev = fit(Y, margins=fj.GEV(joint=True, log_scale=True), fixed={"shape": 0})
    assert_allclose(own.loglik, gev.loglik, rtol=1e-9)
    assert_allclose(own.params["log_scale"], gev.params["scale"], rtol=1e-4)
    assert_allclose(own.stderr["range"], gev.stderr["range"], rtol=1e-3)
    draws = fj.sample_posterior(own, 100, 200, 1, method="variational").samples
    assert_allclose(draws["location"].mean((0, 1)), own.params["location"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_a_penalty_shrinks_the_margins_and_stays_out_of_the_loglik(joint):
    fitted = fit(Y, margins=Shrunk(joint=joint))
    assert (
        np.ptp(fitted.margins.params["log_scale"])
        < np.ptp(own_fit().margins.params["log_scale"]) / 10
    )
    assert_allclose(fitted.objective.loglik(fitted.params), fitted.loglik, rtol=1e-10)
    assert (fitted.objective.penalty(fitted.params) > 0) == joint


@pytest.mark.slow
def test_it_may_read_the_rows_covariates():
    year = np.arange(1941.0, 2021)
    data = {"year": year, **dict(zip("abcdef", Y.T + 10 * (year - 2000), strict=True))}
    fitted = fj.fit_maxima(data, "logistic", margins=Rising())
    assert abs(fitted.margins.params["slope"] - 10) < 3 * fitted.margin_stderr["slope"]
    early, late = (fj.return_level(fitted, 20, at={"year": y})["level"] for y in (1950, 2020))
    assert_allclose(np.subtract(late, early), 70 * fitted.margins.params["slope"][0])


class Backwards(Gumbel):
    def log_rate(self, params, y, covariates=None):
        return -super().log_rate(params, y)


class Counting(Gumbel):
    def log_rate(self, params, y, covariates=None):
        return super().log_rate(params, y + len(y))

    def level(self, params, log_rate, covariates=None):
        return super().level(params, log_rate) - len(log_rate)


class Unmatched(Gumbel):
    def level(self, params, log_rate, covariates=None):
        return super().level(params, 2 * log_rate)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"margins": Backwards()}, "must fall as the values rise"),
        ({"margins": Unmatched()}, "not the inverse"),
        ({"margins": Counting()}, "by itself than among the others"),
        ({"margins": Rising()}, "reads 'year'"),
        ({"margins": Gumbel(), "tail": "lower"}, "in the upper tail"),
        ({"margins": Gumbel(), "rounding": 1}, "does not apply"),
    ],
)
def test_a_wrong_margin_is_named(options, words):
    with pytest.raises(fj.InputError, match=words):
        fj.fit_maxima(Y, "brown-resnick", SITES, **options)
