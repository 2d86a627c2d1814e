"""Independent and asymptotically independent data, on which the models' premise fails."""

import html
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from factorjax.cli import main
from factorjax.fitting import eta
from factorjax.margins.ranking import ranking
from factorjax.problem.options import Options
from factorjax.problem.thresholds import series_and_thresholds
from tests.fits import SITES, fit, plain_fit

PAIR = np.array([[0, 1]])


def hill(values, share):
    found, tails = [], eta.tails_of(np, ranking(np, values), share)
    eta.by_band(np, tails, PAIR, np.ones((1, 1), bool), found.append)
    return found[0]


def gaussian(corr, n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, len(corr))) @ np.linalg.cholesky(corr).T


def test_the_copula_likelihood_matches_evd():
    """evd 2.3's fbvpot(y, c(10, 10), "hr", "censored"), with scales held at 10 and shapes at 1."""
    rng = np.random.default_rng(0)
    y = np.exp(0.7 * rng.normal(size=(999, 2))) / rng.uniform(size=(999, 1))
    y = 1000 / (999.5 - stats.rankdata(y, axis=0))
    fitted = fj.fit_exceedances(
        y, "husler-reiss", margins="pareto", threshold=10, likelihood="pairwise-copula"
    )
    assert_allclose(fitted.params["lam"][0, 1], 1.10325590188, rtol=1e-5)
    assert_allclose(fitted.loglik - 2 * np.log(y[y > 10]).sum(), -1369.63613068528, rtol=1e-10)


def test_independent_columns_get_the_risk_of_independence():
    data, level = np.random.default_rng(0).exponential(size=(10, 1500, 2)), np.log(1000)
    batch = fj.fit_batch(data, "husler-reiss", quantile=0.95, margins="gpd", stderr=False)
    fits = [batch[k] for k in range(10)]
    assert {fitted.likelihood for fitted in fits} == {"pairwise-copula"}
    assert np.median([fitted.law.chi()[0, 1] for fitted in fits]) < 1e-3
    edge = next(fitted for fitted in fits if fitted.status == "boundary")
    assert "limit of independent variables" in edge.notes[0] and np.isnan(edge.stderr["lam"][0, 1])
    with pytest.warns(fj.FactorjaxWarning, match="look independent"):
        both = fj.exceedance_probability(edge, level)
    each = [fj.exceedance_probability(edge, {j: level}).value for j in (0, 1)]
    assert_allclose(both.value, np.prod(each), rtol=0.01)
    # These data cannot rule out a χ of 0.02.
    assert both.lower < 1e-6 and both.upper > 0.02 * min(each)
    with pytest.warns(fj.FactorjaxWarning, match="look independent"):
        rows = fj.simulate(edge, 4000).values > edge.threshold
    assert rows.any(1).all() and abs(rows.all(1).mean() - 0.05 / 1.95) < 0.01


def test_a_pareto_likelihood_on_independent_columns_is_told_to_use_the_copula():
    data = np.random.default_rng(0).exponential(size=(1500, 2))
    fitted = fj.fit_exceedances(
        data, "husler-reiss", quantile=0.95, likelihood="pairwise-censored", stderr=False
    )
    assert "look independent" in fitted.notes[0] and "Use 'pairwise-copula'" in fitted.notes[0]


