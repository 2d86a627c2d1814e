"""Standard errors of long series with GPD tails, against whole refits and against half-samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.fitting import long_series
from factorjax.fitting.result import solution_of
from factorjax.risk.setting import setting_of
from tests.fits import SITES, daily_fit

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


def fit(values, **options):
    return fj.fit_exceedances(values, "brown-resnick", SITES, margins="gpd", **options)


def test_a_rows_influence_is_what_refits_with_it_twice_and_without_it_show():
    """Quiet rows, with and without a gap, count too."""
    values = daily_fit().data.values
    solution = solution_of(fit(values, threshold=2.3))
    parts, over = solution.sandwich(), (values > 2.3).sum(1)
    assert parts.signs is None
    influence = parts.influence @ solution.flatten(parts.optimum.jacobian)
    gap = np.isnan(values).any(1)
    for kind in (over == 0) & gap, (over == 0) & ~gap, over == 1, over == 3, over == 5:
        rows = np.flatnonzero(kind)[:3]
        twice, without = (
            solution.flatten(fit(data, threshold=2.3, stderr=False).params)
            for data in (np.vstack([values, values[rows]]), np.delete(values, rows, 0))
        )
        change = (twice - without) / 2
        assert_allclose(influence[rows].sum(0), change, rtol=0.05, atol=1e-4)


@pytest.mark.parametrize("fades", [False, True])
def test_errors_at_a_quantile_are_those_of_half_samples(fades, monkeypatch):
    """Where dependence fades the model is wrong, and the estimate moves with the threshold."""
    values = daily_fit().data.values
    if fades:
        corr = np.exp(-fj.read_sites(SITES).distances() / 10)
        values = np.random.default_rng(0).multivariate_normal(np.zeros(6), corr, 3000)
    found = fit(values, quantile=0.9)
    assert solution_of(found).sandwich().signs is None
    monkeypatch.setattr(long_series, "_LEAST_EXCEEDANCES", np.inf)
    expected = fit(values, quantile=0.9)
    # 200 halves leave 5% of noise.
    assert_allclose([*found.stderr.values()], [*expected.stderr.values()], rtol=0.15)


def test_a_quantile_among_dry_days_has_the_errors_of_a_fixed_threshold():
    rain = np.maximum(daily_fit().data.values - 2.3, 0)
    found, expected = fit(rain, quantile=0.85), fit(rain, threshold=0)
    assert solution_of(found).sandwich().signs is not None
    assert_allclose([*found.stderr.values()], [*expected.stderr.values()], rtol=0.15)


def test_a_risks_draws_do_not_hold_a_weight_for_each_row():
    setting, whole = setting_of(daily_fit(), None, None), solution_of(daily_fit()).sandwich()
    assert setting.error.weights(400, 0).shape[1] < len(whole.scores)
    errors = (np.linalg.norm(one.influence, axis=0) for one in (setting.error.sandwich, whole))
    assert_allclose(*errors, rtol=0.05)


@pytest.mark.slow
def test_a_batch_may_hold_long_series_and_short_ones():
    values = daily_fit().data.values
    series, options = [values, values[:900], -values[::-1]], {"quantile": 0.9, "blocks": 10}
    batch = fj.fit_batch(series, "brown-resnick", SITES, margins="gpd", **options)
    alone = [fit(one, **options).stderr["range"] for one in series]
    assert_allclose(batch.stderr["range"], alone, rtol=1e-3)
