import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.batch.fit_windows import _nearest
from factorjax.cli import main
from tests.fits import SITES, fit, maxima

LON, LAT = 10 + np.arange(5) / 4, 50 + np.arange(4) / 4
OPTIONS = {"size": 6, "margins": "frechet"}


@pytest.fixture(scope="module")
def grid():
    """Its eastern cells are far less dependent, as if further apart. One cell is at sea."""
    east, north = np.meshgrid([0, 1, 2, 12, 22], np.arange(4))
    north = north * [1, 1, 1, 10, 10]
    places = np.column_stack([east.ravel(), north.ravel()])
    lam = (np.linalg.norm(places[:, None] - places, axis=-1) / 10) ** 0.5
    z = np.array(fj.HuslerReiss(lam).sample_maxima(jax.random.key(0), 300)).reshape(300, 4, 5)
    z[:, 3, 0] = np.nan
    axes = {"year": 1701 + np.arange(300), "lat": LAT, "lon": LON}
    return xr.DataArray(z, axes, ("year", "lat", "lon"), name="rain")


def windows(*arguments, **options):
    with pytest.warns(fj.FactorjaxWarning, match="left out"):
        return fj.fit_windows(*arguments, **OPTIONS | options)


def test_a_grid_gives_a_map_on_its_own_axes(grid):
    found = windows(grid, "brown-resnick", fixed={"smooth": 1})
    assert found["range"].dims == ("lat", "lon")
    assert_allclose(found["lon"], LON)
    assert np.argwhere(np.isnan(found["range"].values)).tolist() == [[3, 0]]
    assert found["status"].values[3, 0] == "" and found.attrs["distance_unit"] == "km"
    assert found["range"][:3, 0].min() > 3 * found["range"][:, 4].max()
    coarse = windows(
        grid.isel(lat=slice(None, None, -1)), "brown-resnick", fixed={"smooth": 1}, stride=2
    )
    assert_allclose(coarse["range"], found["range"][::2, ::2], rtol=1e-5)


def test_each_window_of_a_network_is_the_fit_of_its_sites():
    z = np.hstack([maxima("brown-resnick"), maxima("brown-resnick", seed=1)[:, :2]])
    sites = np.vstack([SITES, SITES[:2] + 100])
    z[0, 7] = -1
    with pytest.warns(fj.ConvergenceWarning, match="1 of 2 fits failed. The first, V8"):
        found = fj.fit_windows(z, "brown-resnick", sites, centres=[2, "V8"], **OPTIONS)
    one, other, alone = found.sel(site="V3"), found.sel(site="V8"), fit(z[:, :6])
    assert_allclose(
        [one["range"], one["range_stderr"]], [alone.params["range"], alone.stderr["range"]], 1e-5
    )
    assert_allclose(one["reach"], np.linalg.norm(SITES - SITES[2], axis=1).max())
    assert np.isnan(other["range"]) and "'V8' has -1" in other["notes"].item()


def test_the_command_writes_a_map(grid, tmp_path, capsys):
    grid.to_netcdf(source := tmp_path / "grid.nc")
    flags = "--model brown-resnick --margins frechet --size 6 --fix smooth=1 --stride 2"
    assert main(["windows", str(source), *flags.split(), "--output", str(tmp_path / "map.nc")]) == 0
    assert capsys.readouterr().out == "6 converged\n"
    assert xr.load_dataset(tmp_path / "map.nc")["range"].shape == (2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": None}, "need sites"),
        ({"size": 7}, "only 6 sites"),
        ({"size": 1}, "size"),
        ({"stride": 2}, "on a grid"),
        ({"centres": []}, "No site is left"),
        ({"centres": ["nowhere"]}, "no variable 'nowhere'"),
        ({"weights": np.ones(15)}, "weights do not apply"),
        ({"model": "asymmetric-logistic"}, "particular sites"),
    ],
)
def test_bad_input(options, message):
    given = {"data": maxima("brown-resnick"), "model": "brown-resnick", "sites": SITES}
    with pytest.raises(fj.InputError, match=message):
        fj.fit_windows(**given | OPTIONS | options)


def test_an_empty_row_keeps_its_place_and_a_useless_cell_spoils_no_window(grid):
    values = grid.copy()
    values[:, 1], values[3:, 0, 2], values[:, 2, 4] = np.nan, np.nan, 1
    found = windows(values, "brown-resnick", fixed={"smooth": 1})
    assert_allclose(found["lat"], LAT)
    assert_array_equal(found["status"] == "", np.isnan(values[5]) | (values[5] == 1))
    assert not (found["status"] == "failed").any()


@pytest.mark.parametrize("size", [4, 10, 30])
def test_the_windows_inside_a_grid_have_one_shape(size):
    cells = np.random.default_rng(0).permutation(np.argwhere(np.ones((15, 15))))
    sites = fj.read_sites(cells * 100.1)
    inside = np.flatnonzero((abs(cells - 7) <= 3).all(1))
    found = _nearest(sites, sites.points[inside], size)[0]
    offsets = cells[found] - cells[inside, None]
    assert len({frozenset(map(tuple, own)) for own in offsets}) == 1