def test_fading_dependence_is_told_in_the_notes_the_report_and_every_joint_risk(tmp_path, capsys):
    data = gaussian(np.exp(-fj.read_sites(SITES).distances() / 10), 30_000)
    fitted = fj.fit_exceedances(data, "brown-resnick", SITES, quantile=0.95)
    assert fitted.status == "converged" and "fades" in fitted.notes[0]
    table = fj.tail_dependence(fitted)
    assert len(table["pairs"]) == 4 and table["eta"][1] > table["eta"][3]
    assert table["pairs"][1] in fitted.summary()
    with pytest.warns(fj.FactorjaxWarning, match="fades"):
        assert fj.return_period(fitted, {0: 3, 1: 3}).notes == fitted.notes[:1]
    assert fj.exceedance_probability(fitted, {0: 3}).notes == ()
    fj.write_report(fitted, tmp_path / "report.html")
    assert html.escape(fitted.notes[0]) in (tmp_path / "report.html").read_text(encoding="utf-8")
    fitted.save(tmp_path / "fit.fjx")
    main(["risk", str(tmp_path / "fit.fjx"), "--level", "V1=3", "--level", "V2=3", "--json"])
    shown = capsys.readouterr()
    assert "fades" in shown.err and "fades" in json.loads(shown.out)["probability"]["notes"][0]


def test_data_from_the_model_draw_no_caveat():
    assert plain_fit().notes == () and min(fj.tail_dependence(plain_fit())["p_value"]) > 0.025


def test_extremes_that_avoid_each_other_are_not_called_independent():
    fitted = fit(
        gaussian(np.array([[1, -0.8], [-0.8, 1]]), 300), "husler-reiss", None, margins="ranks"
    )
    assert any("less often than independent" in note for note in fitted.notes)


def test_hill_against_its_plain_definition():
    values = gaussian(np.array([[1, 0.5], [0.5, 1]]), 20_000)
    least = (0.05 * 20_000 / (stats.rankdata(-values, axis=0) - 0.5)).min(1)
    found = hill(values, 0.05)
    assert found.rows == (least > 1).sum()
    assert_allclose(found.eta, np.log(least[least > 1]).mean(), atol=2e-3)


def test_tied_values_stay_together_and_gaps_stay_out():
    values = np.array([[3, 2, 2, 1, 1, 0, 0, 0], [np.nan] * 4 + [4, 3, 2, 1]]).T
    tails = eta.tails_of(np, ranking(np, values), 0.5)
    assert_allclose(tails.inside.T, [[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 0, 0]])
    assert_allclose(tails.depth[:4, 0], [11 / 6, 7 / 12, 7 / 12, 0])


@pytest.mark.parametrize("law", [fj.HuslerReiss(0.4), fj.NestedFactor(1.5, [0.0, 1.0])])
def test_the_models_eta_and_the_standard_error_against_simulation(law):
    sets = np.asarray(law.sample_maxima(jax.random.key(0), 400_000)).reshape(400, 1000, 2)
    found = [hill(z, 0.3) for z in sets]
    estimates = np.array([one.eta for one in found])
    p = eta.model_shares(0.3)
    both = 2 * p - 1 + np.asarray(law.copula(np.column_stack([1 - p] * 2)))
    expected = eta.eta_of_model(both[:, None], np.ones(1), 0.3)
    assert abs(estimates.mean() - expected) < 4.5 * estimates.std() / 20
    errors = [np.linalg.norm(one.influence) for one in found]
    assert_allclose(np.mean(errors), estimates.std(), rtol=4.5 / 800**0.5)


@pytest.mark.parametrize(("run", "lasting"), [(1, 1), (3, 1), (2, 3)])
def test_declustering_does_not_make_independent_columns_dependent(run, lasting):
    values = np.random.default_rng(0).exponential(size=(60_000, 2))
    values = sum(np.roll(values, k, 0) for k in range(lasting))
    options = Options(kind="exceedances", model="husler-reiss", quantile=0.95, decluster=run)
    series, rule, _ = series_and_thresholds(fj.read_data(values), options)
    over = series.values > rule.value
    assert abs(np.corrcoef(over.T)[0, 1]) < 0.05


def test_a_short_dependent_record_is_not_called_independent():
    sets = np.asarray(fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 600)).reshape(40, 15, 2)
    batch = fj.fit_batch(sets, "husler-reiss", margins="ranks", stderr=False)
    assert not any("look independent" in note for notes in batch.notes for note in notes)
