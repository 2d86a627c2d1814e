import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from factorjax.margins import extreme_value
from factorjax.margins.fit_gev import fit_gev
from factorjax.margins.gpd import fit_gpd
from factorjax.margins.ranks import RankMargins

NAMES = ("a", "b", "c")
BY_SITE = {"site": np.array(NAMES), "x": np.array([0.0, 1.0, 3.0])}


def sample(n=200):
    y = stats.genextreme.rvs(
        [0.2, 0, -0.2], 10 + BY_SITE["x"], 2, (n, 3), random_state=np.random.default_rng(0)
    )
    y[3, 1] = np.nan
    return y


@pytest.mark.parametrize("shape", [-0.3, -1e-9, 0.0, 1e-3, 0.3])
def test_the_transform_is_smooth_through_shape_zero(shape):
    y, step = np.array([-1.0, 0.2, 2.5]), 1e-5

    def expected(shape):
        return np.log(-stats.genextreme.logcdf(y, -shape, 0.1, 1.2))

    a = extreme_value.log_rate(np, y, 0.1, 1.2, shape)
    assert_allclose(a, expected(shape), rtol=1e-12)
    assert_allclose(extreme_value.level(np, a, 0.1, 1.2, shape), y)
    slope = (expected(shape + step) - expected(shape - step)) / (2 * step)
    assert_allclose(extreme_value.rate_partials(y, 0.1, 1.2, shape)[2], slope, rtol=1e-6)
    assert_allclose(
        jax.jit(jax.jacfwd(lambda s: extreme_value.log_rate(jax.numpy, y, 0.1, 1.2, s)))(shape),
        slope,
        rtol=1e-6,
    )


def test_gev_by_site_matches_scipy_in_any_units():
    y = sample()
    fitted = fit_gev(y, fj.GEV(), BY_SITE, {})
    for j, column in enumerate(y.T):
        shape, location, scale = stats.genextreme.fit(
            column[~np.isnan(column)], 0.01, loc=10, scale=2
        )
        assert_allclose(
            [fitted.params[k][j] for k in ("location", "scale", "shape")],
            [location, scale, -shape],
            atol=2e-3,
        )
    assert_allclose(
        fit_gev(1e6 + 1e-3 * y, fj.GEV(), BY_SITE, {}).standardised(),
        fitted.standardised(),
        atol=1e-5,
    )


def test_formulas_in_site_and_time_covariates():
    year = np.arange(1800.0, 2000)
    y = sample() + 0.02 * (year[:, None] - 1800)
    fitted = fit_gev(y, fj.GEV("x + year", "1", None, log_scale=True), BY_SITE, {"year": year})
    assert fitted.terms == {
        "location": ("Intercept", "x", "year"),
        "scale": ("Intercept",),
        "shape": NAMES,
    }
    error = np.linalg.norm(fitted.influence()["location"], axis=0)
    assert (np.abs(fitted.params["location"] - [-26, 1, 0.02]) < 4 * error).all()
    later = fitted.at(BY_SITE, {"year": year[-1:]})
    assert_allclose(later.log_rate(y[-1]), fitted.standardised()[-1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("height", "'height' is not one of"),
        ("x + I(2 * x)", "collinear"),
        ("log(x)", "site 'a'"),
        ("I(x.sum())", "only arithmetic"),
        ("print(x)", "only arithmetic"),
        ("x +", "cannot be used"),
        ("y ~ x", "cannot be used"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(fj.InputError, match=message):
        fit_gev(sample(), fj.GEV(location=formula), BY_SITE, {})


def test_ranks_average_ties_over_each_columns_own_count():
    values = np.array([[1, 5], [2, np.nan], [2, 3], [7, 4.0]])
    cdf = np.exp(-np.exp(RankMargins(values, NAMES[:2], True).standardised()))
    assert_allclose(cdf, [[1 / 5, 3 / 4], [2.5 / 5, np.nan], [2.5 / 5, 1 / 4], [4 / 5, 2 / 4]])
    with pytest.raises(fj.InputError, match=r"'b' has 9.*beyond the observed"):
        RankMargins(values, NAMES[:2], True).log_rate(np.array([2.0, 9.0]))


@pytest.mark.parametrize("kind", ["ranks", "gev"])
def test_carried_uncertainty_is_the_effect_of_a_rows_weight(kind):
    y = sample(400)
    y[-1] = np.nan
    cross = np.tanh(np.nan_to_num(y, nan=11) - 11)[None]

    def fitted(row=-1, values=np.nan):
        changed = y.copy()
        changed[row] = values
        return (
            RankMargins(changed, NAMES, True)
            if kind == "ranks"
            else fit_gev(changed, fj.GEV(), BY_SITE, {})
        )

    def effect(row):
        """A central difference: the row counted twice, less the row left out."""
        return np.nansum(cross[0] * (fitted(-1, y[row]).log_rate(y) - fitted(row).log_rate(y))) / 2

    carried = fitted().score_influence(cross)[:, 0]
    inner = np.flatnonzero(((y > np.nanmin(y, 0)) & (y < np.nanmax(y, 0))).all(1))[:25]
    effects = np.array([effect(row) for row in inner])
    assert_allclose(
        carried[inner] - carried[inner].mean(), effects - effects.mean(), atol=0.1 * carried.std()
    )


def test_gpd_tail_matches_scipy_and_inverts():
    y = sample(600)
    threshold = np.nanquantile(y, 0.7, axis=0)
    fitted = fit_gpd(y, NAMES, threshold)
    shape, _, scale = stats.genpareto.fit(y[y[:, 2] > threshold[2], 2] - threshold[2], floc=0)
    fitted.require_converged()
    assert_allclose(
        [fitted.params["scale"][2], fitted.params["shape"][2]], [scale, shape], atol=2e-3
    )
    assert_allclose(fitted.level(fitted.standardised()), y)


def test_gev_matches_evd_on_melbourne(real_data):
    obs = fj.read_data(real_data / "melbourne_celsius.csv")
    params = fit_gev(obs.values, fj.GEV(), {"site": np.array(obs.names)}, {}).params
    found = np.array([params[name][[0, 44]] for name in ("location", "scale", "shape")]).T
    assert_allclose(found, [[37.9412, 2.5933, -0.3283], [39.4706, 1.8107, -0.1157]], atol=1e-3)


def test_a_column_with_no_gev_maximum_gets_a_gumbel_law_and_a_note():
    y = sample()
    y[:, 2] = np.maximum(y[:, 2], np.quantile(y[:, 2], 0.6))
    fitted = fit_gev(y, fj.GEV(), BY_SITE, {})
    assert "no maximum for 'c'" in fitted.notes[0] and fitted.params["shape"][0] < 0
    assert_allclose(
        [values[2] for values in fitted.params.values()], [*stats.gumbel_r.fit(y[:, 2]), 0]
    )
