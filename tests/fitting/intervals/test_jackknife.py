import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import factorjax as fj
from benchmarks.simulated import data_sets, truth_of
from factorjax.fitting import jackknife
from factorjax.fitting.intervals.reach import lengths, reach
from factorjax.fitting.result import solution_of
from tests.fits import SITES, fit, maxima, plain_fit

Y = np.log(maxima("brown-resnick", 6000)[:50])


def error_and_bias(fitted):
    parts = solution_of(fitted).jackknife
    return np.linalg.norm(parts.influence, axis=0), parts.bias


@pytest.mark.parametrize("margins", ["ranks", "gev"])
def test_one_step_is_close_to_whole_refits(margins):
    y, fitted = Y[:50], fit(Y[:50], margins=margins)
    coordinates = solution_of(fitted).problem.objective.parameterisation.unconstrain
    refits = [fit(np.delete(y, k, 0), margins=margins, stderr=False) for k in range(50)]
    moves = np.array([coordinates(one.params) for one in refits]) - coordinates(fitted.params)
    error, bias = error_and_bias(fitted)
    assert_allclose(error, 7 * moves.std(0), rtol=0.15)
    assert (np.abs(bias - 49 * moves.mean(0)) < 0.3 * error).all()


# Among so many clean records, one in a hundred gets a finding by chance.
@pytest.mark.filterwarnings("ignore:.* has (a break|a trend|an outlier)")
@pytest.mark.slow
def test_thirty_rows_at_ten_sites_are_covered_where_wald_falls_short():
    z, sites = data_sets("brown-resnick", 200, 10, 30)
    fits = [fit(y, sites=place, margins="ranks") for y, place in zip(z, sites, strict=True)]
    truth, shares = np.array(list(truth_of("brown-resnick").values())), {}
    for method in ("calibrated", "wald"):
        tables = [one.table(method=method) for one in fits]
        shares[method] = np.mean([(t["lower"] < truth) & (truth < t["upper"]) for t in tables])
    assert shares["wald"] < 0.92 < shares["calibrated"] < 0.985


@pytest.mark.slow
def test_a_sample_of_pairs_and_a_few_large_groups_stand_in_for_the_whole(monkeypatch):
    sites = np.random.default_rng(1).uniform(0, 10, (80, 2))
    y = np.log(maxima("brown-resnick", 50, sites=sites))
    thin = error_and_bias(fit(y, sites=sites, margins="ranks"))
    monkeypatch.setattr(jackknife, "_PAIRS", 10_000)
    error, bias = error_and_bias(fit(y, sites=sites, margins="ranks"))
    assert 0 < np.abs(thin[0] / error - 1).max() < 0.05
    assert (np.abs(thin[1] - bias) < 0.3 * error).all()
    monkeypatch.setattr(jackknife, "_MOST_GROUPS", 20)
    assert (
        np.abs(error_and_bias(fit(y, sites=sites, margins="ranks"))[1] - bias) < 0.4 * error
    ).all()


def test_lengths_are_students_and_halls():
    even = np.tile([[1.0], [-1.0]], (10, 1))
    assert_allclose(lengths(even, np.zeros(1), 0.025), 20**0.5 * stats.t.isf(0.025, 19), rtol=1e-5)
    assert_allclose(reach(even, np.array([100.0]), 0.025)[1], 0, atol=0)
    skewed = np.random.default_rng(0).exponential(size=80) - 1
    unit = skewed / np.linalg.norm(skewed)
    t, a = stats.t.isf(0.025, 2 / (80 * np.var(unit**2))), (unit**3).sum() / 6
    longer = -optimize.brentq(lambda u: u + 2 * a * u**2 + 4 * a**2 * u**3 / 3 + a + t, -9, 0)
    assert_allclose(lengths(unit[:, None], np.zeros(1), 0.025)[:, 0], [t, longer])


def test_wald_is_the_normal_interval_on_the_log_scale():
    fitted = plain_fit()
    factor = np.exp(stats.norm.isf(0.05) * fitted.stderr["range"] / fitted.params["range"])
    expected = fitted.params["range"] * np.array([1 / factor, factor])
    assert_allclose(fitted.confint(0.9, method="wald")["range"], expected)
    with pytest.raises(fj.InputError, match="method must be one of"):
        fitted.confint(method="bca")
    assert np.isnan(fit(Y[:50], margins="ranks", stderr=False).confint()["range"]).all()


def test_chi_has_the_interval_of_lam():
    z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 60)
    pair = fit(z, "husler-reiss", None, margins="ranks")
    table, (lower, upper) = pair.chi(), pair.confint()["lam"]
    lams = np.array([pair.params["lam"], upper, lower])[:, 0, 1]
    found = [table[name][0] for name in ("chi", "lower", "upper")]
    assert_allclose(found, 2 * stats.norm.sf(lams / 2), rtol=1e-4)


def test_the_summary_leads_with_chi_from_near_to_far():
    fitted, text = plain_fit(), plain_fit().summary()
    table = fitted.chi()
    pairs = [[fitted.data.names.index(name) for name in table[end]] for end in ("first", "second")]
    assert_allclose(table["chi"], np.asarray(fitted.law.chi())[tuple(pairs)])
    assert_allclose(table["distance"], np.linalg.norm(SITES[pairs[0]] - SITES[pairs[1]], axis=1))
    assert table["distance"] == sorted(table["distance"])
    assert text.index("Strength χ") < text.index("parameter")
    assert fitted.chi(zip(*pairs, strict=True)) == table
    with pytest.raises(fj.InputError, match="list of pairs"):
        fitted.chi((0, 1))


def test_exceedances_in_five_blocks_have_at_most_four_degrees_of_freedom():
    y = np.log(fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 600))
    fitted = fj.fit_exceedances(y, "husler-reiss", quantile=0.9, blocks=120)
    tables = (fitted.table(method=method) for method in ("calibrated", "wald"))
    wide, narrow = (np.log(table["upper"][0] / table["lower"][0]) for table in tables)
    assert wide / narrow >= stats.t.isf(0.025, 4) / stats.norm.isf(0.025)
