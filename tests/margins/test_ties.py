"""Rounding, zeros and margins that misfit."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import factorjax as fj
from factorjax.fitting.result import solution_of
from factorjax.margins import misfit, ties
from factorjax.margins.fit_gev import fit_gev
from factorjax.margins.gpd import fit_gpd, steps_of_tails
from factorjax.margins.ranks import RankMargins
from factorjax.problem.rounding import coarse_pairs_notes
from factorjax.uncertainty import resampling

RAIN = Path(__file__).parents[1] / "fixtures/rain_with_zeros.csv"
SITE = {"site": np.array(["a", "b"])}
GUMBEL = np.log(np.asarray(fj.HuslerReiss(1.0).sample_maxima(jax.random.key(0), 3000), float))


def rounded(values, step):
    return step * np.rint(values / step)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (GUMBEL[:, 0], 0),
        (np.maximum(GUMBEL[:, 0], 0), 0),
        (rounded(GUMBEL[:50, 0], 0.5) + 0.13, 0.5),
        (rounded(GUMBEL[:, 0], 2), 2),
        (np.append(rounded(GUMBEL[:, 0], 1), GUMBEL[:20, 1]), 1),
        (np.round((np.rint(90 + 3 * GUMBEL[:, 0]) - 32) / 1.8, 1), 1 / 1.8),
    ],
)
def test_the_step_is_found(values, step):
    assert_allclose(ties.steps(values[:, None]), step, rtol=0.02)


def test_rounding_alone_is_not_a_point_mass():
    columns = [rounded(GUMBEL[:200, 0], step) + 10 for step in (0.1, 0.5, 1)]
    found = ties.point_masses(np.column_stack([*columns, np.maximum(GUMBEL[:200, 0], -1)]))
    assert found.tolist() == [False, False, False, True]


def test_a_rounded_and_censored_gev_maximises_scipys_likelihood():
    y = np.column_stack([rounded(GUMBEL[:300, 0], 1), GUMBEL[:300, 1]])
    fitted = fit_gev(y, fj.GEV(), SITE, {}, ties.Resolution(np.array([1.0, 0]), np.zeros(2)))

    def loss(p, j):
        law, high = stats.genextreme(-p[2], p[0], p[1]), y[y[:, j] > 0, j]
        each = law.pdf(high) if j else law.cdf(high + 0.5) - law.cdf(high - 0.5)
        return -np.log(each).sum() - (len(y) - len(high)) * law.logcdf(0 if j else 0.5)

    for j in (0, 1):
        best = optimize.minimize(loss, [0, 1, 0.01], (j,), method="Nelder-Mead", tol=1e-7).x
        assert_allclose([values[j] for values in fitted.params.values()], best, atol=1e-4)


@pytest.mark.parametrize("step", [0.25, 0.5])
def test_rounding_leaves_the_gpd_shape_and_the_tails_levels(step):
    exact = np.random.default_rng(0).exponential(size=(4000, 50))

    def fitted(values):
        threshold = np.quantile(values, 0.95, axis=0)
        return fit_gpd(
            values, tuple(map(str, range(50))), threshold, steps_of_tails(values, threshold)
        )

    fine, coarse = fitted(exact), fitted(rounded(exact, step))
    assert abs(coarse.params["shape"].mean() - fine.params["shape"].mean()) < 0.05
    assert_allclose(coarse.level(np.full(50, np.log(1e-3))).mean(), np.log(1000), rtol=0.02)
    assert not coarse.misfits().any()


@pytest.mark.parametrize(
    "margins", ["gev", "ranks", pytest.param(fj.GEV(joint=True), marks=pytest.mark.slow)], ids=str
)
@pytest.mark.parametrize(
    "data", [rounded(GUMBEL, 2), np.maximum(GUMBEL, 0.5)], ids=["step", "mass"]
)
def test_lam_survives_ties(data, margins, tmp_path):
    fitted = fj.fit_maxima(data, "husler-reiss", margins=margins)
    assert fitted.status == "converged" and "None" in fitted.notes[0]
    assert abs(fitted.params["lam"][0, 1] - 1) < 4 * fitted.stderr["lam"][0, 1] < 0.16
    fitted.save(tmp_path / "fit.fjx")
    assert fj.load(tmp_path / "fit.fjx").summary() == fitted.summary()


@pytest.mark.parametrize("kind", ["ranks", "gev"])
def test_uncertainty_carried_through_cells_is_the_effect_of_a_rows_weight(kind):
    y = np.column_stack([rounded(GUMBEL[:600, 0], 1), GUMBEL[:600, 1]])
    y[-1], resolution = np.nan, ties.Resolution(np.array([1.0, 0]), np.array([-np.inf, 0]))

    def fitted(values):
        if kind == "ranks":
            return RankMargins(values, ("a", "b"), True, resolution=resolution)
        return fit_gev(values, fj.GEV(), SITE, {}, resolution)

    bounds = np.hstack(list(fitted(y).cell_log_rates()))
    cross = np.where(np.abs(bounds) < 2, np.cos(np.nan_to_num(bounds)) + np.arange(4), 0)
    cross[:25] = 0

    def moved(row, values):
        changed = y.copy()
        changed[row] = values
        return (
            cross * np.where(cross != 0, np.hstack(list(fitted(changed).cell_log_rates())), 0)
        ).sum()

    effects = np.array([moved(-1, y[row]) - moved(row, np.nan) for row in range(25)]) / 2
    carried = fitted(y).score_influence(cross[None])[:25, 0]
    assert_allclose(carried - carried.mean(), effects - effects.mean(), atol=0.1 * carried.std())


def test_rain_with_zeros():
    fitted = fj.fit_maxima(RAIN, "husler-reiss")
    table = fj.return_level(fitted, 228)
    assert (np.abs(np.log2(np.array(table["level"]) / 61.9)) < 1).all() and "warning" not in table
    assert "censored to" in fitted.summary()
    rows, dry = fj.simulate(fitted, 4000).values, (fitted.data.values == 0).mean()
    assert rows.min() == 0 and abs((rows == 0).mean() - dry) < 0.03
    wet = fj.exceedance_probability(fitted, {"g0": 0}).value
    assert_allclose(wet, (fitted.data.values[:, 0] > 0).mean(), atol=0.02)


def test_what_rests_on_a_misfit_carries_a_warning():
    two_peaks = np.column_stack([GUMBEL[:300, 0], GUMBEL[:300, 1] + 12 * (GUMBEL[:300, 1] > 1.5)])
    with pytest.warns(fj.FactorjaxWarning, match="misfit the data of 'V2'"):
        fitted = fj.fit_maxima(two_peaks, "husler-reiss")
    with pytest.warns(fj.FactorjaxWarning, match="misfit the data of 'V2'"):
        assert fj.return_level(fitted, 100)["warning"] == ["", "its margin misfits"]
    with pytest.warns(fj.FactorjaxWarning, match="misfit the data of 'V2'"):
        assert fj.exceedance_probability(fitted, {1: 20}).notes
    assert fj.exceedance_probability(fitted, {0: 4}).notes == ()


def test_right_margins_seldom_misfit():
    y = stats.genextreme.rvs(0.1, size=(60, 500), random_state=np.random.default_rng(0))
    fitted = fit_gev(y, fj.GEV(), {"site": np.arange(500)}, {})
    assert fitted.misfits().sum() <= 3
    cdf = fitted.uniforms()[:, :1]
    expected = stats.goodness_of_fit(
        stats.uniform, cdf[:, 0], known_params={"loc": 0, "scale": 1}, n_mc_samples=1
    )
    assert_allclose(misfit.anderson_darling(np, cdf)[0], expected.statistic)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounding": -1}, "cannot be under 0"),
        ({"rounding": "yes"}, "'auto', None or numbers"),
        ({"censor": 100}, "only 0 values above 100"),
        ({"censor": 1, "margins": "frechet"}, "does not apply"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.fit_maxima(GUMBEL, "husler-reiss", **options)


def test_simulated_data_sets_keep_their_zeros_and_their_grid():
    y = np.round(rounded(np.maximum(GUMBEL[:200] + 0.2, 0), 0.6), 3)
    fitted = fj.fit_maxima(y, "husler-reiss", margins="gev", fixed={"lam": 1.0}, stderr=False)
    again = resampling.parametric(solution_of(fitted), 0).draw(0).values
    assert_allclose((again == 0).mean(0), (y == 0).mean(0), atol=0.15)
    assert_allclose(again, rounded(again, 0.6), atol=1e-9)


def test_rounding_that_biases_the_pairs_of_exceedances_is_noted():
    y = np.log(np.asarray(fj.HuslerReiss(0.2).sample_maxima(jax.random.key(0), 6000)))
    threshold = np.full(2, 3.0)
    assert coarse_pairs_notes(rounded(y, 0.5), threshold)
    assert not coarse_pairs_notes(rounded(y, 0.02), threshold)
