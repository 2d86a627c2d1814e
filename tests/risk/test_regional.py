"""Regional risks against brute force: counting in rows that are simulated plainly."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from tests.fits import SITES, TRUTH, daily_fit, fit, gev_fit, maxima, plain_fit, surface_fit

N = 200_000
AREAS = np.array([1.0, 2, 3, 4, 5, 6.5])


def assert_matches(table, events, scale=1.0):
    """Within 4.5 standard errors: those of the count, and the 1 to 3% that is aimed at."""
    expected = events.mean(0)
    error = np.hypot(np.sqrt(expected / len(events)), 0.015 * expected)
    assert (np.abs(np.array(table["probability"]) / scale - expected) < 4.5 * error).all()
    assert (np.diff([table[k] for k in ("lower", "probability", "upper")], axis=0) >= 0).all()


@functools.cache
def rows_of(fitted):
    return fj.simulate(fitted, N).values


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize(
    "model",
    [
        "brown-resnick",
        pytest.param("gaussian", marks=pytest.mark.slow),
        pytest.param("nested", marks=pytest.mark.slow),
        pytest.param(fj.Model("brown-resnick", inverted=True), marks=pytest.mark.slow),
        pytest.param("skew", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_counts_and_shares_of_maxima(model):
    fitted = plain_fit() if model == "brown-resnick" else fit(maxima("nested"), model)
    passed = np.asarray(fitted.law.sample_maxima(jax.random.key(3), N)) > -1 / np.log1p(-1 / 20)
    counts = fj.regional_risk(fitted, 20)
    assert_matches(counts, passed.sum(1)[:, None] >= counts["at_least"])
    shares = fj.regional_risk(fitted, 20, areas=AREAS)
    assert_matches(shares, (passed @ AREAS / AREAS.sum())[:, None] + 1e-9 >= shares["share"])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [None, "pairwise-censored"])
def test_counts_and_losses_of_exceedances(likelihood):
    fitted = daily_fit(likelihood)
    rows, extreme = (
        rows_of(fitted),
        fj.exceedance_probability(fitted, fitted.threshold, "any").value,
    )
    passed = rows > fj.return_level(fitted, 200)["level"]
    counts = fj.regional_risk(fitted, 200)
    assert_matches(counts, passed.sum(1)[:, None] >= counts["at_least"], extreme)
    losses = fj.regional_loss(fitted, lambda y: np.maximum(y - 4, 0).sum(1), over=[1, 10])
    assert_matches(losses, np.maximum(rows - 4, 0).sum(1)[:, None] > [1, 10], extreme)
    yearly = fj.regional_risk(fitted, 2, rows_per_year=100)
    assert_allclose(yearly["return_period"], np.array(counts["return_period"]) / 100)


@pytest.mark.parametrize(
    ("loss", "of_rows"),
    [
        (AREAS, lambda y: y @ AREAS),
        ({"V2": 1, "V5": 3}, lambda y: y[:, 1] + 3 * y[:, 4]),
        (lambda y: y.min(1) ** 3, lambda y: y.min(1) ** 3),
    ],
    ids=["weights", "by name", "function"],
)
def test_losses(loss, of_rows):
    losses = of_rows(rows_of(gev_fit()))
    table = fj.regional_loss(gev_fit(), loss, [5, 100])
    assert (np.diff([table[k] for k in ("lower", "loss", "upper")], axis=0) > 0).all()
    assert_allclose((losses[:, None] > table["loss"]).mean(0), [0.2, 0.01], rtol=0.1)
    over = np.quantile(losses, [0.5, 0.995])
    assert_matches(fj.regional_loss(gev_fit(), loss, over=over), losses[:, None] > over)


def test_some_sites_pass_their_own_levels_together():
    table = fj.regional_risk(plain_fit(), 50, among=["V2", "V5"])
    both = fj.exceedance_probability(plain_fit(), dict.fromkeys([1, 4], -1 / np.log1p(-0.02)))
    assert table["at_least"] == [1, 2] and table["upper"][1] <= 0.02
    assert_allclose(table["probability"], [0.04 - both.value, both.value], rtol=0.04)


@pytest.mark.slow
def test_a_rarity_beyond_brute_force_matches_the_joint_probability():
    table, level = fj.regional_risk(plain_fit(), 1e7), -1 / np.log1p(-1e-7)
    exact = [fj.exceedance_probability(plain_fit(), level, k) for k in (1, 6)]
    found = [[table[name][k] for name in ("probability", "lower", "upper")] for k in (0, 5)]
    assert_allclose(found, exact, rtol=0.1)


def test_the_loss_of_one_site_is_its_return_level():
    loss, level = (
        fj.regional_loss(surface_fit(), {"a": 1}, 100),
        fj.return_level(surface_fit(), 100),
    )
    width = level["upper"][0] - level["lower"][0]
    for name, other in {"loss": "level", "lower": "lower", "upper": "upper"}.items():
        assert_allclose(loss[name][0], level[other][0], atol=0.1 * width)


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.slow
def test_independent_sites_have_a_binomial_count():
    z = 1 / np.random.default_rng(0).exponential(size=(300, 4))
    table = fj.regional_risk(fit(z, "logistic", None, fixed={"dep": 1}), 5)
    assert_allclose(table["probability"], stats.binom.sf(range(4), 4, 0.2), rtol=0.15)


@pytest.mark.filterwarnings("ignore:The new sites.*far outside")
def test_a_grid_weighs_its_cells_by_their_area():
    axes = {"lon": [0.0, 1.0], "lat": [0.0, 60.0]}
    lon, lat = (v.ravel() for v in np.meshgrid(*axes.values()))
    same = {"sites": {"lon": lon, "lat": lat}, "areas": np.cos(np.radians(lat))}
    assert fj.regional_risk(surface_fit(), 20, grid=axes) == fj.regional_risk(
        surface_fit(), 20, **same
    )


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_gates_that_repel_each_other_cannot_at_many_sites():
    held = TRUTH["equicorrelated"] | {"rho": -0.15}
    fitted = fit(maxima("brown-resnick"), "equicorrelated", fixed=held)
    many = np.random.default_rng(1).uniform(0, 10, (11, 2))
    for ask in (fj.regional_risk, fj.simulate, fj.exceedance_probability):
        with pytest.raises(fj.InputError, match=r"rho is -0\.15, but .* under -0\.1\."):
            ask(fitted, 10, sites=many)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: fj.regional_risk(gev_fit(), [10, 100]), "one period"),
        (lambda: fj.regional_risk(gev_fit(), 10, areas=-AREAS), "cannot be under 0"),
        (lambda: fj.regional_risk(gev_fit(), 10, areas="area"), "the sites' columns are"),
        (lambda: fj.regional_risk(gev_fit(), 10, sites=SITES, grid=4), "either sites or a grid"),
        (lambda: fj.regional_risk(daily_fit(), 3), "under a threshold"),
        (lambda: fj.regional_loss(gev_fit(), 1), "either a return period"),
        (lambda: fj.regional_loss(gev_fit(), [1, 2], 10), "each of the 6"),
        (lambda: fj.regional_loss(gev_fit(), np.sum, 10), "a number for each row"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(fj.InputError, match=message):
        ask()
