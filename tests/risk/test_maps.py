import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import factorjax as fj
from tests.fits import daily_fit, fit, gev_fit, surface_fit


def test_a_map_of_return_levels_is_the_gevs_surface():
    found, params = (
        fj.return_level_map(surface_fit(), [10, 100], 12, per="year"),
        surface_fit().margins.params,
    )
    location = params["location"][0] + params["location"][1] * found["lon"].values
    expected = stats.genextreme.isf(0.01, -params["shape"], location, params["scale"])
    assert_allclose(found["level"].sel(period=100), np.tile(expected, (found.sizes["lat"], 1)))
    assert found["period"].attrs["units"] == "years"
    assert ((found["lower"] < found["level"]) & (found["level"] < found["upper"])).all()
    ax = fj.plot.risk_map(found, unit="m/s", ax=Figure().subplots(), period=10)
    assert_allclose(ax.get_aspect(), 1 / np.cos(np.radians(found["lat"].mean())))
    assert "10 years" in ax.get_title()


@pytest.mark.filterwarnings("ignore:The new sites.*far outside")
def test_a_conditional_map_has_the_quantiles_of_conditional_draws():
    fitted, given = surface_fit(), {"a": 40.0, "d": 33.0}
    (x, y), options = fitted.sites.coordinates[0], {"quantiles": [0.1, 0.5], "draws": 2000}
    axes = {"lon": x + np.arange(6) / 4, "lat": y + np.arange(7) / 8}
    found = fj.conditional_map(fitted, given, axes, period=20, **options)
    assert_allclose(found["level"][:, 0, 0], 40)
    corner = {"lon": axes["lon"][-2:], "lat": axes["lat"][[-1, -1]]}
    draws = fj.simulate(fitted, 4000, given=given, sites=corner, seed=1).values[:, -1]
    shares = (draws[:, None] < found["level"].values[:, -1, -1]).mean(0)
    assert_allclose(shares, [0.1, 0.5], atol=0.05)
    level = fj.return_level(fitted, 20, sites=corner)["level"][-1]
    assert_allclose(found["probability"][0, -1, -1], np.mean(draws > level), atol=0.05)
    assert_allclose(found["return_period"][0, 0, 0], fj.return_period(fitted, {"a": 40}).value)


@pytest.mark.parametrize(("fitted", "value"), [(gev_fit, 35.0), (daily_fit, 7.0)])
def test_margins_by_site_map_only_how_rare_the_event_was(fitted, value):
    with pytest.warns(fj.FactorjaxWarning, match="return periods and no levels"):
        found = fj.conditional_map(fitted(), {0: value}, 4, draws=50)
    assert list(found.data_vars) == ["return_period"] and (found["return_period"] >= 1).all()
    assert fj.plot.risk_map(found, ax=Figure().subplots()).get_aspect() == 1


def test_a_grid_brings_its_covariates_and_its_mask(tmp_path):
    base = surface_fit()
    lon, lat = base.sites.coordinates.T
    sites = {"site": base.sites.names, "lon": lon, "lat": lat, "height": 100 * lon}
    fitted = fit(base.data, sites=sites, margins=fj.GEV("height", "1", "1"))
    axes = {"latitude": [56.0, 55.0], "longitude": [0.0, 1.0, 2.0]}
    height = xarray.DataArray([[0, 100, 200], [0, np.nan, 200]], axes, name="height")
    height.T.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    found = fj.return_level_map(fitted, 50, tmp_path / "grid.nc")["level"]
    expected = fj.return_level_map(base, 50, axes)["level"]
    assert_array_equal(found[0].isnull(), height.isnull())
    assert_allclose(found.fillna(expected), expected, rtol=1e-6)
    with pytest.raises(fj.InputError, match="height"):
        fj.return_level_map(fitted, 50)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (1, "grid must be"),
        ({"x": [0, 1], "y": [0, 1]}, "needs the fit's coordinates"),
        ({"lon": [0, 2, 1], "lat": [0, 1]}, "rising or falling"),
        ({"lon": [0, 1], "lat": [80, 100]}, "latitude"),
        ("nowhere.nc", "not a NetCDF file"),
        (5000, "cells"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(fj.InputError, match=message):
        fj.return_level_map(surface_fit(), 10, grid)
